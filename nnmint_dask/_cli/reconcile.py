"""`nnmint reconcile`."""

from typing import Any

import click

from nnmint_dask._cli.flags import json_flag, option_flags
from nnmint_dask._options import JOB_OPTIONS

_SECTIONS = {
    "The hierarchy": "keys hierarchy id id_separator total_label",
    "Other columns": "time value group",
    "Plans": "fixed lower upper whole_units",
    "Days, weeks and months": "period period_label partial",
    "Reconciliation": "weights residuals method clip_base",
    "Top-down": "level proportions history",
    "Quantiles": "quantiles base_quantiles sample dependence draws seed keep_draws",
    "Gaps in the input": "missing childless allow_varying",
    "Output": "overwrite format export dry_run keep_going strict as_json",
    "Cluster": "scheduler workers memory_limit shard_by timeout",
    "Solver": "solver start tolerance max_iterations",
    "Reading files": "where sheet encoding delimiter decimal date_format",
}


class _SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [p for p in self.get_params(ctx) if isinstance(p, click.Option)]
        rows = {flag.name: row for flag in flags if (row := flag.get_help_record(ctx))}
        for heading, names in _SECTIONS.items():
            with formatter.section(heading):
                formatter.write_dl([rows.pop(name) for name in names.split()], col_max=20)
        with formatter.section("Other options"):
            formatter.write_dl(list(rows.values()))


@click.command(cls=_SectionedCommand)
@click.argument("input", nargs=-1, required=True)
@click.argument("output")
@option_flags(*JOB_OPTIONS)
@json_flag
def reconcile(input: tuple[str, ...], output: str, as_json: bool, **options: Any) -> None:
    """Reconcile the forecasts in INPUT into the folder OUTPUT.

    \b
    Example:
      nnmint reconcile forecasts/ reconciled/ --keys region,store,item

    INPUT is Parquet, CSV or .xlsx files, folders of them, a quoted pattern, or a Delta or Iceberg
    table: one row per series and time, with null in the keys that a row sums over.
    `nnmint inspect INPUT` suggests the flags.
    """
    from nnmint_dask._cli.running import run_and_report
    from nnmint_dask._plan.job_spec import Job

    run_and_report(Job.of(input, output, options), options, as_json)
