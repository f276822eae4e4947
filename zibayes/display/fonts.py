"""Give matplotlib fonts to fall back on for labels that its default font lacks, such as Chinese ones."""

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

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
