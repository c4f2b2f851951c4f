"""The manual's examples run, and its links lead somewhere."""

import contextlib
import io
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

import jax
import pytest
from matplotlib import pyplot

import experiments
from tests.manual.pages import NOTEBOOKS, PAGES, anchors, blocks, links, name_of
from tests.support import simoptax

pytestmark = pytest.mark.slow


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """A reader's session: an empty folder, a new module, no window, and JAX's own defaults."""
    module = ModuleType("page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield vars(module)
    pyplot.close("all")


def run_command(line):
    """A `simoptax` line, which may end with `> FILE`."""
    _, *arguments = shlex.split(line, comments=True)
    file = None
    if arguments[-2:-1] == [">"]:
        *arguments, _, file = arguments
    finished = simoptax(*arguments)
    assert finished.status == 0, f"{line}\n{finished.err}"
    if file:
        Path(file).write_text(finished.out, "utf-8")


def assert_prints(printed, shown):
    """The same words. Rounding differs between machines, so a search's numbers may a little."""
    number = r"\d+(?:\.\d+)?"
    assert re.sub(number, "", printed) == re.sub(number, "", shown)
    ours, theirs = (list(map(float, re.findall(number, text))) for text in (printed, shown))
    assert ours == pytest.approx(theirs, rel=0.01, abs=0.005)


def run_page(page, namespace):
    for language, lines_above, text in blocks(page):
        if language == "python":  # padded, so that a traceback gives the line of the page
            with contextlib.redirect_stdout(printed := io.StringIO()):
                exec(compile("\n" * lines_above + text, page, "exec"), namespace)
        elif language == 'text title="output"':
            assert_prints(printed.getvalue(), text)
        elif language == "sh":
            for line in re.findall(r"^simoptax\b.*", text.replace("\\\n", " "), re.MULTILINE):
                run_command(line)
        elif saved := re.fullmatch(r'toml title="(.+)"', language):
            Path(saved[1]).write_text(text, "utf-8")
        elif language == "toml" and re.search(r"^model =", text, re.MULTILINE):
            Path("block.toml").write_text(text, "utf-8")
            experiments.load_scenario("block.toml")


def broken_links(page):
    broken = []
    for link in links(page):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        if not target.exists() or (url.fragment and unquote(url.fragment) not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_examples_run(page, namespace):
    run_page(page, namespace)


@pytest.mark.parametrize(
    ("language", "text", "error"),
    [
        ("python", "1 / 0", "division by zero"),
        ("sh", "simoptax show \\\n  nothing", "no such file or scenario"),
        ("toml", 'model = "airline"', "is missing"),
    ],
)
def test_a_wrong_example_is_noticed(language, text, error, namespace):
    Path("page.md").write_text(f"```{language}\n{text}\n```\n")
    with pytest.raises(Exception, match=error):
        run_page(Path("page.md"), namespace)


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name_of)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_placeholder_is_left(page):
    assert re.findall(r"^[A-Z]{3,}$", page.read_text("utf-8"), re.MULTILINE) == []


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n[1](page.md#a-b-c) [2](#d) ![3](e.png) [4](https://example.org)")
    assert broken_links(page) == ["#d", "e.png"]
