"""Labels that matplotlib's default font cannot draw."""

import warnings

import pytest
from matplotlib import font_manager

from cases import BY_NAME

ZIB = BY_NAME["zib"]


@pytest.fixture
def only_matplotlib_s_fonts(monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)


def drawn(label):
    fit = ZIB.model(ZIB.data.replace({"v": label}), terms="x + f").mle()
    for ax in (fit.band("f").plot(), fit.band("x", by="f").plot()):
        with warnings.catch_warnings(action="error"):  # of each missing glyph
            ax.figure.canvas.draw()
        yield [text.get_text() for text in (*ax.get_xticklabels(), *ax.get_legend().get_texts())]


def test_another_installed_font_stands_in(only_matplotlib_s_fonts):
    label = "\u306e"  # a hiragana that STIX has and DejaVu Sans lacks
    assert all(label in "".join(texts) for texts in drawn(label))


def test_without_a_font_matplotlib_warns(only_matplotlib_s_fonts):
    with pytest.raises(UserWarning, match="missing from font"):
        list(drawn("東京"))
