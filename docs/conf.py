"""Sphinx's settings for `make docs`."""

import re
from typing import Any

project = html_title = "Oximal"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"  # docstrings quote code as Markdown does
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True


def _as_plain_text(app: object, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """In a docstring, | and * are mathematics, and what stands before a colon is not a property's type."""
    lines[:] = [re.sub(r"(`[^`]*`)|([|*])", lambda match: match[1] or "\\" + match[2], line) for line in lines]
    if what == "property" and lines:
        lines[0] = f": {lines[0]}"


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _as_plain_text, priority=400)
