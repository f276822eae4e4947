"""The coefficients of `main`, averaged over the groups' effects.

Let those effects add normal noise of variance v to a row's linear predictor. Its average on the natural scale then has
the predictor eta + v / 2 under the log link, and eta / sqrt(1 + c² v) under the probit link, where c = 1, or
approximately under the logit link. Random slopes make v differ between rows, so the coefficients are those of the
least-squares fit to these predictors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from zibayes.estimation.result import Result
from zibayes.exceptions import ApproximationWarning, ZibayesError, ZibayesWarning, warn
from zibayes.families.quantities import Curve
from zibayes.inference.default import uncertainty_of
from zibayes.inference.ranges import range_limits
from zibayes.inference.wald import Wald
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.numerics.special.links import IDENTITY, LOG, LOGIT, PROBIT, Link, capped_exp
from zibayes.specification.specification import Specification

# The constant c of each link. That of the logit is from Zeger, Liang and Albert (1988).
_AS_PROBIT: dict[Link, float] = {PROBIT: 1.0, LOGIT: 16 * np.sqrt(3) / (15 * np.pi)}
_SIGMA = ("sigma", "Intercept")  # the log of the SD of a ClusteredZIB's intercept
_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class _Averaged:
    """The averaged coefficients, as a function of all coefficients (point, coefficient) on the data's scale."""

    specification: Specification
    weights: Array  # of the fitted rows

    @property
    def link(self) -> Link:
        return self.specification.family.parts[0].link

    @cached_property
    def columns(self) -> Array:
        """The design of `main`, as (coefficient, row)."""
        rows = self.specification.sample.rows
        return rows.columns[rows.slices[0]]

    @cached_property
    def _least_squares(self) -> Array:
        """The matrix (row, coefficient) that maps a value for each row to its weighted least-squares coefficients."""
        roots, lengths = np.sqrt(self.weights), np.linalg.norm(self.columns, axis=1)
        return roots[:, None] * np.linalg.pinv(self.columns * roots / lengths[:, None]) / lengths

    @cached_property
    def _effect_columns(self) -> list[Array]:
        """Each grouping factor's random-effects design matrix (effect, row), zeroed for effects outside `main`."""
        return [
            term.columns * (term.predictor == 0)[:, None] for term in self.specification.sample.rows.groupings
        ]

    @cached_property
    def has_slopes(self) -> bool:
        """Whether the variance of the effects differs between rows."""
        return any(np.ptp(columns, axis=1).any() for columns in self._effect_columns)

    @property
    def has_effects(self) -> bool:
        """Whether any effect enters `main`. If not, its coefficients are their own average under every link."""
        return _SIGMA in self.specification.names or any(columns.any() for columns in self._effect_columns)

    def _variances(self, points: Array) -> Array:
        """Return the variance (point, row) that random effects add to `main`; one row if no slope is random."""
        names, random = self.specification.names, self.specification.random
        variances = np.zeros((len(points), 1))
        if _SIGMA in names:
            variances += capped_exp(2 * points[:, names.index(_SIGMA), None])
        roots = random.covariances.roots(points[:, len(names) :]) if random else []
        for root, columns in zip(roots, self._effect_columns, strict=False):
            loadings = root.swapaxes(1, 2) @ (columns if self.has_slopes else columns[:, :1])
            variances = variances + (loadings**2).sum(axis=1)
        return variances

    def _averaged(self, values: Array, points: Array, one: Array | float) -> Array:
        """Convert conditional predictors or coefficients to marginal ones. Adding `one` adds 1 to every predictor."""
        if self.link == LOG:
            return values + self._variances(points) / 2 * one
        return values / np.sqrt(1 + _AS_PROBIT.get(self.link, 0.0) ** 2 * self._variances(points))

    def predictors(self, points: Array) -> Array:
        """Return the averaged linear predictor (point, row), without any offset or smooth."""
        return self._averaged(points[:, : len(self.columns)] @ self.columns, points, 1.0)

    @cached_property
    def of_constant(self) -> Array:
        """The coefficients that add 1 to every row's predictor. Mostly that is the intercept alone."""
        coefficients = self._least_squares.sum(axis=0)
        return coefficients * (np.abs(coefficients) * np.abs(self.columns).max(axis=1) > _ROUNDING)

    def __call__(self, points: Array) -> Curve:
        if not self.has_slopes:
            return Curve(self._averaged(points[:, : len(self.columns)], points, self.of_constant), IDENTITY)
        cells = len(self.weights) * max(map(len, self._effect_columns))
        pieces = [self.predictors(points[some]) @ self._least_squares for some in chunks(len(points), cells)]
        return Curve(np.vstack(pieces), IDENTITY)


