"""The manual's files, and the parts of their Markdown that the tests look at."""

import json
import re
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def cells(notebook, kind):
    every = json.loads(notebook.read_text("utf-8"))["cells"]
    return [cell for cell in every if cell["cell_type"] == kind]


def _tokens(path):
    if path.suffix == ".ipynb":
        text = "\n\n".join("".join(cell["source"]) for cell in cells(path, "markdown"))
    else:
        text = path.read_text("utf-8")
    return MarkdownIt().enable("table").parse(text)


def blocks(path):
    """The language, the number of lines above, and the text of each fenced block."""
    return [(t.info.strip(), t.map[0] + 1, t.content) for t in _tokens(path) if t.type == "fence"]


def links(path):
    """The targets of links and images."""
    inline = (child for token in _tokens(path) for child in token.children or ())
    return [target for t in inline if (target := t.attrGet("href") or t.attrGet("src"))]


def anchors(path):
    """Those that GitHub gives the headings."""
    tokens = _tokens(path)
    headings = (tokens[i + 1].content for i, t in enumerate(tokens) if t.type == "heading_open")
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
