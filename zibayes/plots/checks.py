"""Pictures that show where a model misses its data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zibayes.plots import style

_MOST_POINTS, _MOST_TICKS = 2000, 13


def draw_rootogram(frequencies: pd.DataFrame, response: str, grouped: bool, ax: Any) -> Any:
    """Bars for the observed frequencies, and points with intervals for the expected ones."""
    ax, x = style.axes(ax), np.arange(len(frequencies))
    roots = np.sqrt(frequencies)
    bars = ax.bar(x, roots["observed"], color="#C9C9C9", label="observed")
    ax.vlines(x, roots["lower"], roots["upper"], color=style.colour(0), linewidth=1.6)
    points = ax.plot(
        x, roots["expected"], "o", color=style.colour(0), markersize=3.5, label="expected, with 95% interval"
    )
    labels = [f"{outcome:,}" if grouped else str(outcome) for outcome in frequencies.index]
    step = -(-len(x) // _MOST_TICKS)
    ax.set_xticks(x[::step], labels[::step], parse_math=False)
    style.slant_crowded_ticks(ax)
    ax.yaxis.set_major_formatter(lambda root, _: f"{root**2:,.0f}" if root >= 4 else f"{root**2:g}")
    bars_hold = "each bar runs up to the next" if grouped else "the last bar takes all higher values"
    style.label_axes(ax, f"{response} ({bars_hold})", "Frequency, on a square-root scale")
    style.legend(ax, [bars, *points])
    return ax


def draw_qq(residuals: np.ndarray, ax: Any) -> Any:
    """Sorted residuals against normal quantiles."""
    ax, count = style.axes(ax), len(residuals)
    # Evenly spaced on the normal scale, so that thinning a large sample keeps both tails.
    spaced = special.ndtr(np.linspace(-1, 1, _MOST_POINTS) * special.ndtri(1 - 0.5 / count)) * count
    ranks = np.arange(count) if count <= _MOST_POINTS else np.unique(spaced.astype(int).clip(0, count - 1))
    lower, middle, upper = (
        special.ndtri(special.betaincinv(ranks + 1, count - ranks, q)) for q in (0.025, 0.5, 0.975)
    )
    envelope = ax.fill_between(
        middle,
        lower,
        upper,
        color=style.GREY,
        alpha=0.2,
        linewidth=0,
        label="95% envelope if the model is right",
    )
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    points = ax.plot(
        middle, np.sort(residuals)[ranks], ".", color=style.colour(0), markersize=3.5, label="residuals"
    )
    style.label_axes(ax, "Normal quantile", "Randomised quantile residual")
    style.legend(ax, [*points, envelope], loc="upper left")
    return ax
