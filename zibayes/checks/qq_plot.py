"""Plot the residuals against normal quantiles."""

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from zibayes.display import style
from zibayes.display.fonts import with_fonts

_MOST_POINTS = 2000


def draw_qq(residuals: np.ndarray, weights: np.ndarray, ax: Axes | None) -> Axes:
    """Draw the sorted residuals against normal quantiles, counting each as often as its weight says."""
    ax, count, order = style.axes(ax), int(weights.sum()), np.argsort(residuals)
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
    ranked = residuals[order][np.searchsorted(np.cumsum(weights[order]), ranks, side="right")]
    points = ax.plot(middle, ranked, ".", color=style.colour(0), markersize=3.5, label="residuals")
    style.label_axes(ax, "Normal quantile", "Randomised quantile residual")
    style.legend(ax, [*points, envelope], "upper left")
    return with_fonts(ax)
