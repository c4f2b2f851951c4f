PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs

demo: $(VENV)/.installed
	$(BIN)/simoptax optimize line-9

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

# The long tests, the notebooks, the manual's examples, and the papers' tables.
test-slow: $(VENV)/.installed-notebooks
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow
	out=$$(mktemp -d) && trap 'rm -rf "$$out"' EXIT && \
		$(BIN)/simoptax reproduce --quick --out "$$out/papers"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes the generated pages afresh, and builds the manual into site/.
docs: $(VENV)/.installed-dev
	$(BIN)/python -m docs.generate
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(VENV)/.installed-notebooks: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev,notebooks]"
	touch $@
