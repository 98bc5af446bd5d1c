"""What makes a site of the repository's Markdown: the README as its front page, a menu, and formulas as MathML."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

DOCS = Path(__file__).parents[1]
MENU = {
    "Start": ["tutorial/README", "coming-from"],
    "Guides": ["library", "variables", "guides/*", "studies", "command", "scaling", "glossary"],
    "Methods": [
        "methods/README",
        "methods/portfolio",
        "methods/local",
        "methods/*",
        "problems",
        "reproduction",
        "speed",
        "figures",
    ],
    "Reference": ["reference/README", "reference/*", "formats", "contributing"],
}


def _front_page(app: Any, name: str, source: list[str]) -> None:
    if name != "index":
        return
    source[0] = re.sub(r"\]\(docs/", "](", (DOCS.parent / "README.md").read_text())
    for caption, patterns in MENU.items():
        files = (file for pattern in patterns for file in sorted(DOCS.glob(f"{pattern}.md")))
        listed = "\n".join(dict.fromkeys(file.relative_to(DOCS).with_suffix("").as_posix() for file in files))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def _formula(translator: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site loads nothing from elsewhere."""
    tag, display = ("div", "block") if isinstance(node, nodes.math_block) else ("span", "inline")
    translator.body.append(f'<{tag} class="math">{convert(node.astext(), display=display)}</{tag}>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", _front_page)
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
