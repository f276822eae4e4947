"""Plot residuals along a column of the data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from zibayes.checks.residuals import Residuals
from zibayes.design.columns import as_numbers, is_factor, label
from zibayes.display import style
from zibayes.display.fonts import with_fonts
from zibayes.display.overview import short_text
from zibayes.exceptions import ZibayesError, plural
from zibayes.numerics.rows import Array

_MOST_BINS, _ROWS_IN_A_BIN = 12, 60
_MOST_VALUES, _MOST_LINES = 5, 8  # of `by`
_MOST_LABELS = 36
_MISSING = "(missing)"


def _levels(column: pd.Series) -> tuple[Array, list[str]]:
    """Number the levels of a column, with any missing values last."""
    codes, levels = pd.factorize(column, sort=True)
    return np.where(codes < 0, len(levels), codes), [
        *map(label, levels),
        *[_MISSING] * bool((codes < 0).any()),
    ]


def _groups(by: pd.Series | None, weights: Array) -> dict[str, Array]:
    """Split the rows by a column, and return each line's label and rows. A continuous column splits at its median."""
    if by is None:
        return {"": np.ones(len(weights), dtype=bool)}
    if is_factor(by) or by.nunique() <= _MOST_VALUES:
        codes, levels = _levels(by)
        commonest = np.argsort(-np.bincount(codes, weights), kind="stable")
        shown = np.sort(commonest if len(levels) <= _MOST_LINES else commonest[: _MOST_LINES - 1])
        groups = {f"{by.name} = {levels[k]}": codes == k for k in shown}
        groups[f"{len(levels) - len(shown)} other levels"] = ~np.isin(codes, shown)
    else:
        totals = pd.Series(weights).groupby(by.to_numpy()).sum().cumsum()
        middle = totals.index[min(totals.searchsorted(totals.iloc[-1] / 2), len(totals) - 2)]
        text = short_text(middle).removesuffix(" 00:00:00")
        groups = {
            f"{by.name} up to {text}": (by <= middle).to_numpy(),
            f"{by.name} above {text}": (by > middle).to_numpy(),
            f"{by.name} = {_MISSING}": by.isna().to_numpy(),
        }
    return {name: rows for name, rows in groups.items() if rows.any()}


def _binned(x: Array, residuals: Array, weights: Array, discrete: bool) -> pd.DataFrame:
    """Return the mean of x, the mean residual and the number of rows, in bins of about equal size."""
    sums = pd.DataFrame({"x": x * weights, "residual": residuals * weights, "rows": weights}).groupby(x).sum()
    sums, total = sums[sums["rows"] > 0], weights.sum()
    bins = np.clip(total // _ROWS_IN_A_BIN, 4, _MOST_BINS)
    if not discrete and len(sums) > bins:
        sums = sums.groupby((sums["rows"].cumsum() - sums["rows"] / 2) * bins // total).sum()
    return sums.assign(x=sums["x"] / sums["rows"], residual=sums["residual"] / sums["rows"])


def _positions(residuals: Residuals, over: pd.Series) -> tuple[Array, list[str] | None, str]:
    """Return each row's place on the axis, any levels to label it with, and its title."""
    title, weights = str(over.name), residuals.weights[:, 0]
    if not is_factor(over) and over.dtype != "boolean":
        x = as_numbers(over)
        if not (known := np.isfinite(x)).any():
            raise ZibayesError(
                f"Column {title!r} has no finite value in the rows that were fitted. Name another."
            )
        lacking = int(weights[~known].sum())
        return x, None, title + f" (without {plural(lacking, 'row')} where it is missing)" * bool(lacking)
    codes, levels = _levels(over)
    if len(levels) <= _MOST_LABELS:
        return codes.astype(float), levels, title
    # With too many levels to label, their order can show how far they spread.
    order = np.argsort(
        _binned(codes, residuals.values.iloc[:, 0].to_numpy(), weights, True)["residual"].to_numpy()
    )
    title += f" ({len(levels):,} levels, in the order of their means; some are labelled)"
    return np.argsort(order)[codes].astype(float), [levels[k] for k in order], title


def draw_residuals(residuals: Residuals, over: pd.Series, by: pd.Series | None, ax: Axes | None) -> Axes:
    """Draw a line of binned means for each column of residuals and each group."""
    x, levels, title = _positions(residuals, over)
    ax, discrete, several = style.axes(ax), levels is not None, residuals.values.shape[1] > 1
    lines = {
        ", ".join(filter(None, [name * several, group])): _binned(
            x[shown], values.to_numpy()[shown], weights[shown], discrete
        )
        for (name, values), weights in zip(residuals.values.items(), residuals.weights.T, strict=True)
        for group, rows in _groups(by, residuals.weights[:, 0]).items()
        if (shown := rows & np.isfinite(x)).any()
    }
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    handles, crowded = [], len(levels or ()) > _MOST_LABELS
    for k, (name, bins) in enumerate(lines.items()):
        at = bins["x"] + discrete * 0.3 * ((k + 0.5) / len(lines) - 0.5)
        at = pd.to_datetime(at, unit="D") if over.dtype.kind == "M" else at
        margin, colour = 1.96 / np.sqrt(bins["rows"]), style.colour(k)
        low, high = bins["residual"] - margin, bins["residual"] + margin
        ax.vlines(at, low, high, color=colour, linewidth=1, alpha=0.3 if crowded else 1)
        marks = "o" if discrete else "o-"
        handles += ax.plot(
            at, bins["residual"], marks, color=colour, markersize=2 if crowded else 4, label=name
        )
    if levels is not None:
        ticks = np.linspace(0, len(levels) - 1, 15 if crowded else len(levels)).round().astype(int)
        ax.set_xticks(ticks, [levels[k] for k in ticks], parse_math=False)
        ax.set_xlim(-0.5 - 0.01 * len(levels), 1.01 * len(levels) - 0.5)
    style.label_axes(ax, title, "Mean quantile residual, with 95% interval")
    style.slant_crowded_ticks(ax)
    if len(handles) > 1:
        style.legend(ax, handles, "above", columns=3)
    return with_fonts(ax)
