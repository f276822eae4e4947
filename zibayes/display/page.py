"""One self-contained web page."""

import base64
from collections.abc import Callable, Mapping
from html import escape
from typing import TYPE_CHECKING

from zibayes._version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }}
h1 {{ font-size: 1.6rem; line-height: 1.25; }}
h2 {{ font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.15rem 0.7rem; text-align: right; }}
td {{ white-space: nowrap; }}
tbody th {{ text-align: left; font-weight: normal; min-width: 11rem; }}
thead {{ border-bottom: 1px solid #999; }}
tbody tr:nth-child(even) {{ background: #f5f5f5; }}
img {{ width: 44rem; max-width: 100%; }}
.warning {{ background: #fff4e0; border-left: 4px solid #d55e00; padding: 0.5rem 0.8rem; }}
footer {{ margin-top: 2rem; color: #666; font-size: 0.85rem; }}
p, li {{ overflow-wrap: anywhere; }}
@media (max-width: 40rem) {{
  table {{ font-size: 0.8rem; }}
  th, td {{ padding: 0.15rem 0.35rem; }}
  tbody th {{ min-width: 0; position: sticky; left: 0; background: #fff; }}
  /* A phone hides its scroll bars, so a shadow shows that a table goes on. */
  .scrolls {{ background: linear-gradient(to left, #fff 50%, #fff0) right / 3rem local no-repeat,
    linear-gradient(to left, #0005, #0000) right / 1rem scroll no-repeat; }}
  tbody tr:nth-child(even) {{ background: #0000000a; }}
}}
</style>
</head>
<body>
<h1>{title}</h1>
{sections}
<footer>Made by zibayes {version}.</footer>
</body>
</html>
"""


def image(draw: Callable[["Axes"], object], words: str) -> str:
    """Render what `draw` plots as an HTML image that embeds the picture, with `words` as its alternative text."""
    from zibayes.display.style import to_png  # matplotlib is slow to import

    png = base64.b64encode(to_png(draw)).decode()
    return f'<img alt="{escape(words)}" src="data:image/png;base64,{png}">'


def page(title: str, sections: Mapping[str, str]) -> str:
    """Return a whole page, given each section's heading and HTML."""
    body = "\n".join(f"<h2>{name}</h2>\n{content}" for name, content in sections.items())
    return _PAGE.format(title=escape(title), sections=body, version=__version__)
