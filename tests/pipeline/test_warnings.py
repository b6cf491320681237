"""Warnings: where they show, what they count, and what --strict makes of them."""

import json
import warnings
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import nnmint_dask
from nnmint_dask import InputError, reconcile, reconcile_dataset
from tests import real_data
from tests.seams import set_limits
from tests.support import RETAIL_KEYS, nnmint, triple

COMMAND = ("reconcile", "in.parquet", "out", "--keys", "item")
BRAND = triple([10, 3, 4]).replace({"item": {"A": "All"}})
SAID = "A key value that often marks sums is read as an ordinary value: item='All'."


@pytest.fixture(autouse=True)
def in_a_folder_with_forecasts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    triple([10, 3, 4]).assign(other=[2, 8, 0], shop="x", land="y").to_parquet("in.parquet")


def warned(*arguments):
    result = nnmint(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return [(w["code"], w["example"]) for w in json.loads(result.stdout)["warnings"]]


def test_a_warning_reaches_every_output():
    BRAND.to_parquet("in.parquet")
    assert f"warning: {SAID}" in nnmint(*COMMAND).stdout
    [stored] = json.loads(Path("out/_manifest.json").read_text())["summary"]["warnings"]
    assert (stored["code"], stored["count"]) == ("total-label", 1)
    assert "--total-label All" in stored["remedy"]
    assert warned(*COMMAND) == [("total-label", "item='All'")]  # though there is nothing to do
    assert f"warning: {SAID}" in nnmint("verify", "out").stderr
    assert f"warning: {SAID}" in nnmint("inspect", "in.parquet").stdout
    assert nnmint("report", "out", "--to", "page.html").exit_code == 0
    assert SAID.replace("'", "&#39;") in Path("page.html").read_text()


@pytest.mark.parametrize(
    "call",
    [
        lambda: reconcile(BRAND, keys="item"),
        lambda: reconcile(dd.from_pandas(BRAND, 2), keys="item").compute(),
        lambda: reconcile_dataset("in.parquet", "out", keys="item"),
    ],
    ids=["memory", "dask", "files"],
)
def test_python_warnings_point_at_the_caller(call):
    BRAND.to_parquet("in.parquet")
    with pytest.warns(UserWarning, match="item='All'") as caught:
        call()
    [one] = [w for w in caught if w.category is nnmint_dask.NnmintWarning]
    assert (one.filename, one.lineno) == (__file__, call.__code__.co_firstlineno)


@pytest.mark.slow
def test_a_cluster_sends_the_warnings_of_a_dask_table_to_its_client():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    client = Client(n_workers=1, threads_per_worker=1, **local)
    with client, pytest.warns(UserWarning, match="item='All'"):
        reconcile(dd.from_pandas(BRAND, 2), keys="item").compute()


@pytest.mark.parametrize("flags", [(), ("--start", "base")], ids=["data", "options"])
def test_strict_publishes_nothing_and_keeps_the_last_result(flags):
    assert nnmint(*COMMAND, "--strict").exit_code == 0
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    BRAND.to_parquet("in.parquet")
    for output in ("out", "new"):
        command = ("reconcile", "in.parquet", output, "--keys", "item", "--export", "r.csv")
        result = nnmint(*command, *flags, "--strict", "--overwrite")
        assert result.exit_code == 1
        assert "error: With --strict, warnings are errors" in result.stderr
    assert {path: path.read_bytes() for path in before} == before
    assert not [
        *Path().glob("r.csv"),
        *Path("new").glob("_SUCCESS"),
        *Path("new").glob("*.parquet"),
    ]


def test_work_that_strict_refused_is_reused_with_its_warnings():
    BRAND.to_parquet("in.parquet")
    assert nnmint(*COMMAND, "--strict").exit_code == 1
    report = json.loads(nnmint(*COMMAND, "--json").stdout)
    assert (report["reused_rows"], len(report["warnings"])) == (3, 1)


def test_strict_in_a_workflow():
    BRAND.to_parquet("brand.parquet")
    jobs = "defaults: {keys: item}\njobs:\n- {input: in.parquet, output: a}\n"
    Path("lax.yaml").write_text(jobs + "- {input: brand.parquet, output: b}")
    Path("strict.yaml").write_text(jobs + "- {input: brand.parquet, output: b, strict: yes}")
    for *arguments, spelt in (
        ("lax.yaml", "--strict", "--strict"),
        ("strict.yaml", "`strict: true`"),
    ):
        result = nnmint("submit", *arguments)
        assert result.exit_code == 1
        assert f"error: job 2: With {spelt}," in result.stderr
        assert [path.parent.name for path in Path().glob("*/_SUCCESS")] == ["a"]
    assert f"warning: {SAID}" in nnmint("submit", "lax.yaml").stdout


@pytest.mark.parametrize("part_rows", [1, 4, 1000])
def test_later_horizons_count_whatever_the_split(monkeypatch, part_rows):
    """Two of three shops lose their items on the last two of six days."""
    set_limits(monkeypatch, part_rows=part_rows)
    lengths = {"z": 4, "x": 6, "y": 4}
    shops = [triple([[9] * 6, [3] * n, [4] * n]).assign(shop=s) for s, n in lengths.items()]
    pd.concat(shops).sort_values("ds").to_parquet("in.parquet")
    flags = ("--group", "shop", "--allow-varying", "--childless", "zero", "--json")
    [found] = json.loads(nnmint(*COMMAND, *flags).stdout)["warnings"]
    assert (found["code"], found["count"], found["example"]) == ("no-bottom-series", 2, "shop=y")


@pytest.mark.parametrize("part_rows", [1, 7, 1000])
def test_residuals_count_once_per_group_though_weights_are_cached(monkeypatch, part_rows):
    set_limits(monkeypatch, part_rows=part_rows)
    past = triple([[5, -1, 4], [3, 0, 2], [1, -2, 3]], "residual").replace({"item": {"B": "b"}})
    for name, table in {"in": triple([[9] * 6, [3] * 6, [4] * 6]), "past": past}.items():
        pd.concat(table.assign(shop=shop) for shop in "yx").to_parquet(f"{name}.parquet")
    flags = ("--group", "shop", "--weights", "wls_var", "--residuals", "past.parquet")
    for _ in range(2):
        report = json.loads(nnmint(*COMMAND, *flags, "--overwrite", "--json").stdout)
        [found] = report["warnings"]
        assert (found["code"], found["count"], report["imputed_variances"]) == (
            "residual-keys",
            2,
            2,
        )
        assert "item='b' in the residuals" in found["example"]


def test_a_group_in_many_partitions_warns_once():
    shops = [triple([[9] * 20, [3] * n, [4] * n]).assign(shop=str(n)) for n in (0, 20)]
    table = dd.from_pandas(pd.concat(shops, ignore_index=True), 6)
    with pytest.warns(UserWarning, match="shop=0") as caught:
        reconcile(table, keys="item", group="shop", childless="zero").compute()
    assert sum("shop=0" in str(w.message) for w in caught) == 1


@pytest.mark.parametrize(
    ("flags", "code", "example"),
    [
        (("--residuals", "past.parquet"), "unused-residuals", "--weights wls_struct"),
        (("--start", "base"), "unused-option", "--start"),
        (("--id", "sku"), "unused-option", "--id"),
        (("--method", "clip", "--solver", "pcg"), "unused-option", "--solver"),
        (("--method", "bottom-up", "--weights", "ols"), "unused-option", "--weights"),
        (("--decimal", ","), "unused-option", "--decimal"),
        (("--time", "day", "--time", "ds"), "repeated-option", "--time day --time ds"),
        (("--export", "r.parquet"), "misleading-name", "r.parquet"),
    ],
)
def test_options_that_do_not_do_what_they_say(flags, code, example):
    [found] = warned(*COMMAND, *flags)
    assert (found[0], found[1].rpartition("/")[2]) == (code, example)


def test_an_output_named_like_a_csv_file():
    result = nnmint("reconcile", "in.parquet", "result.csv", "--keys", "item")
    assert result.exit_code == 0
    assert "--export" in result.stdout.partition("warning: ")[2]


def test_unused_options_in_python():
    table = triple([10, 3, 4])
    with pytest.warns(UserWarning, match="residuals are not used"):
        reconcile(table, keys="item", residuals=table)
    with pytest.raises(InputError, match="no effect with `keys`: `id`"):
        reconcile(dd.from_pandas(table, 2), keys="item", id="sku", strict=True)


def test_list_flags_add_up():
    lists = ("--value", "forecast", "--value", "other", "--group", "shop", "--group", "land,shop")
    assert warned(*COMMAND, *lists, "--weights", "ols", "--weights", "ols") == []
    found = pd.read_parquet("out")
    assert_allclose(found[["forecast_reconciled", "other_reconciled"]].T, [[9, 4, 5], [5, 5, 0]])
    settings = json.loads(Path("out/_manifest.json").read_text())["settings"]
    assert settings["group"] == ["shop", "land"]


def test_the_reviewing_commands_warn():
    nnmint(*COMMAND)
    triple([7, 3, 4], "y").to_parquet("actuals.parquet")
    evaluate = ("evaluate", "out", "--actuals", "a", "--actuals", "actuals.parquet")
    assert "warning: Only the last value" in nnmint(*evaluate).stderr
    assert warned(*evaluate) == [("repeated-option", "--actuals a --actuals actuals.parquet")]
    result = nnmint("report", "out", "--to", "page.html", "--actual", "sold")
    assert "warning: An option has no effect without --actuals: --actual." in result.stderr


def assert_quiet(forecasts, residuals, **options):
    options |= {"weights": "wls_var", "residuals": residuals, "strict": True}
    with warnings.catch_warnings():
        warnings.simplefilter("error", nnmint_dask.NnmintWarning)
        assert list(reconcile_dataset(forecasts, "out", **options).warnings) == []
        reconcile(pd.read_parquet(forecasts), **options)
    assert "No faults found." in nnmint("inspect", forecasts).stdout


def test_generated_data_gives_no_warning():
    nnmint("generate", "retail", "d", "--countries=2", "--items=20", "--horizons=2")
    assert_quiet("d/forecasts", "d/residuals", keys=RETAIL_KEYS, group="country")


@pytest.mark.slow
@pytest.mark.parametrize("name", real_data.KEYS)
def test_real_data_gives_no_warning(name):
    folder = real_data.folder(name)
    keys = real_data.KEYS[name]
    assert_quiet(folder / "forecasts.parquet", folder / "residuals.parquet", keys=keys)
