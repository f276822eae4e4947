"""Draw the checks' plots: the rootogram, the histogram, the Q-Q plot, and the residuals along a column of the data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from zibayes.checks.frequencies import Bars
from zibayes.checks.residuals import Residuals
from zibayes.display import style
from zibayes.display.overview import short_text
from zibayes.exceptions import ZibayesError, plural
from zibayes.formulas.columns import as_numbers, is_factor, label
from zibayes.numerics.rows import Array

_MOST_BINS, _ROWS_IN_A_BIN = 12, 60
_MOST_VALUES, _MOST_LINES = 5, 8  # of `by`
_MOST_LABELS, _MOST_TICKS, _MOST_POINTS = 36, 13, 2000
_MISSING = "(missing)"
_SCALES = {"linear": np.asarray, "log": np.log, "logit": special.logit}
_MASS_WIDTH, _MASS_GAP = 0.045, 0.085  # as shares of the histogram's width; the gap runs to the bar's middle


def _draw_frequencies(
    ax: Axes, frequencies: pd.DataFrame, x: Array, widths: Array | float, title: str, place: str
) -> Axes:
    """Draw bars for the observed frequencies, and points with intervals for the expected ones."""
    roots, colour = np.sqrt(frequencies), style.colour(0)
    bars = ax.bar(
        x, roots["observed"], widths, color="#C9C9C9", edgecolor="white", linewidth=0.5, label="observed"
    )
    ax.vlines(x, roots["lower"], roots["upper"], color=colour, linewidth=1.6)
    points = ax.plot(x, roots["expected"], "o", color=colour, ms=3.5, label="expected, with 95% interval")
    style.slant_crowded_ticks(ax)
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.yaxis.set_major_formatter(lambda root, _: f"{root**2:,.0f}" if root >= 4 else f"{root**2:g}")
    return style.finish(ax, title, "Frequency, on a square-root scale", [bars, *points], place)


def draw_rootogram(frequencies: pd.DataFrame, response: str, grouped: bool, ax: Axes | None) -> Axes:
    """Draw the frequencies of counts."""
    ax, x = style.axes(ax), np.arange(len(frequencies))
    labels = [f"{outcome:,}" if grouped else str(outcome) for outcome in frequencies.index]
    step = -(-len(x) // _MOST_TICKS)
    ax.set_xticks(x[::step], labels[::step], parse_math=False)
    bars_hold = "each bar runs up to the next" if grouped else "the last bar takes any higher values"
    return _draw_frequencies(ax, frequencies, x, 0.8, f"{response} ({bars_hold})", "best")


def _round_values(bars: Bars) -> Array:
    """Return a few round numbers within the bars, spread along their scale."""
    (low, high), to_scale = bars.edges[[0, -1]], _SCALES[bars.scale]
    values = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    if bars.scale != "linear":
        powers = 10.0 ** np.arange(
            np.floor(np.log10(min(low, 1 - high if bars.scale == "logit" else low))), np.log10(high) + 1
        )
        is_short = np.ptp(to_scale([low, high])) < 6
        values = np.outer(powers, [1, 2, 5] if is_short else [1]).ravel()
        if bars.scale == "logit":
            values = np.unique([*values[values < 0.5], 0.5, *(1 - values[values < 0.5])])
    values = values[(values >= low) & (values <= high)]
    return values[:: 1 + len(values) // 10]


def draw_histogram(frequencies: pd.DataFrame, response: str, bars: Bars, ax: Axes | None) -> Axes:
    """Draw the frequencies of a real response, with its point masses set apart at the sides."""
    ax, to_scale, values = style.axes(ax), _SCALES[bars.scale], _round_values(bars)
    edges, ticks = (
        np.interp(to_scale(own), to_scale(bars.edges[[0, -1]]), [0, 1]) for own in (bars.edges, values)
    )
    x = np.r_[-_MASS_GAP, (edges[:-1] + edges[1:]) / 2, 1 + _MASS_GAP][: len(frequencies)]
    widths = np.r_[_MASS_WIDTH, np.diff(edges), _MASS_WIDTH][: len(x)]
    is_mass = (x < 0) | (x > 1)
    is_shown = ~is_mass | (frequencies[["observed", "expected"]].sum(axis=1) > 0).to_numpy()
    masses = is_mass & is_shown
    labels = [
        f"{value:,.0f}" if 1000 <= value < 1e9 and value % 1 == 0 else f"{value:.10g}" for value in values
    ]
    ax.set_xticks(
        [*ticks, *x[masses]], [*labels, *(f"exactly\n{mass:g}" for mass in frequencies.index[masses])]
    )
    for side in x[masses]:
        ax.axvline(
            (side + (side > 0)) / 2 - np.sign(side) * _MASS_WIDTH / 4,
            color=style.GREY,
            linewidth=0.6,
            linestyle=":",
        )
    scale = f", on a {bars.scale} scale" * (bars.scale != "linear")
    title = f"{response}{scale} (the end bars take any values beyond them)"
    return _draw_frequencies(ax, frequencies[is_shown], x[is_shown], widths[is_shown], title, "above")


def draw_qq(residuals: Array, weights: Array, ax: Axes | None) -> Axes:
    """Draw the sorted residuals against normal quantiles, counting each as often as its weight says."""
    ax, count, order = style.axes(ax), int(weights.sum()), np.argsort(residuals)
    # Evenly spaced on the normal scale, so that thinning a large sample keeps both tails.
    spaced = special.ndtr(np.linspace(-1, 1, _MOST_POINTS) * special.ndtri(1 - 0.5 / count)) * count
    ranks = np.arange(count) if count <= _MOST_POINTS else np.unique(spaced.astype(int).clip(0, count - 1))
    middle, *limits = special.ndtri(special.betaincinv(ranks + 1, count - ranks, [[0.5], [0.025], [0.975]]))
    words = "95% envelope if the model is right"
    envelope = ax.fill_between(middle, *limits, color=style.GREY, alpha=0.2, linewidth=0, label=words)
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    ranked = residuals[order][np.searchsorted(np.cumsum(weights[order]), ranks, side="right")]
    points = ax.plot(middle, ranked, ".", color=style.colour(0), markersize=3.5, label="residuals")
    handles = [*points, envelope]
    return style.finish(ax, "Normal quantile", "Randomised quantile residual", handles, "upper left")


def _levels(column: pd.Series) -> tuple[Array, list[str]]:
    """Return a column's integer codes and the labels of its sorted levels, with missing values as the last level."""
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    return codes, [_MISSING if pd.isna(level) else label(level) for level in levels]


