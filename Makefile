PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench soak

demo: .venv/installed
	rm -rf demo
	$(BIN)/nnmint generate retail demo/data --countries 2
	$(BIN)/nnmint reconcile demo/data/forecasts demo/reconciled \
		--keys region,store,category,department,item --group country
	$(BIN)/nnmint report demo/reconciled --to demo/report.html --actuals demo/data/actuals

test: .venv/installed-dev
	$(BIN)/pytest -m "not slow" -n 2

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(BENCH)

soak: .venv/installed-dev
	$(BIN)/python -m tests.soak $(SOAK)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed
