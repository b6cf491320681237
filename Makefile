PYTHON ?= python3
BIN := .venv/bin
TWO_AT_A_TIME := -n 2 --dist worksteal
# These send signals, or give real clusters deadlines of a few seconds, so nothing runs beside them.
ALONE := tests/cluster $(addprefix tests/faults/test_,cluster_faults.py killed_client.py unfit_workers.py)
NOT_ALONE := $(addprefix --ignore=,$(ALONE))
QUICK := -m "not (slow or further or long)"
# Two versions of numba would overwrite each other's kernels in one cache.
OLDEST := NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest" .venv-oldest/bin/pytest

# Our code and the oldest versions come without bytecode, so Python must be free to keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-oldest test-rest lint bench soak

demo: QUANTILES := 0.05,0.1,0.25,0.5,0.75,0.9,0.95
demo: .venv/installed
	rm -rf demo
	$(BIN)/nnmint generate retail demo/data --countries 2 --quantiles $(QUANTILES)
	$(BIN)/nnmint reconcile demo/data/forecasts demo/reconciled \
		--keys region,store,category,department,item --group country \
		--weights wls_interval --robust --residuals demo/data/residuals \
		--quantiles $(QUANTILES) --match-point
	$(BIN)/nnmint report demo/reconciled --to demo/report.html --actuals demo/data/actuals

test: .venv/installed-dev
	$(BIN)/pytest $(QUICK) $(TWO_AT_A_TIME)

test-slow: .venv/installed-dev .venv/azurite/installed
	$(BIN)/pytest -m "(slow or further) and not long" $(TWO_AT_A_TIME) $(NOT_ALONE)
	$(BIN)/pytest -m "(slow or further) and not long" $(ALONE)

# The tests that lean most on other packages, and then each cloud and a Dask cluster.
test-oldest: .venv-oldest/installed .venv/azurite/installed
	$(OLDEST) $(QUICK) $(TWO_AT_A_TIME) $(addprefix tests/,aggregation layouts overrides pipeline platforms tables \
		cluster/test_slurm.py faults/test_stored_output.py review/test_report.py test_combinations.py)
	$(OLDEST) $(TWO_AT_A_TIME) tests/faults/test_clouds.py::test_input_residuals_output_and_export \
		tests/aggregation/test_runs.py::test_on_worker_processes

test-rest: .venv/installed-dev .venv-oldest/installed
	$(BIN)/pytest -m long $(TWO_AT_A_TIME)
	$(OLDEST) -m "not (slow or long)" $(TWO_AT_A_TIME)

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

# It installs the 200 packages of the tests several times as fast as pip.
$(BIN)/uv: | $(BIN)/python
	$(BIN)/pip install --quiet uv

.venv/installed-dev: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python .venv --compile-bytecode --editable ".[dev]"
	touch $@ .venv/installed

.venv/azurite/installed: | $(BIN)/python
	npm install --silent --ignore-scripts --no-audit --no-fund --no-package-lock --prefix $(@D) azurite@3.35.0
	touch $@

# Our own dependencies are pinned first, so that the test tools cannot move them.
.venv-oldest/installed: EXTRAS := $(addprefix --extra ,s3 gcs azure delta iceberg excel slurm)
.venv-oldest/installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(@D)
	$(BIN)/uv pip compile --quiet --python $(@D) --resolution lowest-direct --no-deps $(EXTRAS) $< \
		> $(@D)/pins.txt
	$(BIN)/uv pip install --quiet --python $(@D) --constraint $(@D)/pins.txt --editable ".[test]"
	touch $@
