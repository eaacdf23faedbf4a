# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2
# XLA's older kernel generator compiles a third sooner. The slow tests use it where it still exists.
QUICK_XLA := XLA_FLAGS=--xla_cpu_use_fusion_emitters=false

.PHONY: demo test test-slow lint

demo: $(VENV)/.base
	$(BIN)/hbjax demo

test: $(VENV)/.test
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(VENV)/.test
	$(QUICK_XLA) $(BIN)/python -c "import jax; jax.devices()" 2>/dev/null && export $(QUICK_XLA); \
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
