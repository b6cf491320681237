"""A message names an option as its user gives it: as an argument, a flag or a workflow's key."""

import ast
import re
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
import yaml

from nnmint_dask import InputError, NnmintWarning, reconcile, reconcile_dataset
from tests.support import OPTION_NAMES, flag, nnmint, triple

PACKAGE = Path(__file__).resolve().parents[2] / "nnmint_dask"
GOOD, GAP = triple([10, 3, 4]), triple([10, np.nan, 4])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_python(call):
    with warnings.catch_warnings():
        warnings.simplefilter("error", NnmintWarning)
        with pytest.raises((InputError, NnmintWarning)) as raised:
            call()
    return str(raised.value)


def in_memory(table, options):
    return from_python(lambda: reconcile(table, **options))


def on_dask(table, options):
    return from_python(lambda: reconcile(dd.from_pandas(table, 2), **options).compute())


def from_files(table, options):
    table.to_parquet("in.parquet")
    return from_python(lambda: reconcile_dataset("in.parquet", "out", **options))


def from_command(table, options):
    table.to_parquet("in.parquet")
    flags = [flag(name) if v is True else f"{flag(name)}={v}" for name, v in options.items()]
    return nnmint("reconcile", "in.parquet", "out", *flags).output


def from_workflow(table, options, *flags):
    table.to_parquet("in.parquet")
    job = {"input": "in.parquet", "output": "out", **options}
    Path("flow.yaml").write_text(yaml.safe_dump({"jobs": [job]}))
    return nnmint("submit", "flow.yaml", *flags).output


# The table, the options, and what Python, the command and a workflow say.
CASES = {
    "wrong option": (
        GOOD,
        {"weights": "wls_var"},
        'weights="wls_var" is estimated from residuals. Pass `residuals`',
        "--weights wls_var is estimated from residuals. Pass --residuals",
        "`weights: wls_var` is estimated from residuals. Pass `residuals`",
    ),
    "error in a task": (GAP, {}, 'missing="zero"', "--missing zero", "`missing: zero`"),
    "warning": (
        GOOD,
        {"start": "base"},
        'no effect with solver="bpv": `start`',
        "no effect with --solver bpv: --start",
        "no effect with `solver: bpv`: `start`",
    ),
    "strict": (
        GOOD,
        {"start": "base", "strict": True},
        "With strict=True,",
        "With --strict,",
        "With `strict: true`,",
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("run", [in_memory, on_dask, from_files, from_command, from_workflow])
def test_options_are_named_as_they_are_given(run, case):
    table, options, argument, as_flag, key = CASES[case]
    message = run(table, {"keys": "item", **options})
    assert {from_command: as_flag, from_workflow: key}.get(run, argument) in message
    assert run is from_command or not re.search(r"\s--\w", message)


@pytest.mark.slow
def test_a_worker_process_names_a_workflow_key():
    assert "`missing: zero`" in from_workflow(GAP, {"keys": "item", "scheduler": "processes"})


def test_flags_of_submit_are_named_as_flags():
    options = {"keys": "item", "start": "base"}
    assert "error: --workers must be" in from_workflow(GOOD, options, "--workers", 0)
    assert ": `workers` must be" in from_workflow(GOOD, options | {"workers": 0}, "--workers", 1)
    refused = from_workflow(GOOD, options, "--strict")
    assert "With --strict," in refused
    assert "`solver: bpv`" in refused


def test_a_value_that_looks_like_a_flag_is_quoted_as_it_is():
    message = from_workflow(GOOD, {"keys": "item", "missing": "--clip-base"})
    assert "`missing` cannot be '--clip-base'" in message


def message_strings(path):
    """Yield the file's string literals, but for docstrings and the help of options."""
    pending = [ast.parse(path.read_text(encoding="utf-8"))]
    while pending:
        node = pending.pop()
        is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        is_help = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "define"
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node
        elif not is_docstring and not is_help:
            pending += ast.iter_child_nodes(node)


def test_no_message_holds_a_literal_flag():
    flags = {flag(name) for name in OPTION_NAMES}
    literal = [
        f"{path.relative_to(PACKAGE)}:{string.lineno} {word}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if not {"_cli", "_inspection"} & set(path.relative_to(PACKAGE).parts)
        for string in message_strings(path)
        for word in re.findall(r"--[a-z-]+", string.value)
        if word in flags
    ]
    assert not literal, "Use `spell` in:\n" + "\n".join(literal)
