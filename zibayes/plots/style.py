"""The look that all plots share. Nothing here touches matplotlib's global settings."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31", "#777777")
GREY = "#555555"
SIZE = (6.8, 4.4)


def colour(k: int) -> str:
    """The k-th colour."""
    return COLOURS[k % len(COLOURS)]


def axes(ax: Any, size: tuple[float, float] = SIZE) -> Any:
    """The given axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def detached_axes(size: tuple[float, float] = SIZE) -> Any:
    """Axes for a picture that goes to a file: no window opens, and pyplot keeps nothing."""
    return Figure(figsize=size, layout="constrained").subplots()


def label_axes(ax: Any, x: str, y: str) -> None:
    """Label the axes. Dollar signs stay dollar signs."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def slant_crowded_ticks(ax: Axes) -> None:
    """Turn the labels of the x axis if they would run into each other."""
    labels = ax.get_xticklabels()
    longest = max((len(text.get_text()) for text in labels), default=0)
    if (
        len(labels) * (longest + 1) * 0.065 > ax.get_window_extent().width / ax.figure.dpi
    ):  # inches for each letter
        for text in labels:
            text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def legend(ax: Any, handles: list, **placement: Any) -> None:
    """A legend that shows each handle's label as plain text."""
    box = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize="small", **placement)
    # Set afterwards, because matplotlib drops labels that begin with an underscore.
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
