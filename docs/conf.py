"""The manual as a site, whose first page is the README. From the project's folder: sphinx-build -W -c docs . site"""

import inspect
import re
import shutil
from pathlib import Path

import zibayes

project, release, html_title = "zibayes", zibayes.__version__, f"zibayes {zibayes.__version__}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.md", "notebooks/*.ipynb"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False

myst_heading_anchors = 3  # as on a code host, so that the same links serve both
nb_execution_mode = "off"  # notebooks/execute.py runs them

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types in users' words
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True


def add_contents(app, name, source):
    """Each table of pages is the site's menu too."""
    if name in ("README", "notebooks/README"):
        rows = "\n".join(line for line in source[0].splitlines() if line.startswith("|"))
        pages = re.findall(r"\[([^]]+)\]\(([^)]+)\.(?:md|ipynb)\)", rows)
        source[0] += "\n```{toctree}\n:hidden:\n" + "".join(f"{a} <{b}>\n" for a, b in pages) + "```\n"


def signature(app, what, name, thing, options, arguments, returned):
    """Users call the models and the distributions. They are handed the other classes."""
    if what != "class":
        return None
    if hasattr(thing, "_specify"):
        return (
            f"(name, {', '.join(map(untyped, inspect.signature(thing._specify).parameters.values()))}, **kwargs)",
            None,
        )
    return None if re.search(r"^Parameters$", inspect.getdoc(thing), re.MULTILINE) else ("", None)


def untyped(parameter):
    return str(parameter.replace(annotation=parameter.empty))


def add_index(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", signature)
    app.connect("build-finished", add_index)
