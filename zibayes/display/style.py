"""The look that all plots share. Nothing here touches matplotlib's global settings."""

import io
from collections.abc import Callable, Sequence
from typing import Any, Literal

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.text import Text

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31", "#777777")
GREY = "#555555"
SIZE = (6.8, 4.4)
_LETTER_INCHES = 0.065
_PLACES: dict[str, dict[str, Any]] = {  # of a legend
    "above": {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3},
    "beside": {"loc": "upper left", "bbox_to_anchor": (1, 1)},
}

Dashes = Literal["-", "--", ":"]
_DASHES: tuple[Dashes, ...] = ("-", "--", ":")


def colour(k: int) -> str:
    """Return the colour of the k-th line."""
    return COLOURS[k % len(COLOURS)]


def dashes(k: int) -> Dashes:
    """Return the line style of the k-th line, which changes each time that the colours repeat."""
    return _DASHES[k // len(COLOURS) % len(_DASHES)]


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """Return the given axes, or those of a new pyplot figure, in the shared style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def to_png(draw: Callable[[Axes], object]) -> bytes:
    """Render what `draw` plots as a PNG. No window opens, and pyplot keeps no figure."""
    figure, buffer = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label the axes. Dollar signs stay dollar signs."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def slant_crowded_ticks(ax: Axes) -> None:
    """Turn the labels of the x axis if they would run into each other."""
    labels = ax.get_xticklabels()
    longest = max((len(line) for text in labels for line in text.get_text().splitlines()), default=0)
    if len(labels) * (longest + 1) * _LETTER_INCHES > ax.get_window_extent().width / ax.figure.dpi:
        for text in labels:
            text.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def legend(ax: Axes, handles: Sequence[Artist | Container], place: str = "best") -> None:
    """Add a legend that shows each handle's label as plain text: "above", "beside" or at one of matplotlib's places."""
    where = _PLACES.get(place, {"loc": place})
    box = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize="small", **where)
    # Set afterwards, because matplotlib drops labels that begin with an underscore.
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)


_FALLBACK_FONTS = (
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee UI", "Ebrima"),  # Windows
    *("Arial Unicode MS", "Hiragino Sans GB", "Apple SD Gothic Neo"),  # macOS
    *("Noto Sans CJK JP", "WenQuanYi Zen Hei", "Droid Sans Fallback", "FreeSerif"),  # Linux
    *("Noto Sans Devanagari", "Noto Sans Bengali", "Noto Sans Thai"),
    "STIXGeneral",  # it comes with matplotlib
)


def with_fonts(ax: Axes) -> Axes:
    """Add the installed fallback fonts to each label that is not ASCII. matplotlib warns of any glyph still missing."""
    installed = set(font_manager.get_font_names())
    for text in (*ax.get_xticklabels(), *ax.get_yticklabels(), *ax.findobj(Text)):
        if not text.get_text().isascii():
            fallbacks = [name for name in _FALLBACK_FONTS if name in installed]
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *fallbacks])))
    return ax


def finish(ax: Axes, x: str, y: str, handles: Sequence[Artist | Container], place: str = "best") -> Axes:
    """Label the axes, add a legend of any handles, and give all the text fonts that can show it."""
    label_axes(ax, x, y)
    if handles:
        legend(ax, handles, place)
    return with_fonts(ax)
