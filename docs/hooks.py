"""Lets MkDocs build the pages as they are written for reading in the repository.

The README becomes the home page, and what the pages link to outside this folder is copied in.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_COPIED = ("examples/*.py", "notebooks/*.ipynb", "CITATION.cff", "LICENSE")


def on_files(files: Files, config: Any) -> Files:
    copied = {p.relative_to(_ROOT).as_posix() for kind in _COPIED for p in _ROOT.glob(kind)}
    for source, target in ({name: name for name in copied} | _PAGES).items():
        files.append(File.generated(config, target, abs_src_path=str(_ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    outward = (
        "docs/"
        if page.file.src_uri in _PAGES.values()
        else r"\.\./(?=(?:\.\./)?(?:examples|notebooks)/)"
    )
    markdown = re.sub(rf"\]\({outward}", "](", markdown)
    for source, target in _PAGES.items():
        markdown = re.sub(rf"\]\((?:\.\./)?{re.escape(source)}", f"]({target}", markdown)
    return markdown
