"""A further column whose Parquet type Arrow cannot write is named."""

import duckdb
import pyarrow.parquet as pq
import pytest

from nnmint_dask import reconcile_dataset

pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")

LONG = "(values (null, 1, 2), ('A', 1, 2)) t(item, ds, forecast)"
WIDE = "(values (null, 2, 2), ('A', 2, 2)) t(item, F1, F2)"


def stored(path, rows, extra):
    duckdb.sql(f"copy (select *, {extra} as extra from {rows}) to '{path}'")
    return path


@pytest.mark.thorough
@pytest.mark.parametrize("rows", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize(
    ("extra", "kind"),
    [
        ("interval 3 month", "INTERVAL"),
        ("[interval 1 day]", "INTERVAL"),
        ("'POINT(1 2)'::geometry", "GEOMETRY"),
        ("42::variant", "VARIANT"),
        ("'10:00:00+02'::timetz", "TIME WITH TIME ZONE"),
    ],
)
def test_a_lost_type_is_named(tmp_path, rows, extra, kind):
    path = stored(tmp_path / "f.parquet", rows, extra)
    try:
        pq.read_schema(path)
    except OSError:
        pytest.skip(f"This version of Arrow cannot open a file with {kind}.")
    (warning,) = reconcile_dataset(path, tmp_path / "out", keys="item").warnings
    assert warning["code"] == "lost-type"
    assert f"of the type {kind} " in warning["message"]
    assert warning["example"].startswith("'extra'")
    again = reconcile_dataset(
        tmp_path / "out", tmp_path / "again", keys="item", value="forecast_reconciled"
    )
    assert again.warnings == []


@pytest.mark.parametrize("extra", ["'10:00:00'::time", "{'metadata': 'a'::blob, 'value': 1}"])
def test_other_types_are_not(tmp_path, extra):
    path = stored(tmp_path / "f.parquet", LONG, extra)
    assert reconcile_dataset(path, tmp_path / "out", keys="item").warnings == []


def test_nor_are_the_columns_of_residuals_which_are_not_copied(tmp_path):
    errors = "(values (null, 1, 2), ('A', 1, 2), (null, 0, 1), ('A', 0, 1)) t(item, ds, residual)"
    residuals = stored(tmp_path / "r.parquet", errors, "interval 3 month")
    path = stored(tmp_path / "f.parquet", LONG, "1")
    options = {"keys": "item", "weights": "wls_var", "residuals": residuals}
    assert reconcile_dataset(path, tmp_path / "out", **options).warnings == []