def _obstacle(averaged: _Averaged) -> str | None:
    """Return the reason why the model has no population-averaged coefficients, or None if it has them."""
    family, random = averaged.specification.family, averaged.specification.random
    if family.base.response_columns > 1:
        return "the average of multinomial probabilities is no multinomial logit"
    if averaged.has_effects and averaged.link not in (LOG, *_AS_PROBIT):
        return (
            f"the average of {averaged.link.name} curves is no such curve; they need the probit or logit link"
        )
    if averaged.has_slopes and len(averaged.specification.problem.ordered):
        return "with random slopes, the average has other slopes at each cutpoint"
    of_zeros = [part.inflation and part in family.parts_behind("mean") for part in family.predictor_parts]
    for block in random.of_groups.blocks if random else ():
        if 0 in block.predictor and any(of_zeros[k] for k in block.predictor):
            return "the effects in 'main' and 'zero' are correlated, so the average depends on the terms of 'zero' too"
    return None


def _warn_if_approximate(averaged: _Averaged, point: Array) -> None:
    """Warn if the averaged predictor is not exactly linear in the columns of `main`."""
    exact = averaged.predictors(point[None])[0]
    gap = np.abs(exact - averaged(point[None]).values[0] @ averaged.columns).max()
    if gap > _ROUNDING * (1 + np.abs(exact).max()):
        message = (
            "The average over the groups is not linear in the terms of 'main', as happens with random slopes. These "
            f"coefficients are its least-squares fit over the rows, and miss it by up to {gap:.2g} on the "
            f"{averaged.link.name} scale. effects() is exact."
        )
        warn(ApproximationWarning(message))
    if averaged.link == LOGIT and not np.allclose(exact, point[: len(averaged.columns)] @ averaged.columns):
        message = (
            "Under the logit link, beta / sqrt(1 + 0.346 sigma^2) only approximates the marginal coefficients. It is "
            "exact under a probit link; effects() is exact with any link."
        )
        warn(ApproximationWarning(message))


def population_averaged_table(result: Result, level: float, method: str | None) -> pd.DataFrame:
    """Return the summary of `main`, averaged over the groups."""
    specification = result.specification
    if specification.design.cluster is None and not specification.sample.rows.groupings:
        raise ZibayesError(
            "population_averaged() is for ClusteredZIB and for random terms such as (1 | site). This model has no "
            "groups to average over. For effects on the whole population use effects(), or zb.MarginalZIB."
        )
    averaged, main = _Averaged(specification, result.row_weights), specification.sample.rows.slices[0]
    if obstacle := _obstacle(averaged):
        raise ZibayesError(f"This model has no population-averaged coefficients: {obstacle}. Use effects().")
    if not averaged.has_effects and result.estimated_by != "gee":  # whose coefficients are averages already
        message = (
            "No random term, such as (1 | site), enters 'main', so population_averaged() repeats summary(). "
            "For effects through all the parts of the model, use effects()."
        )
        warn(ZibayesWarning(message))
    uncertainty = uncertainty_of(result, method)
    columns = uncertainty.quadratic.summary(level, averaged)
    if isinstance(uncertainty, Wald) and method != "wald":
        columns["lower"], columns["upper"] = range_limits(
            uncertainty.profiling_dispersions(), averaged, level
        )
        if not averaged.has_slopes:
            # A coefficient that is only scaled is 0 if and only if the original is, and so has the same test.
            is_scaled = (averaged.link != LOG) | (averaged.of_constant == 0)
            tests = uncertainty.summary(level)
            for name in ("z", "p_value"):
                columns[name] = np.where(is_scaled, tests[name][main], columns[name])
    for name in {"z", "p_value"} & set(columns):
        columns[name] = np.where(result.has_known_sign[main], np.nan, columns[name])
    _warn_if_approximate(averaged, result.point)
    return pd.DataFrame(columns, specification.index[main].remove_unused_levels())
