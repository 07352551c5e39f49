PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks studies

demo: $(VENV)/installed
	$(BIN)/jaxsbp demo

test: $(VENV)/installed
	$(BIN)/pytest -q -n 2 --dist worksteal

notebooks: $(VENV)/installed
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-execute --timeout 600

studies: $(VENV)/installed
	$(BIN)/python -m experiments.paper --quick --folder "$$(mktemp -d)"

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
