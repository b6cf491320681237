"""The private places at which tests step into the package, so that a rename is one edit.

Only a test of a kernel, or of a fault that no other test injects, imports such a name itself.
"""

from pkgutil import resolve_name

from nnmint_dask import NnmintError

# Limits that tests change, so that small data takes the paths of large data.
LIMITS = {
    "csv_block_characters": "_io.csv.cells.BLOCK_CHARACTERS",
    "csv_columns": "_io.csv.dialect.MAX_COLUMNS",
    "csv_row_characters": "_io.csv.text_file.MAX_ROW_CHARACTERS",
    "csv_distinct_times": "_io.csv.times.MAX_DISTINCT_TIMES",
    "unpacked_free_bytes": "_io.csv.text_file.FREE_BYTES",
    "unpacked_expansion": "_io.csv.text_file.MAX_EXPANSION",
    "sheet_block_cells": "_io.excel.reading._BLOCK_CELLS",
    "sheet_cells": "_io.excel.reading.MAX_CELLS",
    "fragment_rows": "_io.parquet.footer._SMALL_FRAGMENT",
    "batch_rows": "_io.parquet.fragments.BATCH_ROWS",
    "part_rows": "_plan.packing._MIN_PART_ROWS",
    "problem_series": "_job.execution.MAX_SERIES",
    "problem_grid": "_job.execution.MAX_GRID",
    "grid_few_aggregates": "_solvers.bpv.steps.grid.FEW_AGGREGATES",
    "grid_stored": "_solvers.bpv.steps.grid._MAX_STORED",
    "factor_few_values": "_weights.block_factor.FEW_VALUES",
    "crawling_rounds": "_solvers.coupled.search._CRAWLING",
    "draws_shared_values": "_draws.draws._SHARED_VALUES",
    "draws_chunk_values": "_draws.draws._CHUNK_VALUES",
    "review_task_rows": "_review.planning._ROWS_PER_TASK",
    "verify_window_values": "_review.verify.kept_draws._WINDOW_VALUES",
    "verify_step_values": "_review.verify.kept_draws._STEP_VALUES",
    "aggregate_part_rows": "_aggregation.plan.PART_ROWS",
    "aggregate_scratch_rows": "_aggregation.plan.SCRATCH_ROWS",
    "inspected_rows": "_inspection.faults.SAMPLED_ROWS",
    "inspected_problems": "_inspection.faults.SAMPLED_PROBLEMS",
    "generated_in_memory": "_cli.generate._MAX_IN_MEMORY",
    "generated_row_group": "_examples.files._ROW_GROUP",
    "generated_block_items": "_examples.streamed._BLOCK_ITEMS",
    "retry_pauses": "_storage.storage.RETRY_PAUSES",
    "lease_renewal_seconds": "_publish.lease._RENEWAL_SECONDS",
    "quiet_seconds": "_runtime.tasks.QUIET_SECONDS",
}

# Functions that tests watch, or make fail.
CALLS = {
    "solve_part": "_job.task.reconcile_table",
    "solve_parts": "_job.reconciliation.execute",
    "solve_shard": "_shards.rounds.respond",
    "solve_draws_alone": "_solvers.blocks.BlockSolver.one_by_one",
    "sum_part": "_job.aggregation.sum_part",
    "export": "_job.job.export_result",
    "run_stage": "_runtime.tasks.Runner.run",
    "count_cores": "_api.solve.machine_cores",
    "read_fragment": "_io.parquet.fragments.ParquetFragment.batches",
    "read_routed_rows": "_plan.regroup.RoutedRows.read",
    "add_residuals": "_tables.residuals.ResidualStore._add",
    "refuse_total_labels": "_tables.checks.refuse_total_labels",
    "write_file": "_storage.storage.write",
    "move_file": "_storage.storage.move",
    "commit_delta": "_publish.delta.commit",
    "prepare_delta": "_publish.delta._ready_for",
    "line_chart": "_review.report.charts.line_chart",
    "coverage_chart": "_review.report.charts.coverage_chart",
}


def _place(path):
    owner, _, name = f"nnmint_dask.{path}".rpartition(".")
    return resolve_name(owner), name


def set_limits(monkeypatch, **values):
    for name, value in values.items():
        monkeypatch.setattr(*_place(LIMITS[name]), value)


def step_in(monkeypatch, name, stand_in):
    """Have `stand_in(call, *arguments)` called in place of a function, which it gets as `call`."""
    call = getattr(*_place(CALLS[name]))
    monkeypatch.setattr(
        *_place(CALLS[name]), lambda *given, **named: stand_in(call, *given, **named)
    )


def watch(monkeypatch, name):
    """Return a list that gains the arguments of each call."""
    calls = []
    step_in(monkeypatch, name, lambda call, *given: calls.append(given) or call(*given))
    return calls


def forbid(monkeypatch, name):
    def fail(*_, **__):
        raise AssertionError(f"{name} was called")

    step_in(monkeypatch, name, fail)


def stop_at(monkeypatch, name, after=0):
    """Let so many calls pass, and end the run at the next with the error "scripted stop"."""
    turns = iter(range(after))

    def call_or_stop(call, *given, **named):
        if next(turns, None) is None:
            raise NnmintError("scripted stop")
        return call(*given, **named)

    step_in(monkeypatch, name, call_or_stop)
