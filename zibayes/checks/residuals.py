"""Compute a fit's quantile, Pearson and response residuals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from zibayes.checks.normal_scores import randomised, score_limits
from zibayes.design.caps import GIVE_CAPS
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.inference.draws import Draws
from zibayes.numerics.chunks import chunks
from zibayes.numerics.rows import Array
from zibayes.prediction.distribution import plug_in_count
from zibayes.prediction.given_effects import given_effects
from zibayes.prediction.groups import View
from zibayes.prediction.table import row_table

KINDS = ("quantile", "pearson", "response")
_RESIDUAL_BINS, _BINS_IN_A_ROW = 200_000, (8, 1000)


def _fitted_limits(result: Result, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the limits (row, column) of each fitted row's residual, given one draw of any random effects."""
    rows, points = given_effects(result, 1, rng)
    distinct, labels = rows.ungrouped().collapsed()
    if not rows.has_effects:
        points = Draws(result.plug_ins).thinned(plug_in_count(100 * distinct.response.size)).values
    lower, upper = score_limits(result.specification.family, distinct, points)
    return lower[labels], upper[labels]


@dataclass(frozen=True, eq=False)
class Residuals:
    """The quantile residuals of all copies of the fitted rows, as a table of frequencies."""

    values: pd.DataFrame  # a column for each of the response's
    weights: Array  # of each value
    positions: Array  # of each row, in the model's data


def residuals_of_copies(result: Result, rng: np.random.Generator) -> Residuals:
    """Draw a residual for each copy of a row. Those of a heavily weighted row are counted in narrow bins, not listed."""
    sample, (lower, upper) = result.specification.sample, _fitted_limits(result, rng)
    copies = sample.rows.row_weights.astype(np.int64)
    bins = int(np.clip(_RESIDUAL_BINS // len(copies), *_BINS_IN_A_ROW))
    columns = len(sample.rows.response)
    light, heavy = np.arange(len(copies)).repeat(copies * (copies <= bins)), np.flatnonzero(copies > bins)
    edges = np.linspace(lower[heavy], upper[heavy], bins + 1, axis=-1)
    # The bins' probabilities come from the nearer tail, which keeps their digits.
    side = np.where(edges[..., :1] > 0, -1, 1)
    shares = np.abs(np.diff(special.ndtr(side * edges))) + 1e-300
    means = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / shares
    means = means.clip(edges[..., :-1], edges[..., 1:])
    counts = rng.multinomial(copies[heavy, None], shares / shares.sum(axis=-1, keepdims=True))
    means, counts = (array.swapaxes(1, 2).reshape(-1, columns) for array in (means, counts))
    values = np.vstack([randomised(lower[light], upper[light], rng), means])
    return Residuals(
        pd.DataFrame(values, columns=[response.text for response in result.specification.design.responses]),
        np.vstack([np.ones((len(light), columns)), counts]),
        sample.positions[np.append(light, heavy.repeat(bins))],
    )


def _mean_residuals(result: Result, standardised: bool) -> Array:
    """Return response minus fitted mean, (row, column), or if `standardised` the Pearson residuals."""
    family, fitted = result.specification.family, result.specification.sample.rows.ungrouped()
    view = View(result, "own", [fitted])
    rows, draws = view.rows[0], Draws(view.outcome_points)
    pool, out = draws.thinned(plug_in_count(20 * len(rows))).values, np.empty(rows.response.T.shape)
    for some in chunks(len(rows), len(pool) * len(rows.response)):
        piece = rows.take(some)
        mean, variance = family.moments(piece.predictors(pool), piece.trials)
        spread = np.sqrt(variance.mean(axis=0) + mean.var(axis=0)) if standardised else 1.0
        out[some] = (piece.response.T - mean.mean(axis=0)) / np.maximum(spread, 1e-300)
    return out


def residual_table(result: Result, kind: str, rng: np.random.Generator) -> pd.Series | pd.DataFrame:
    """Return the residuals on the data's index, with several columns if the response has several."""
    specification, labels = result.specification, result.specification.response_labels
    if kind == "quantile":
        values = randomised(*_fitted_limits(result, rng), rng)
    elif specification.has_unknown_caps():
        raise ZibayesError(
            f"kind={kind!r} needs each row's mean under its cap, but only the censored rows have one. Use the quantile "
            f"residuals, which stand, or {GIVE_CAPS}."
        )
    else:
        values = _mean_residuals(result, standardised=kind == "pearson")
    table = row_table(specification.sample, values, labels or ["residual"], None, ["category"])
    return table if labels else table["residual"]
