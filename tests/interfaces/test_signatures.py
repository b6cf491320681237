"""The public functions' keywords: they match the options, and type checkers can read them."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import pytest
from numpy.testing import assert_allclose

from nnmint_dask import (
    Hierarchy,
    InputError,
    NonNegativeMinT,
    aggregate,
    reconcile,
    reconcile_dataset,
    solve,
)
from nnmint_dask._options import (
    AGGREGATE_OPTIONS,
    JOB_OPTIONS,
    DrawOptions,
    ReadOptions,
    SolverOptions,
    TableOptions,
    definitions,
)
from nnmint_dask._registry import METHODS, SOLVERS, WEIGHTINGS
from tests.support import triple

ROOT = Path(__file__).resolve().parents[2]
S = [[1, 1], [1, 0], [0, 1]]

# Each function's option groups, and its other parameters.
PARAMETERS = {
    reconcile: ((TableOptions, ReadOptions), {"frame"}),
    reconcile_dataset: (JOB_OPTIONS, {"input", "output"}),
    aggregate: (AGGREGATE_OPTIONS, {"history", "output"}),
    solve: (
        (DrawOptions,),
        {"hierarchy", "base", "residuals", "history", "base_quantiles", "sample"}
        | {"fixed", "lower", "upper"},
    ),
    NonNegativeMinT: ((SolverOptions,), {"nonnegative", "draws", "match_point"}),
}
every_function = pytest.mark.parametrize("function", PARAMETERS, ids=lambda f: f.__name__)


def options_of(function):
    return definitions(*PARAMETERS[function][0])


def literals(annotation):
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return {value for member in get_args(annotation) for value in literals(member)}


@every_function
def test_names_and_defaults_are_those_of_the_options(function):
    parameters = inspect.signature(function).parameters
    defaults = {name: option.default for name, option in options_of(function).items()}
    assert set(parameters) == set(defaults) | PARAMETERS[function][1]
    if function is NonNegativeMinT:  # either may name the weights
        defaults |= {"method": None, "weights": None}
    assert {name: parameters[name].default for name in defaults} == defaults


@every_function
def test_choices_are_those_of_the_options_and_the_registry(function):
    hints = get_type_hints(function.__init__ if inspect.isclass(function) else function)
    choices = {name: set(o.choices) for name, o in options_of(function).items()}
    registered = {"method": set(METHODS), "weights": set(WEIGHTINGS), "solver": set(SOLVERS)}
    assert function is aggregate or {name: choices[name] for name in registered} == registered
    if function is NonNegativeMinT:
        choices["method"] |= set(WEIGHTINGS)
    assert {name: literals(hints[name]) for name in choices} == choices


@every_function
def test_the_docstring_explains_every_parameter_and_choice(function):
    arguments = inspect.getdoc(function).partition("Args:\n")[2]
    entries = dict(re.findall(r"^    (\w+): (.+(?:\n {8}.+)*)", arguments, re.M))
    assert list(entries) == list(inspect.signature(function).parameters)
    for name, option in options_of(function).items():
        assert [c for c in option.choices if f'"{c}"' not in entries[name]] == []


@every_function
def test_a_misspelt_option_gets_a_suggestion(function):
    with pytest.raises(InputError, match=r"no option 'stirct'\. Did you mean 'strict'\?"):
        function(stirct=True)


def test_none_stands_for_any_default(tmp_path):
    def nones(function, **given):
        return dict.fromkeys(options_of(function)) | given

    table, expected = triple([10, 3, 4]), [8.5, 3.75, 4.75]
    assert_allclose(reconcile(table, **nones(reconcile, keys="item")).forecast_reconciled, expected)
    hierarchy = Hierarchy.from_summing_matrix(S)
    assert_allclose(solve(hierarchy, [10, 3, 4], **nones(solve)).reconciled, expected)
    assert repr(NonNegativeMinT(**nones(NonNegativeMinT))) == repr(NonNegativeMinT())
    table.to_parquet(tmp_path / "in.parquet")
    options = nones(reconcile_dataset, keys="item")
    assert reconcile_dataset(tmp_path / "in.parquet", tmp_path / "out", **options).rows == 3


SCRIPT = """
from pathlib import Path
from typing import Any, assert_type

import numpy as np
import pandas as pd
from distributed import Client

from nnmint_dask import Hierarchy, NonNegativeMinT, RunReport, Solution
from nnmint_dask import reconcile, reconcile_dataset, solve

table, tree = pd.DataFrame(), Hierarchy.from_summing_matrix([[1]])

assert_type(reconcile(table, keys=["k"], weights="wls_var", residuals=table), pd.DataFrame)
assert_type(reconcile(table, keys="a,b", total_label=["All", -1]), pd.DataFrame)
assert_type(reconcile_dataset(Path("in"), "out", keys=("k",), scheduler=Client()), RunReport)
assert_type(solve(tree, [1.0], weights=np.ones(1), fixed=[True]), Solution)
solve(tree, np.ones(1), weights=[2, 1.5], solver="pcg", start="base")
NonNegativeMinT("mint_shrink", nonnegative=True)
reconcile(table, period="length", period_label="end", partial="prorate", whole_units=True)
reconcile(table, keys="k", lower="least", upper="most", weights="wls_forecast")
reconcile(table, keys="k", method="top-down", level=["k"], proportions="totals", history=table)
reconcile_dataset("in", "out", hierarchy="links", method="top-down", level=1, history=Path("past"))
solve(tree, [1.0], lower=-1, upper=np.ones(1))
solve(tree, [1.0], method="top-down", level=0, proportions="average", history=[[1.0]])

reconcile(table, keys=["k"], weights="wls")  # arg-type
reconcile(table, keys=["k"], wieghts="ols")  # call-arg
reconcile(table, keys=["k"], workers=2)  # call-arg
assert_type(reconcile(table, keys=["k"]), Any)  # assert-type
reconcile_dataset("in", "out", keys=["k"], missing="drop")  # arg-type
solve(tree, [1.0], weights="wls")  # arg-type
reconcile(table, period="length", period_label="middle")  # arg-type
reconcile(table, period="length", partial="drop")  # arg-type
reconcile(table, keys="k", lower=0)  # arg-type
reconcile(table, keys="k", whole_units="k")  # arg-type
reconcile(table, keys="k", proportions="mean")  # arg-type
solve(tree, [1.0], level="region")  # arg-type
solve(tree, [1.0], period="length")  # call-arg
NonNegativeMinT(method="wls")  # arg-type
NonNegativeMinT(tolerence=1e-6)  # call-arg
"""


@pytest.mark.long
def test_mypy_rejects_wrong_calls_and_no_others(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    # pandas ships no type information, so mypy is told to read the source of its table.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nignore_missing_imports = True\nfollow_imports = silent\n"
        "[mypy-pandas,pandas.core.api,pandas.core.frame]\nfollow_untyped_imports = True\n"
    )
    printed = subprocess.run(
        [sys.executable, "-m", "mypy", "script.py"],
        cwd=tmp_path,
        env={**os.environ, "MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    errors = re.findall(r"^script\.py:(\d+): error: .*\[([a-z-]+)\]$", printed.stdout, re.M)
    lines = enumerate(SCRIPT.split("\n"), 1)
    expected = [(str(number), line.partition("# ")[2]) for number, line in lines if "# " in line]
    assert errors == expected, printed.stdout + printed.stderr
