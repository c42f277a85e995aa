PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs benchmark

demo: $(VENV)/.has-base
	$(BIN)/jaxpso pmu ieee118

test: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m slow

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p jaxpso
	$(BIN)/mypy scripts
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

benchmark: $(VENV)/.has-bench
	$(BIN)/python scripts/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that each target installs only what it needs.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	@touch $@
