"""Every option, defined once for the command, the Python functions and workflow files."""

from nnmint_dask._options.aggregate import AggregateOptions
from nnmint_dask._options.draws import DrawOptions, SamplingPlan
from nnmint_dask._options.group import (
    Definition,
    OptionGroup,
    Section,
    definitions,
    option_names,
    warn_unused,
)
from nnmint_dask._options.job import (
    AGGREGATE_OPTIONS,
    JOB_OPTIONS,
    ClusterOptions,
    GroupOutputOptions,
    OutputOptions,
)
from nnmint_dask._options.reading import CSV_OPTIONS, Comparison, InputOptions, ReadOptions
from nnmint_dask._options.solver import SolverOptions
from nnmint_dask._options.table import MAX_KEYS, MAX_LEVELS, TableOptions
from nnmint_dask._options.top_down import TopDownOptions

__all__ = [
    "AGGREGATE_OPTIONS",
    "CSV_OPTIONS",
    "JOB_OPTIONS",
    "MAX_KEYS",
    "MAX_LEVELS",
    "AggregateOptions",
    "ClusterOptions",
    "Comparison",
    "Definition",
    "DrawOptions",
    "GroupOutputOptions",
    "InputOptions",
    "OptionGroup",
    "OutputOptions",
    "ReadOptions",
    "SamplingPlan",
    "Section",
    "SolverOptions",
    "TableOptions",
    "TopDownOptions",
    "definitions",
    "option_names",
    "warn_unused",
]
