"""Users' text, made safe to stand in Markdown and in LaTeX."""

import re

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
    "²": "$^2$",
    "∞": r"$\infty$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}


def one_line(text: object) -> str:
    return " ".join(str(text).split())


def for_markdown(text: str) -> str:
    """Also for a cell of a pipe table."""
    text = re.sub(r"[\\`*_\[\]|~$^@#!]", r"\\\g<0>", text)
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def for_latex(text: str) -> str:
    """Letters beyond Latin are left to the document's engine and fonts."""
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(sign, sign) for sign in text))
