"""Imports point one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "nnmint_dask"
DOWNWARDS = [
    "_cli",
    "_inspection",
    "_review",
    "_examples",
    "_pipeline",
    "_tables",
    "_solvers",
    "_weights",
    "_hierarchy",
]
TABLE_LIBRARIES = {"pyarrow", "pandas", "narwhals", "dask", "distributed"}


def imported_by(layer):
    modules = set()
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                modules.add(node.module)
            elif isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
    return {module.removeprefix("nnmint_dask.").split(".")[0] for module in modules}


def test_every_layer_is_listed():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(DOWNWARDS)


@pytest.mark.parametrize("layer", DOWNWARDS[1:])
def test_a_layer_imports_only_those_below_it(layer):
    place = DOWNWARDS.index(layer)
    barred = set(DOWNWARDS[:place])
    if place >= DOWNWARDS.index("_tables"):
        barred |= {"dask", "distributed"} if layer == "_tables" else TABLE_LIBRARIES
    assert imported_by(layer) & barred == set()
