"""Imports point one way, and no modules import each other in a circle."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from tests.support import triple

PACKAGE = Path(__file__).resolve().parents[1] / "nnmint_dask"
DOWNWARDS = [
    "_cli",
    "_api",
    "_inspection",
    "_review",
    "_examples",
    "_job",
    "_shards",
    "_plan",
    "_aggregation",
    "_publish",
    "_io",
    "_runtime",
    "_storage",
    "_tables",
    "_units",
    "_draws",
    "_solvers",
    "_weights",
    "_hierarchy",
    "_calendar",
    "_options",
]
TABLE_LIBRARIES = {"pyarrow", "pandas", "narwhals", "dask", "distributed"}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    """Imports within functions count too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found.update(name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
    return found


def layer_of(module):
    return module.removeprefix("nnmint_dask.").split(".")[0]


def test_every_layer_is_listed():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(DOWNWARDS)


@pytest.mark.parametrize("layer", DOWNWARDS[1:])
def test_a_layer_imports_only_those_below_it(layer):
    place = DOWNWARDS.index(layer)
    barred = set(DOWNWARDS[:place])
    if place >= DOWNWARDS.index("_tables"):
        barred |= {"dask", "distributed"} if layer == "_tables" else TABLE_LIBRARIES
    own = [module for module in MODULES if layer_of(module) == layer]
    assert [(m, name) for m in own for name in imported_by(m) if layer_of(name) in barred] == []


def test_the_modules_beside_the_layers_import_none_of_them():
    shared = [f"nnmint_dask.{path.stem}" for path in PACKAGE.glob("_[a-z]*.py")]
    assert [(m, n) for m in shared for n in imported_by(m) if layer_of(n) in DOWNWARDS] == []


def test_there_is_no_circle():
    graph = {module: imported_by(module) & MODULES.keys() for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.thorough
def test_a_run_on_parquet_files_imports_no_extra(tmp_path):
    triple([10, 3, 4]).to_parquet(tmp_path / "in.parquet")
    extras = "{'s3fs', 'gcsfs', 'adlfs', 'deltalake', 'pyiceberg', 'openpyxl', 'xlsxwriter'}"
    script = (
        "import sys, nnmint_dask\n"
        "nnmint_dask.reconcile_dataset(sys.argv[1] + '/in.parquet', sys.argv[1] + '/out', "
        f"keys='item')\nprint({extras} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, tmp_path]
    assert subprocess.check_output(command, cwd=PACKAGE.parent, text=True) == "set()\n"


def test_the_command_on_threads_imports_nothing_slow_that_it_does_not_need(tmp_path):
    triple([10, 3, 4]).to_parquet(tmp_path / "in.parquet")
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "nnmint_dask",
        "reconcile",
        "--keys",
        "item",
    ]
    paths = [tmp_path / "in.parquet", tmp_path / "out"]
    run = subprocess.run([*command, *paths], cwd=PACKAGE.parent, text=True, capture_output=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0
    assert "pyarrow" in imported
    assert not imported & {"dask", "narwhals", "matplotlib", "nnmint_dask._shards.group"}
