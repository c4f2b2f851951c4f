"""The notebooks run from top to bottom, and are committed as they ran."""

import re

import pytest

from tests.manual.pages import NOTEBOOKS, ROOT, cells, name_of

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)]


def assert_clean_with_a_figure(code_cells):
    outputs = [output for cell in code_cells for output in cell["outputs"]]
    assert [o for o in outputs if o["output_type"] == "error"] == []
    assert [o for o in outputs if "DriftWarning" in "".join(o.get("text", ""))] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_it_runs(path, tmp_path, monkeypatch):
    import nbclient  # here, because `make test` collects this file without the extra
    import nbformat

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=str(tmp_path), timeout=600)
    assert_clean_with_a_figure([cell for cell in notebook.cells if cell.cell_type == "code"])


def test_it_is_committed_as_run_in_order_and_without_local_paths(path):
    code = cells(path, "code")
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert_clean_with_a_figure(code)
    local = r"(?<![\w/+])/(?:home|Users|root|tmp|work)/|site-packages"
    assert re.findall(local, path.read_text("utf-8")) == []
