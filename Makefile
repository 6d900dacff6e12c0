PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# These slow tests run for longer than they compile, so they are compiled in full, as users' programs are.
AS_USERS_RUN := tests/cli tests/inverse/test_recordings.py tests/inverse/test_microscopes.py tests/inverse/test_intensities.py tests/test_manual.py

.PHONY: demo test test-slow test-oldest lint docs bench

demo: $(VENV)/installed
	$(BIN)/jax-oft demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow $(addprefix --ignore ,$(AS_USERS_RUN))
	XLA_FLAGS= $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow $(AS_USERS_RUN)

test-oldest:
	$(PYTHON) .ci/install.py oldest wheel

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.direct

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jax_oft needs Python 3.11 or later. Run make PYTHON=/path/to/python.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed
