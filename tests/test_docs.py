"""The manual describes the product as it is."""

import re
from pathlib import Path

import pytest

import zibayes as zb

ROOT = Path(__file__).parent.parent


def text(name):
    return (ROOT / name).read_text("utf-8")


def test_the_readme_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", text("README.md"), re.DOTALL)
    exec(example, {})
    first, final = capsys.readouterr().out.split("Checks against")[1:]
    assert "overdispersed" in first and "follow 'office_visits'" in first
    assert "No check finds fault" in final
    assert (tmp_path / "band.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("page", "shown"),
    [("random-effects", "sd(Intercept)"), ("smooths", "s(age)"), ("reporting", "jackknife covariance")],
)
def test_the_examples_run(page, shown, capsys):
    (example,) = re.findall(r"```python\n(.*?)```", text(f"docs/{page}.md"), re.DOTALL)
    exec(example, {"zb": zb})
    assert shown in capsys.readouterr().out


def test_the_api_reference_lists_every_public_name():
    listed = set(re.findall(r":: zibayes\.(\w+)", text("docs/api.md")))
    assert set(zb.__all__) - listed == {"__version__"}


def test_the_citation_names_this_version():
    assert f"\nversion: {zb.__version__}\n" in text("CITATION.cff")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    content = page.read_text("utf-8")
    assert content.startswith("# ")
    for target, _, anchor in re.findall(r"\]\((?!http)([^)#]+)(#([^)]+))?\)", content):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
