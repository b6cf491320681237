"""Every option, defined once for the command, the Python functions and workflow files."""

from nnmint_dask._options.draws import DrawOptions, Recipe
from nnmint_dask._options.group import OptionGroup, option_names, warn_unused
from nnmint_dask._options.job import JOB_OPTIONS, ClusterOptions, OutputOptions, ReadOptions
from nnmint_dask._options.solver import SolverOptions
from nnmint_dask._options.table import MAX_KEYS, TableOptions
from nnmint_dask._options.top_down import TopDownOptions

__all__ = [
    "JOB_OPTIONS",
    "MAX_KEYS",
    "ClusterOptions",
    "DrawOptions",
    "OptionGroup",
    "OutputOptions",
    "ReadOptions",
    "Recipe",
    "SolverOptions",
    "TableOptions",
    "TopDownOptions",
    "option_names",
    "warn_unused",
]
