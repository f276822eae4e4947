"""The results of one model on several imputed data sets, taken as one."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn, cast

import numpy as np
import pandas as pd

from zibayes.estimation.gaussian import Gaussian
from zibayes.estimation.result import PointEstimate, Resampler, Result
from zibayes.estimation.sampler.chains import Chains
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.formulas.columns import Frame, plain_column
from zibayes.numerics.rows import Array
from zibayes.specification.specification import Specification

_STEP = 1e-5
_MOST_JOINED = (
    16_000  # draws; more would slow every summary, and add nothing to what the imputations' number allows
)


def missing_cells(frames: Sequence[pd.DataFrame], names: Iterable[str]) -> dict[str, Array]:
    """Return, for each of some columns that differs between the frames, the mask of the rows in which it does."""
    found = {}
    for name in names:
        first, *others = (plain_column(frame, name).astype(object) for frame in frames)
        absent = first.isna().to_numpy()
        differs = (
            np.where(absent | other.isna(), absent != other.isna(), first.fillna(0) != other.fillna(0))
            for other in others
        )
        if (cells := np.any(list(differs), axis=0)).any():
            found[name] = cells
    return found


@dataclass(frozen=True, eq=False)
class Imputation:
    """How some data sets were imputed."""

    missing: dict[str, Array]  # for each imputed column, the rows of the data that lacked it
    facts: tuple[str, ...]
    converged: bool = True
    warnings: tuple[str, ...] = ()
    is_own: bool = False  # whether `impute()` made them

    def observed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return one of the data sets without its imputed values."""
        return frame.assign(
            **{name: plain_column(frame, name).mask(cells).array for name, cells in self.missing.items()}
        )


def _rescaled(points: Array, own: Specification, first: Specification) -> Array:
    """Return the points (..., coefficient) of one data set, with covariance parameters as the first would have them.

    Those of random slopes are for standardised columns, and each data set standardises an imputed one in its own way.
    """
    if not (own.random and first.random):
        return points
    covariances, places = own.random.covariances, np.s_[..., len(own.names) : len(own.problem.names)]
    triangles, found = covariances.triangles(points[places]), points.copy()
    for b, (block, wanted) in enumerate(
        zip(covariances.blocks, first.random.covariances.blocks, strict=True)
    ):
        if not np.array_equal(block.scale, wanted.scale):
            turn, upper = np.linalg.qr(
                (np.linalg.solve(wanted.scale, block.scale) @ triangles[b]).swapaxes(-1, -2)
            )
            triangles[b] = (
                upper.swapaxes(-1, -2) * np.where(turn.diagonal(0, -2, -1) < 0, -1, 1)[..., None, :]
            )
    found[places] = covariances.parameters(triangles, points[places])
    return found


def on_shared_scale(gaussian: Gaussian, own: Specification, first: Specification) -> Gaussian:
    """Return one data set's distribution in the terms of the first, by the delta method."""
    steps, point = _STEP * gaussian.axes.T, gaussian.point
    ahead, behind = (_rescaled(point + side, own, first) - (point + side) for side in (steps, -steps))
    return replace(
        gaussian, point=_rescaled(point, own, first), axes=gaussian.axes + (ahead - behind).T / (2 * _STEP)
    )


class Combined(NamedTuple):
    """Rubin's distribution of several estimates, and the maps from a function's loadings under it to its parts."""

    gaussian: Gaussian
    within: list[Array]  # to its loadings under each estimate's own distribution
    between: Array  # to values whose sum of squares is (1 + 1/m) B


def combined(each: Sequence[Gaussian]) -> Combined:
    """Return the mean of m estimates, with the covariance Ū + (1 + 1/m) B. Any flat axes of theirs stay flat."""
    count, points = len(each), np.array([it.point for it in each])
    deviations = (points - points.mean(axis=0)) * math.sqrt((1 + 1 / count) / (count - 1))
    turn, root = np.linalg.qr(np.vstack([*(it.root.T / math.sqrt(count) for it in each), deviations]))
    flat_axes, flat_sds = (
        np.hstack([it.axes[:, it.flat] for it in each]),
        np.hstack([it.sds[it.flat] for it in each]),
    )
    is_flat = np.arange(len(root) + len(flat_sds)) >= len(root)
    gaussian = Gaussian(
        points.mean(axis=0), np.hstack([root.T, flat_axes]), np.append(np.ones(len(root)), flat_sds), is_flat
    )
    *blocks, between = np.split(
        np.pad(turn, [(0, 0), (0, len(flat_sds))]), np.cumsum([(~it.flat).sum() for it in each])
    )
    within = [
        np.eye(len(it.sds))[:, ~it.flat] @ block * math.sqrt(count)
        for it, block in zip(each, blocks, strict=True)
    ]
    return Combined(gaussian, within, between)


def refuse(task: str, reason: str) -> NoReturn:
    """Refuse a task for a pooled fit."""
    raise ZibayesError(f"A fit to imputed data cannot {task}: {reason}.")


