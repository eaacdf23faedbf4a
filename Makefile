# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# BLAS threads would only spin against the other worker.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

.PHONY: demo test test-slow lint

demo: $(VENV)/.base
	$(BIN)/hbjax demo --out build/demo --overwrite

test: $(VENV)/.test
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) --dist worksteal -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