def _groups(by: pd.Series | None, weights: Array) -> dict[str, Array]:
    """Return a row mask by legend label for each level of `by`, pooling rare ones. Split a continuum at its median."""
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
    """Return each row's x coordinate in a residual plot, the tick labels (None if numeric), and the axis title."""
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
    means = _binned(codes, residuals.values.iloc[:, 0].to_numpy(), weights, True)["residual"]
    order = np.argsort(means.to_numpy())
    title += f" ({len(levels):,} levels, in the order of their means; some are labelled)"
    return np.argsort(order)[codes].astype(float), [levels[k] for k in order], title


def draw_residuals(residuals: Residuals, over: pd.Series, by: pd.Series | None, ax: Axes | None) -> Axes:
    """Draw a line of binned means for each column of residuals and each group."""
    x, levels, title = _positions(residuals, over)
    ax, discrete, several = style.axes(ax), levels is not None, residuals.values.shape[1] > 1
    groups, lines = _groups(by, residuals.weights[:, 0]), {}
    for (column, values), weights in zip(residuals.values.items(), residuals.weights.T, strict=True):
        for group, rows in groups.items():
            if (shown := rows & np.isfinite(x)).any():
                name = ", ".join(filter(None, [column * several, group]))
                lines[name] = _binned(x[shown], values.to_numpy()[shown], weights[shown], discrete)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    handles, crowded = [], len(levels or ()) > _MOST_LABELS
    for k, (name, bins) in enumerate(lines.items()):
        at = bins["x"] + discrete * 0.3 * ((k + 0.5) / len(lines) - 0.5)
        at = pd.to_datetime(at, unit="D") if over.dtype.kind == "M" else at
        mean, margin, colour = bins["residual"], 1.96 / np.sqrt(bins["rows"]), style.colour(k)
        ax.vlines(at, mean - margin, mean + margin, color=colour, linewidth=1, alpha=0.3 if crowded else 1)
        marks = "o" if discrete else "o-"
        handles += ax.plot(at, mean, marks, color=colour, markersize=2 if crowded else 4, label=name)
    if levels is not None:
        ticks = np.linspace(0, len(levels) - 1, 15 if crowded else len(levels)).round().astype(int)
        ax.set_xticks(ticks, [levels[k] for k in ticks], parse_math=False)
        ax.set_xlim(-0.5 - 0.01 * len(levels), 1.01 * len(levels) - 0.5)
    style.slant_crowded_ticks(ax)
    named = handles if len(handles) > 1 else []
    return style.finish(ax, title, "Mean quantile residual, with 95% interval", named, "above")
