"""Settings for Sphinx. `make docs` builds the manual as a site, and fails on any warning."""

import inspect
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

from docutils import nodes

import bkpure

project, author, release = "bkpure", "the bkpure developers", bkpure.__version__
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
# MathJax is copied into the site, so that it needs no network. This one script holds its fonts too.
mathjax_path = "tex-svg-full.js"
html_static_path = [str(files("mathjax") / "static/mathjax/es5" / mathjax_path)]
autodoc_typehints = "none"
autodoc_preserve_defaults = True

# The overview says which methods are public, so the reference shows those alone.
OVERVIEW = (Path(__file__).parent / "api.md").read_text()
PUBLIC_METHODS = set(re.findall(r"`\.(\w+)", OVERVIEW))


def directive(name: str) -> str:
    item = getattr(bkpure, name)
    if not inspect.isclass(item):
        return f".. autofunction:: bkpure.{name}\n"
    members = [each for each in sorted(PUBLIC_METHODS) if each not in getattr(item, "__dataclass_fields__", ())]
    members = [each for each in members if getattr(getattr(item, each, None), "__doc__", None)]
    listed = f"   :members: {', '.join(members)}\n   :inherited-members:\n" if members else ""
    return f".. autoclass:: bkpure.{name}\n{listed}"


def fill_reference(_: Any, page: str, source: list[str]) -> None:
    """Give the reference a section for each row of the overview's table."""
    rows = re.findall(r"^\| \[?([^|\]]+).*? \| (`.*) \|$", OVERVIEW, re.MULTILINE) if page == "reference" else []
    for title, cell in rows:
        if names := [name for name in re.findall(r"`([A-Za-z]\w*)", cell) if name in bkpure.__all__]:
            body = "\n".join(map(directive, dict.fromkeys(names)))
            source[0] += f"\n## {title[0].upper()}{title[1:]}\n\n```{{eval-rst}}\n{body}```\n"


def keep_equations_whole(_: Any, tree: nodes.document) -> None:
    """Sphinx would wrap an equation of several lines in `split`, where MathJax allows no number."""
    for block in tree.findall(nodes.math_block):
        block.children = [nodes.Text(rf"\[{block.astext()}\]")]
        block["nowrap"] = block["no-wrap"] = True


def setup(app: Any) -> None:
    app.connect("doctree-read", keep_equations_whole)
    app.connect("source-read", fill_reference)
