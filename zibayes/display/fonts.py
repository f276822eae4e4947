"""Find an installed font for labels that matplotlib's own lacks, such as Chinese or Japanese ones."""

from functools import cache

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

from zibayes.exceptions import DataWarning, first_few, warn


@cache
def _characters(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):  # gone since matplotlib listed it, or of a kind that it cannot draw
        return frozenset()


@cache
def _family_with(character: str, fonts: int) -> str | None:
    """A family that has a character. `fonts` is how many matplotlib knows, which a user may add to."""
    usable = (
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and "Last Resort" not in font.name
    )
    ranked = sorted(
        usable,
        key=lambda font: (font.weight not in (400, "normal", "regular"), "Sans" not in font.name, font.name),
    )
    return next((font.name for font in ranked if character in _characters(font.fname)), None)


def _mend(text: Text) -> set[str]:
    """Add the families that a text needs, and return the characters that none has."""
    families, lost = list(text.get_fontfamily()), set()
    shown = _characters(font_manager.findfont(text.get_fontproperties()))
    for character in dict.fromkeys(text.get_text()):
        if character not in shown and character != "\n":
            family = _family_with(character, len(font_manager.fontManager.ttflist))
            families += [family] if family and family not in families else []
            lost |= set() if family else {character}
    text.set_fontfamily(families)
    text.set_text(text.get_text().translate({ord(own): f"[U+{ord(own):04X}]" for own in lost}))
    return lost


def with_fonts(ax: Axes) -> Axes:
    """The axes, with a font for every character in them; or else with its number, and one warning."""
    lost: set[str] = set()
    for axis in (ax.xaxis, ax.yaxis):
        labels = axis.get_ticklabels()
        if own := set().union(*(_mend(text) for text in labels if not text.get_text().isascii())):
            axis.set_ticklabels([text.get_text() for text in labels])  # or the formatter would put them back
            lost |= own
    for text in ax.findobj(Text):
        if not text.get_text().isascii():
            lost |= _mend(text)
    if lost:
        warn(
            DataWarning(
                f"No font that matplotlib knows has {first_few(sorted(lost), 3)}, so the plot shows their Unicode numbers. "
                f"Install one, such as Noto Sans CJK, and delete the list of fonts in {matplotlib.get_cachedir()}."
            )
        )
    return ax
