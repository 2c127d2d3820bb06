PYTHON ?= python3
NEWEST ?= python3.14
BIN := .venv/bin
TOOLS := PATH="$(abspath $(BIN)):$$PATH"
PYTEST := pytest --numprocesses auto --maxprocesses 4

# Where the publishers' files are at hand, public data sets are read from there and not downloaded.
ifneq ($(wildcard ../shared/data/originals),)
export EPICONTROL_DATA ?= $(abspath ../shared/data/originals)
endif

.PHONY: demo quick test test-newest test-lowest package lint docs bench

demo: .venv/run.stamp
	$(BIN)/epicontrol run examples/school-influenza.toml --out out/demo

quick: .venv/dev.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST) -m "not slow"

test: .venv/dev.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/$(PYTEST)

test-newest: .venv/dev.stamp
	$(TOOLS) scripts/make-env .venv/newest $(NEWEST)
	OPENBLAS_NUM_THREADS=1 .venv/newest/bin/$(PYTEST)

test-lowest: .venv/dev.stamp
	$(TOOLS) scripts/make-env .venv/lowest python3.11 lowest
	OPENBLAS_NUM_THREADS=1 .venv/lowest/bin/$(PYTEST)

package: .venv/dev.stamp
	$(TOOLS) scripts/check-package

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs.stamp
	$(BIN)/python scripts/manual.py
	$(BIN)/zensical build --clean --strict

bench: .venv/peers.stamp
	$(BIN)/python solvers/compare.py $(ARGS)

FIGURES := many_states random_plans random_ends random_fits search wide_bounds read_tables sidarthe sidarthe_ablations regions uncertainty bank paris \
	scan intervals posteriors worlds closed_loop ways sensitivity daily flusight backtest

figures: .venv/run.stamp
	@for script in $(FIGURES); do echo "== $$script"; $(BIN)/python solvers/$$script.py || missed="$$missed $$script"; done; \
	test -z "$$missed" || { echo "Missed a target:$$missed"; exit 1; }

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "epicontrol needs Python 3.11 or later. Name one: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/dev.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ .venv/run.stamp

.venv/docs.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	@touch $@ .venv/run.stamp

.venv/peers.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[peers]"
	@touch $@ .venv/run.stamp
