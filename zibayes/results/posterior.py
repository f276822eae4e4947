"""The posterior fit, and its leave-one-out estimate."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zibayes import _compat
from zibayes.analysis import bands, loo, sensitivity
from zibayes.analysis.uncertainty import Draws, Function, central_interval
from zibayes.exceptions import ApproximationWarning, plural, warn
from zibayes.inference.curvature import Gaussian, laplace
from zibayes.inference.newton import maximise
from zibayes.inference.nuts import Chains, diagnose
from zibayes.results import describe
from zibayes.results.banding import Request
from zibayes.results.fit import Fit
from zibayes.results.overview import Overview, Printable
from zibayes.results.structure import Structure
from zibayes.results.variables import Variables
from zibayes.results.wald import WaldFit

_LARGEST_STORED_LIKELIHOOD = 25_000_000


def weighted_sum_se(values: np.ndarray, weights: np.ndarray) -> float:
    """The standard error of a sum of independent terms, each of which occurs `weights` times."""
    squares = weights @ (values - np.average(values, weights=weights)) ** 2
    return float(np.sqrt(squares * weights.sum() / max(weights.sum() - 1, 1)))


@dataclass(frozen=True, eq=False, repr=False)
class Loo(Printable):
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling.

    Attributes
    ----------
    elpd_loo : float
        The expected log predictive density; higher is better.
    se : float
        Its standard error.
    p_loo : float
        The effective number of parameters.
    pointwise, pareto_k : pandas.Series
        For each unit left out (a row, or a cluster): its term of `elpd_loo`, before any weight, and the
        diagnostic that should stay under 0.7.
    """

    elpd_loo: float
    se: float
    p_loo: float
    pointwise: pd.Series
    pareto_k: pd.Series

    @property
    def elpd(self) -> float:
        """`elpd_loo`, under the name that ArviZ 1 gives it."""
        return self.elpd_loo

    def _overview(self) -> Overview:
        facts = [f"elpd {self.elpd_loo:.2f} (SE {self.se:.2f}), p_loo {self.p_loo:.2f}"]
        facts.append(f"largest Pareto k {self.pareto_k.max():.2f}")
        return Overview(f"Leave-one-out cross-validation over {plural(len(self.pointwise), 'unit')}", facts)


class PosteriorFit(Fit):
    """Draws from the posterior."""

    _chains: Chains

    _band_methods = ("rank", "max_t")

    @cached_property
    def _uncertainty(self) -> Draws:
        return Draws(self._chains.draws.reshape(-1, len(self._structure.names)))

    @cached_property
    def _normal_approximation(self) -> Gaussian:
        objective = self._structure.problem.objective(with_prior=True)
        mode = maximise(objective, self._internal_draws.mean(axis=0))
        return laplace(objective, mode.point, objective.information(mode.point), mode.value)

    def _sensitivities(self) -> np.ndarray:
        return sensitivity.of_draws(self._structure.problem, self._uncertainty.values)

    def _summary_columns(self, level: float, function: Function | None = None) -> dict[str, Any]:
        draws, diagnostics = self._uncertainty.values, self._chains.diagnostics
        if function is not None:
            draws = function(draws).natural()
            diagnostics = diagnose(draws.reshape(*self._chains.draws.shape[:2], -1))
        values = (
            draws.mean(axis=0),
            draws.std(axis=0, ddof=1),
            *central_interval(draws, level),
            *diagnostics.T,
        )
        return dict(
            zip(("estimate", "se", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"), values, strict=True)
        )

    def _limits(self, request: Request, level: float, method: str, seed: int | None) -> bands.Limits:
        find = bands.rank_band if method == "rank" else bands.max_t_band
        return find(request.function(self._uncertainty.values), level)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"chains": asdict(self._chains)}

    @classmethod
    def _restored(cls, model: Any, state: dict[str, Any]) -> tuple[Structure, dict[str, Any]]:
        return model._structure, {"_chains": Chains(**state["chains"])}

    @property
    def _point_fit(self) -> WaldFit:
        return self.model.map()

    def _description(self) -> tuple[str, list[str]]:
        chains, draws, _ = self._chains.draws.shape
        divergences = plural(self._chains.divergences, "divergence")
        run = f"{plural(chains, 'chain')} of {plural(draws, 'draw')}, {divergences}"
        return "posterior", [*describe.prior_facts(self._structure), run]

    @cached_property
    def _internal_draws(self) -> np.ndarray:
        return self._uncertainty.values @ self._structure.problem.coordinates.internal_from_data.T

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, named as in ``model.pymc_model()``.

        It has the groups ``posterior``, ``sample_stats`` and ``observed_data``. It has ``log_likelihood``
        too if that takes at most 25 million numbers; `loo` works at any size. A term there is multiplied
        by its weight, so with weights ``arviz.loo`` leaves out all copies of a row at once, and `loo` one.
        """
        problem, variables, draws = self._structure.problem, Variables(self._structure), self._chains.draws
        groups = {
            "posterior": {name: draws[..., members] for name, members in variables.parts.items()},
            "sample_stats": {name: values.copy() for name, values in self._chains.statistics.items()},
            "observed_data": {variables.response: variables.observed},
        }
        weights = problem.rows.weights
        if len(self._internal_draws) * len(problem.rows) <= _LARGEST_STORED_LIKELIHOOD:
            pointwise = (
                problem.likelihood.pointwise(self._internal_draws)[:, problem.distinct_of_unit] * weights
            )
            groups["log_likelihood"] = {variables.response: pointwise.reshape(*draws.shape[:2], -1)}
        return _compat.inference_data(groups, variables.coords, variables.dims)

    @cached_property
    def _leave_one_out(self) -> np.ndarray:
        problem = self._structure.problem
        return loo.leave_one_out(problem.likelihood, self._internal_draws)[:, problem.distinct_of_unit]

    def loo(self) -> Loo:
        """Estimate how well the model predicts a new row or, if it has clusters, a new cluster.

        Returns
        -------
        Loo

        Warns
        -----
        ApproximationWarning
            If some Pareto k is too high for the estimate to be trusted.
        """
        elpd, in_sample, pareto_k = self._leave_one_out
        weights, labels = self._structure.problem.rows.weights, self._structure.unit_labels()
        threshold = loo.pareto_threshold(len(self._internal_draws))
        if high := int((pareto_k > threshold).sum()):
            warn(
                ApproximationWarning(
                    f"Pareto k is above {threshold:.2f} for {high} of {plural(len(labels), 'unit')}, so LOO is "
                    "unreliable. Look at those units (loo().pareto_k), and try a model with heavier tails."
                )
            )
        return Loo(
            elpd_loo=float(weights @ elpd),
            se=weighted_sum_se(elpd, weights),
            p_loo=float(weights @ (in_sample - elpd)),
            pointwise=pd.Series(elpd, labels, name="elpd_loo", copy=True),
            pareto_k=pd.Series(pareto_k, labels, name="pareto_k", copy=True),
        )
