# Each target sets up its own environment. PYTHON chooses the interpreter, 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo lint test test-slow test-all notebooks docs benchmark

demo: $(VENV)/.core
	$(BIN)/gp-ppl compare data/penguins.csv --seed 1 --strict --report report.html \
		--formula "mass ~ flipper_length + bill_depth + species" \
		--formula "mass ~ flipper_length + bill_depth + species + sex" \
		--formula "mass ~ s(flipper_length) + s(bill_depth) + species + sex"

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ONLY)

test-all: lint
	$(PYTEST)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py $(OPTIONS)

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gp_ppl needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	@touch $@
