PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-xla test-jax test-processes lint docs notebooks studies

demo: $(VENV)/installed
	$(BIN)/jaxsbp demo

test: $(VENV)/installed
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed
	$(PYTEST) -m slow

test-xla: $(VENV)/installed
	XLA_FLAGS= $(PYTEST) -m xla_defaults

test-jax: $(VENV)/installed
	JAXSBP_NATIVE=0 $(PYTEST) -m "not slow" tests/linalg tests/solvers/test_single.py \
		tests/construction/test_large.py tests/equations/test_flow.py

test-processes: $(VENV)/installed
	$(BIN)/pytest -q experiments/test_processes.py

docs: $(VENV)/installed
	$(BIN)/mkdocs build

notebooks: $(VENV)/installed
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-execute --timeout 600

studies: $(VENV)/installed
	$(BIN)/python -m experiments.paper --quick --folder "$$(mktemp -d)"

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml hatch_build.py jaxsbp/linalg/strips.cc
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