@dataclass(frozen=True, eq=False)
class PooledEstimate(PointEstimate):
    """The mean of several point estimates. Its specification is that of the first."""

    estimates: Sequence[PointEstimate]
    imputation: Imputation

    @property
    def members(self) -> Sequence[PointEstimate]:
        return self.estimates

    @property
    def row_weights(self) -> Array:
        return self.estimates[0].row_weights

    @property
    def maximum(self) -> PointEstimate:
        """That of the first data set. Whatever is reported takes all the `members` instead."""
        return self.estimates[0].maximum

    def resampler(self) -> Resampler:
        refuse(
            "be bootstrapped",
            "each resample would have to be imputed anew. Its limits allow for the imputation",
        )


def _chains_on_shared_scale(each: Sequence[Chains], results: Sequence[Result]) -> list[Chains]:
    """Return each data set's chains in the terms of the first."""
    return [
        replace(chains, draws=_rescaled(chains.draws, result.specification, results[0].specification))
        for chains, result in zip(each, results, strict=True)
    ]


def _joined(each: Sequence[Chains]) -> Chains:
    """Put all chains side by side, thinned if they are long. R-hat is the largest within a data set."""
    length, chains = min(it.draws.shape[1] for it in each), sum(len(it.draws) for it in each)
    kept = np.s_[:, : length : math.ceil(length * chains / _MOST_JOINED)]
    draws, effects, scales = (
        np.concatenate([getattr(it, name)[kept] for it in each]) for name in ("draws", "effects", "scales")
    )
    shared = [name for name in each[0].statistics if all(name in it.statistics for it in each)]
    statistics = {name: np.concatenate([it.statistics[name][kept] for it in each]) for name in shared}
    diagnostics = np.array([it.diagnostics for it in each])
    sizes = np.minimum(diagnostics[..., :2].sum(axis=0), math.prod(draws.shape[:2]))
    return Chains(
        draws, statistics, np.column_stack([sizes, diagnostics[..., 2].max(axis=0)]), effects, scales
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledPosterior(Posterior):
    """The draws of several posteriors together. Its specification is that of the first."""

    posteriors: Sequence[Posterior]
    imputation: Imputation

    @property
    def members(self) -> Sequence[Posterior]:
        return self.posteriors

    def refuse_if_extended(self, task: str) -> None:
        refuse(task, "its draws are of several data sets, whose imputed values rest on all the responses")

    def further_chains(self, after: int, count: int, effects: bool = False) -> Chains:
        each = [
            it.further_chains(after, max(count // len(self.posteriors), 400), effects)
            for it in self.posteriors
        ]
        each = _chains_on_shared_scale(each, self.posteriors)
        return replace(
            _joined(each),
            draws=np.concatenate([it.draws for it in each]),
            effects=np.concatenate([it.effects for it in each]),
            scales=np.concatenate([it.scales for it in each]),
        )


Pooled = PooledEstimate | PooledPosterior


def rows_to_predict(result: Result, newdata: Frame | None) -> Frame | None:
    """Return any new data. A pooled fit's own rows are those that were observed, so that no one imputation stands for all."""
    if newdata is None and isinstance(result, Pooled):
        return result.imputation.observed(result.specification.design.source)
    return newdata


def _shared_warnings(results: Sequence[Result]) -> list[str]:
    """Return one warning of each kind that the results have, with the number that have it."""

    def kind(text: str) -> str:
        """Return its first words, and any coefficients that it names."""
        return "".join(filter(str.isalpha, text))[:60] + "".join(re.findall(r"\[\w+: .*\]", text))

    def reworded(message: str, count: int) -> str:
        """A pooled fit is never profiled."""
        spoils = ". Their mean over the data sets is arbitrary, and so is any prediction, mean or effect that rests on them"
        return message.replace("; any limits of theirs are profile limits", spoils * (count < len(results)))

    texts = {kind(text): text.split(": ", 1) for result in results for text in result.warnings}
    counts = Counter(key for result in results for key in set(map(kind, result.warnings)))
    return [
        f"{name}: In {counts[key]} of {len(results)} data sets: {reworded(message, counts[key])}"
        for key, (name, message) in texts.items()
    ]


def pooled(results: Sequence[Result], imputation: Imputation) -> Pooled:
    """Pool point estimates by Rubin's rules, or posteriors by joining their draws."""
    first, converged = results[0], imputation.converged and all(it.converged for it in results)
    shared = first.specification, first.method, converged, (*imputation.warnings, *_shared_warnings(results))
    if isinstance(first, Posterior):
        posteriors = cast(Sequence[Posterior], results)
        chains = _joined(_chains_on_shared_scale([it.chains for it in posteriors], posteriors))
        return PooledPosterior(*shared, chains, posteriors=posteriors, imputation=imputation)
    estimates = cast(Sequence[PointEstimate], results)
    gaussian = combined(
        [on_shared_scale(it.on_data_scale, it.specification, first.specification) for it in estimates]
    ).gaussian
    return PooledEstimate(
        *shared, gaussian.to_internal_scale(first.specification.problem), gaussian, estimates, imputation
    )
