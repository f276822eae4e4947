"""Escape a table's text for each format, and spell the signs that we add in ASCII or typeset them."""

import re
import unicodedata
from html import escape

# Unicode reserves these code points for a program's internal use. They stand for our signs until the form is
# chosen, so that the same signs in a user's labels are left alone.
MINUS, TIMES, INFINITY, DAGGER, DOUBLE_DAGGER, EXPONENT = _SIGNS = tuple(map(chr, range(0xFDD0, 0xFDD6)))
_PLAIN = str.maketrans(dict(zip(_SIGNS, ["-", "x", "inf", "[a]", "[b]", "e"], strict=True)))
_TYPESET = str.maketrans(dict(zip(_SIGNS, ["−", "×", "∞", "†", "‡", "×10"], strict=True)))
_ORDINARY, _RAISED = "-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after a line break these would be read as its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "×": r"$\times$",
    "∞": r"$\infty$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    **{
        unicodedata.lookup(
            f"GREEK {'CAPITAL' if name.istitle() else 'SMALL'} LETTER {name.replace('ambda', 'amda')}"
        ): f"$\\{name}$"
        for name in _GREEK.split()
    },
}


def one_line(text: object) -> str:
    """Collapse all runs of white space in a text to single spaces."""
    return " ".join(str(text).split())


def plain(text: str) -> str:
    """Spell our signs in ASCII, which prints in any encoding."""
    return text.translate(_PLAIN)


def typeset(text: str) -> str:
    """Spell our signs as a journal prints them."""
    raised = str.maketrans(_ORDINARY, _RAISED)
    return re.sub(rf"{EXPONENT}-?\d+", lambda power: power[0].translate(raised), text).translate(_TYPESET)


def for_html(text: str) -> str:
    """Escape text for HTML, and typeset our signs."""
    return escape(typeset(text))


def for_markdown(text: str) -> str:
    """Escape text for Markdown, including the cells of a pipe table."""
    text = re.sub(r"[\\`*_\[\]|~$^@#!]", r"\\\g<0>", plain(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def for_latex(text: str) -> str:
    """Escape text for LaTeX, and typeset our signs and Greek letters."""
    text = re.sub("-(?=-)", "-{}", "".join(_LATEX.get(sign, sign) for sign in typeset(text)))
    lowered = str.maketrans(_RAISED, _ORDINARY)
    return re.sub(f"[{_RAISED}]+", lambda power: f"$^{{{power[0].translate(lowered)}}}$", text)
