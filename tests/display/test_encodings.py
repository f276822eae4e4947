"""What we print is ASCII if the user's own text is, so that it prints in any encoding, as on Windows."""

import ast
import html
from pathlib import Path

import zibayes as zb
from cases import BY_NAME
from curved import fitted
from zibayes.context import quietly

ZIP = BY_NAME["zip"]


def test_every_kind_of_result():
    crossed, curved = ZIP.model(terms="x * f").mle(), fitted("mle", "s(x) + (1 | site)")
    table = zb.table([crossed, curved, ZIP.posterior, ZIP.model().robust("g")], exponentiate=True)
    assert set("†‡×") <= set(html.unescape(table.to_html()))
    with quietly():
        results = [
            *(
                crossed.model,
                crossed,
                table,
                zb.table(crossed),
                table.to_markdown(),
                table.to_latex(),
                table.to_html(),
            ),
            *(
                table.to_frame().to_csv(),
                curved,
                ZIP.posterior,
                ZIP.posterior.loo(),
                crossed.check(50, seed=1),
            ),
            *(crossed.band("x", seed=1), crossed.difference_band("x", {"f": ("u", "v")}, seed=1)),
            *(crossed.bootstrap(10, seed=1), crossed.effects().to_csv(), zb.lr_test(ZIP.mle, crossed)),
        ]
    assert not {sign for own in results for sign in str(own) if not sign.isascii()}


def test_no_message_in_the_source_has_another_character():
    # These match the contents of files, or write for HTML, LaTeX and plots.
    exempt = {
        "tables": ("body", "dates", "missing", "numbers", "source", "totals"),
        "display": ("markup", "effects_plot"),
        "bands": ("surface_plot",),
    }
    found = []
    for path in Path(zb.__file__).parent.rglob("*.py"):
        if path.stem not in exempt.get(path.parent.name, ()):
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            docstrings = {own.value for own in nodes if isinstance(own, ast.Expr)}
            texts = [own.value for own in nodes if isinstance(own, ast.Constant) and own not in docstrings]
            found += [(path.name, own) for own in texts if isinstance(own, str) and not own.isascii()]
    assert found == []
