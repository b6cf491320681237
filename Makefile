PYTHON ?= python3
BIN := .venv/bin
TWO_AT_A_TIME := -n 2 --dist worksteal
# These send signals, or give real clusters deadlines of a few seconds, so nothing runs beside them.
ALONE := tests/cluster $(addprefix tests/faults/test_,cluster_faults.py killed_client.py unfit_workers.py)

# uv installs no bytecode, so Python must be free to keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-plain test-oldest lint bench soak

demo: QUANTILES := 0.05,0.1,0.25,0.5,0.75,0.9,0.95
demo: .venv/installed
	rm -rf demo
	$(BIN)/nnmint generate retail demo/data --countries 2 --quantiles $(QUANTILES)
	$(BIN)/nnmint reconcile demo/data/forecasts demo/reconciled \
		--keys region,store,category,department,item --group country \
		--quantiles $(QUANTILES) --residuals demo/data/residuals
	$(BIN)/nnmint report demo/reconciled --to demo/report.html --actuals demo/data/actuals

test: .venv/installed-dev
	$(BIN)/pytest -m "not (slow or further)" $(TWO_AT_A_TIME)

test-slow: .venv/installed-dev .venv/azurite/installed
	$(BIN)/pytest -m "slow or further" $(TWO_AT_A_TIME) $(addprefix --ignore=,$(ALONE))
	$(BIN)/pytest -m "slow or further" $(ALONE)

test-plain: .venv-plain/installed
	.venv-plain/bin/pytest -m "not slow" $(TWO_AT_A_TIME) --without statsforecast

# Two versions of numba would overwrite each other's kernels in one cache.
test-oldest: .venv-oldest/installed
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest" .venv-oldest/bin/pytest -m "not slow" $(TWO_AT_A_TIME)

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

.venv/azurite/installed: | $(BIN)/python
	npm install --silent --ignore-scripts --no-audit --no-fund --no-package-lock --prefix $(@D) azurite@3.35.0
	touch $@

# Our own dependencies are pinned first, so that the test tools cannot move them.
.venv-plain/installed: PINS := --resolution highest
.venv-plain/installed: EXTRAS := test
.venv-oldest/installed: PINS := --resolution lowest-direct --no-deps \
	$(foreach extra,s3 gcs azure delta iceberg excel slurm,--extra $(extra))
.venv-oldest/installed: EXTRAS := test,studies

.venv-%/installed: pyproject.toml | .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D) --annotation-style line $(PINS) $< \
		| grep "($<)" > $(@D)/pins.txt
	$(BIN)/uv pip install --quiet --python $(@D) --constraint $(@D)/pins.txt --editable ".[$(EXTRAS)]"
	touch $@
