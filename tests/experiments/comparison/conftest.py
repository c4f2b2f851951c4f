import pytest

from experiments import comparing
from experiments.reports import comparison
from tests.experiments.comparison import toys


@pytest.fixture(autouse=True)
def toy_learners(monkeypatch):
    toys.register(monkeypatch, toys.walk)
    toys.register(monkeypatch, toys.tabulate, "epochs")


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(comparison, "figure", lambda *arguments, **options: "")


@pytest.fixture
def started(monkeypatch):
    """The learner of each cell that is run."""
    labels, run_cell = [], comparing.run_cell

    def spy(cell, *arguments):
        labels.append(cell.learner)
        return run_cell(cell, *arguments)

    monkeypatch.setattr(comparing, "run_cell", spy)
    return labels
