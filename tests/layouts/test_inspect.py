"""`nnmint inspect`, and the commands that it prints."""

import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests import real_data
from tests.layouts.test_whole_input import regions, stores
from tests.seams import set_limits
from tests.support import RETAIL_KEYS, long_table, nnmint, read_sorted, triple


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inspected(*arguments):
    result = nnmint("inspect", *arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def saved(table):
    table.to_parquet("in.parquet")
    return "in.parquet"


def command(text):
    return shlex.split(text.splitlines()[-1])


def run_printed(text):
    """Run the printed command, and return its flags."""
    program, *arguments = command(text)
    result = nnmint(*arguments)
    assert (program, result.exit_code) == ("nnmint", 0), result.output
    return arguments[3:]


def test_the_generated_retailer():
    nnmint("generate", "retail", "d", "--countries=2", "--items=20", "--horizons=3", "--periods=0")
    text = inspected("d/forecasts")
    assert "3 horizons from 2027-01-04 to 2027-01-06, 2 groups, 6 problems" in text
    assert re.search(r"^  store +12$", text, re.M)
    assert "No faults found.\n\nRun:" in text
    assert run_printed(text) == ["--keys", ",".join(RETAIL_KEYS), "--group", "country"]


def test_the_generated_tree():
    generated = nnmint("generate", "tree", "d", "-K", 3, "--periods=0")
    assert run_printed(inspected("d/forecasts")) == command(generated.stdout)[4:]


@pytest.mark.parametrize("name", real_data.KEYS)
def test_real_data(name):
    shutil.copy(real_data.folder(name) / "forecasts.parquet", ".")
    assert run_printed(inspected("forecasts.parquet")) == ["--keys", ",".join(real_data.KEYS[name])]


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_odd_names_are_quoted(ending):
    names = {"item": "it's $HOME", "ds": "Week of", "forecast": "-model *1"}
    table = triple([10.5, 3.5, 4]).rename(columns=names)
    getattr(table, f"to_{ending}")(f"my plan.{ending}", index=False)
    flags = run_printed(inspected(f"my plan.{ending}"))
    assert flags == ["--keys", "it's $HOME", "--time", "Week of", "--value", "-model *1"]
    out = read_sorted("my plan_reconciled", ["it's $HOME"])
    assert_allclose(out["-model *1_reconciled"], [9, 4.25, 4.75])


def test_csv_options_are_passed_on():
    with open("in.csv", "w") as file:
        file.write("Plan\n\nStore;Date;Units\n;03/04/2027;10,5\n007;03/04/2027;3\n7;03/04/2027;4\n")
    assert "--date-format" in nnmint("inspect", "in.csv").output
    flags = run_printed(inspected("in.csv", "--date-format", "%d/%m/%Y"))
    assert flags == shlex.split("--keys Store --time Date --value Units --date-format %d/%m/%Y")


def test_columns_that_only_describe_get_no_role():
    table = triple([[10, 9], [3, 3], [4, 4]]).assign(
        item=np.repeat([np.nan, 1, 2], 2),
        level=np.repeat(["top", "item", "item"], 2),
        name=np.repeat([None, "milk", "eggs"], 2),
        price=1.5,
    )
    table.insert(0, "remark", [None, None, "promotion", None, None, None])
    table = pd.concat([table.assign(shop=1), table.assign(shop=2)]).assign(row=range(12))
    assert run_printed(inspected(saved(table))) == ["--keys", "item", "--group", "shop"]


RAGGED = [(None, None), ("A", None), ("A", "1"), ("A", "2"), ("B", None)]
OVERLAPPING = [*RAGGED, (None, "3")]


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (triple([10, 3, 4]).fillna({"item": "<aggregated>"}), "--total-label <aggregated>"),
        (triple([10, 3, None]), "--missing zero"),
        (triple([None, 3, 4]), ""),
        (triple([[10, 10], [3, 3], [4]]), "--allow-varying"),
        (long_table(["a", "b"], RAGGED, [1] * 5), "--childless leaf"),
        (
            long_table(["a", "b"], RAGGED, [[1, 1]] * 4 + [[None]]).fillna(
                {"a": "ALL", "b": "ALL"}
            ),
            "--total-label ALL --allow-varying --childless leaf --missing zero",
        ),
    ],
)
def test_faults_bring_their_flags(table, flags):
    assert run_printed(inspected(saved(table)))[2:] == flags.split()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (triple([10, 3, 4]).iloc[[0, 1, 2, 2]], "1 row is a duplicate, first ds=2027-01-04 item=B"),
        (triple([10, np.inf, 4]), "1 forecast is infinite, first ds=2027-01-04 item=A"),
        (pd.concat([triple([10, 3, 4]), triple([1, 1, 1]).assign(ds=None)]), "3 rows have no time"),
        (triple([10, 3, 4]).rename(columns={"item": "a,b"}), "Rename the column 'a,b'"),
        (triple([10, 3, 4]).assign(forecast_reconciled=1.0), "already a column"),
        (long_table(["a", "b"], [("A", "1"), ("A", "2")], [1, 1]), "has no aggregate"),
        (long_table(["a", "b"], OVERLAPPING, [1] * 6), "2 aggregates have nothing beneath"),
    ],
)
def test_faults_that_need_other_data(table, message):
    text = inspected(saved(table))
    assert message in text
    assert "Mend the faults" in text


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_sums_marked_by_minus_one(ending):
    table = stores(None, "-1").astype({"item": int})
    getattr(table, f"to_{ending}")(f"in.{ending}", index=False)
    assert run_printed(inspected(f"in.{ending}")) == ["--keys", "store,item", "--total-label", "-1"]
    assert pd.read_parquet("in_reconciled")["forecast_reconciled"][0] == pytest.approx(80)


def test_a_mark_for_each_key():
    flags = run_printed(inspected(saved(stores("Total", "All"))))
    assert flags == shlex.split("--keys store,item --total-label All --total-label Total")


def test_a_group_called_na_is_no_sum():
    assert run_printed(inspected(saved(regions("cd")))) == ["--keys", "store", "--group", "region"]
    assert "pass its key as --group" in inspected(saved(regions("ab")))
    assert "No faults found." in inspected("in.parquet", "--group", "region")


def test_a_small_country_called_na_is_no_sum():
    sizes = {"DE": 10, "FR": 8, "NA": 1}
    table = pd.concat(triple([2 * n, n, n]).assign(country=name) for name, n in sizes.items())
    assert run_printed(inspected(saved(table))) == ["--keys", "item", "--group", "country"]


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_one_partition(ending, tmp_path):
    (folder := tmp_path / "in" / "ds=2027-01-04").mkdir(parents=True)
    table = triple([10, 3, 4]).drop(columns="ds")
    getattr(table, f"to_{ending}")(folder / f"part.{ending}", index=False)
    text = inspected("in/ds=2027-01-04")
    assert run_printed(text) == ["--keys", "item"]
    assert command(text)[3] == "in_reconciled/ds=2027-01-04"


def test_an_unknown_mark_is_a_doubt():
    text = inspected(saved(stores(None, "Gesamt")))
    assert "No faults" not in text
    assert "If a value of a group marks sums" in text


@pytest.mark.parametrize("name", ["forecast_qty", "units"])
def test_whole_forecasts_beside_a_price(name):
    table = triple([10, 3, 4], name).astype({name: int}).assign(price=[1.5, 2.25, 0.75])
    assert run_printed(inspected(saved(table))) == ["--keys", "item", "--value", name]


def test_a_value_that_was_guessed_among_several_is_a_doubt():
    table = triple([10, 3, 4], "units").astype({"units": int}).assign(margin=[1.5, 2.25, 0.75])
    text = inspected(saved(table))
    assert "No faults" not in text
    assert "'margin' is taken for the forecasts, and not 'units'" in text
    assert "No faults found." in inspected("in.parquet", "--value", "units")


@pytest.mark.parametrize("names", [("run_date", "target_date"), ("date", "sold_on")])
def test_the_time_that_is_forecast(names):
    table = triple([[10, 9], [3, 3], [4, 4]]).rename(columns={"ds": names[1]})
    table.insert(0, names[0], pd.Timestamp("2027-01-01"))
    text = inspected(saved(table))
    assert run_printed(text) == ["--keys", "item", "--time", names[1]]
    assert f"and not '{names[0]}'" in text


@pytest.mark.parametrize("series", [OVERLAPPING, [(None, None), ("A", None), (None, "1")]])
def test_no_flag_discards_forecasts(series):
    text = inspected(saved(long_table(["a", "b"], series, [1] * len(series))))
    assert "Mend the faults" in text
    assert "--childless zero" not in text


def test_a_misspelt_series_does_not_come_and_go():
    table = triple([[10, 9], [3, 3], [4, 4]])
    table.loc[table.index[-1], "item"] = "b"
    text = inspected(saved(table))
    assert "The input has both item='B' and 'b'." in text
    assert "--allow-varying" not in command(text)


def test_ids_need_a_hierarchy():
    table = long_table(["unique_id"], [("Total",), ("A",), ("B",)], [10.5, 3, 4], "ETS")
    saved(table.assign(**{"Naive": 2.0, "ETS-lo-80": 0.5}))
    assert command(inspected("in.parquet"))[4:6] == ["--hierarchy", "HIERARCHY"]
    pd.DataFrame({"parent": "Total", "child": ["A", "B"]}).to_csv("h.csv", index=False)
    text = inspected("in.parquet", "--hierarchy", "h.csv")
    assert re.search(r"top +1\n +bottom +2", text)
    assert run_printed(text) == ["--hierarchy", "h.csv", "--value", "ETS,Naive"]


def spread(**columns):
    """Each column is the forecast (20, 8, 9) plus its offset."""
    table = triple([20, 8, 9]).astype({"forecast": int})
    base = table.pop("forecast")
    return table.assign(**{name: base + offset for name, offset in columns.items()})


@pytest.mark.thorough
@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("columns", "value"),
    [
        ({"forecast": 0.5, "forecast-q-0.1": -1.5, "forecast-q-0.9": 2.5}, "forecast"),
        ({"ETS": 0, "ETS-lo-80": -1.5, "ETS-hi-80": 2.5}, "ETS"),
        ({"N": 0.5, "N-median": 0.25, "N-lo-80.0": -1.5, "N-hi-80.0": 2.5}, "N"),
        ({"N_ql0.1": -1.5, "N_ql0.5": 0.5, "N_ql0.9": 2.5}, "N_ql0.5"),
        ({"mean": 0.5, "0.1": -1.5, "0.5": 0.25, "0.9": 2.5}, "mean"),
        ({"p10": -1, "p50": 0, "p90": 2}, "p50"),
    ],
)
def test_quantile_columns_of_the_libraries(columns, value, ending):
    getattr(spread(**columns), f"to_{ending}")(f"in.{ending}", index=False)
    text = inspected(f"in.{ending}")
    assert "No faults found." in text
    assert re.search(rf"{list(columns)[-1]} +\w+ +quantile 0.9", text)
    named = [] if value == "forecast" else ["--value", value]
    assert run_printed(text) == [
        "--keys",
        "item",
        *named,
        *shlex.split("--weights wls_interval --robust --quantiles 0.1,0.5,0.9 --match-point"),
    ]


def test_quantile_columns_can_be_named_or_declined():
    saved(spread(units=0.5, low=-1, high=2, p5=-2.5, p95=3.5))
    flags = run_printed(inspected("in.parquet", "--base-quantiles", "low=0.2,high=0.8"))
    assert flags[2:] == shlex.split(
        "--value units --base-quantiles low=0.2,high=0.8 --weights wls_interval --robust "
        "--quantiles 0.2,0.5,0.8 --match-point"
    )
    assert "--quantiles" not in inspected("in.parquet", "--base-quantiles", "none")


@pytest.mark.parametrize(
    ("more", "doubt"),
    [
        ({"Naive": 0.5}, "no quantile columns for 'Naive'"),
        ({"M-q-10": -1}, "both the 0.1 quantile"),
    ],
)
def test_quantiles_that_cannot_be_drawn_from_are_a_doubt(more, doubt):
    text = inspected(saved(spread(**{"M": 0.5, "M-lo-80": -1, "M-hi-80": 2}, **more)))
    assert doubt in text
    assert "--quantiles" not in run_printed(text)


def test_labels_that_are_named_like_quantiles():
    table = triple([10.5, 3, 4]).drop(columns="item").assign(p1=[None, 1, 2])
    assert run_printed(inspected(saved(table))) == ["--keys", "p1"]
    shutil.rmtree("in_reconciled")
    text = inspected(saved(spread(forecast=0.5, p10=-1, p90=2).assign(p2="remark")))
    assert run_printed(text)[2:4] == ["--base-quantiles", "p10=0.1,p90=0.9"]


def draws(column="sample", count=6):
    """The column of draws comes last, where whole numbers might be taken for the forecasts."""
    each = (triple([10 + 2 * k, 3 + k, 4 + k], "units").assign(**{column: k}) for k in range(count))
    return pd.concat(each, ignore_index=True).astype({"units": int})


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_sample_column(ending):
    table = pd.concat(draws().assign(shop=shop) for shop in "xy")
    getattr(table, f"to_{ending}")(f"in.{ending}", index=False)
    text = inspected(f"in.{ending}")
    assert "2 groups, 2 problems" in text
    assert "No faults found." in text
    assert run_printed(text) == shlex.split(
        "--keys item --group shop --value units --sample sample --quantiles 0.1,0.5,0.9"
    )


def test_a_sample_column_is_known_from_part_of_a_problem(monkeypatch):
    set_limits(monkeypatch, inspected_rows=8)
    flags = run_printed(inspected(saved(draws())))
    assert flags[:6] == shlex.split("--keys item --value units --sample sample")


def test_a_guess_at_the_sample_column_can_be_corrected():
    assert "--sample" not in inspected(saved(draws()), "--group", "sample")
    assert "--sample" not in inspected(saved(draws(count=1)))
    assert "--sample" in run_printed(inspected(saved(draws("k")), "--sample", "k"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (draws().iloc[:-1], "Every draw needs a row for each series"),
        (draws().iloc[[*range(18), 4]], "1 row is a duplicate"),
        (draws().replace({"sample": {5: np.nan}}), "3 rows have no draw"),
        (spread(units=0.5, p10=-1, p90=[1, np.inf, 1]), "1 base quantile is infinite"),
        (spread(units=0.5).assign(**{"units-lo-80": "low"}), "It must hold numbers"),
    ],
)
def test_faults_of_draws_and_quantiles(table, message):
    text = inspected(saved(table), *["--sample", "sample"] * ("sample" in table))
    assert message in text
    assert "Mend the faults" in text
    assert nnmint(*command(text)[1:]).exit_code == 1


def test_a_sample_is_declared_and_counts_still_cover_every_row(monkeypatch):
    set_limits(monkeypatch, inspected_rows=3)
    text = inspected(saved(triple([[10] * 9, [3] * 7 + [None, 3], [4] * 8])))
    assert "Only 1 of 9 problems were checked" in text
    assert run_printed(text) == ["--keys", "item", "--missing", "zero", "--allow-varying"]


def test_a_sample_of_ids_still_counts_every_missing_forecast(monkeypatch):
    set_limits(monkeypatch, inspected_rows=3)
    pd.DataFrame({"parent": ["T", "T"], "child": ["A", "B"]}).to_parquet("links.parquet")
    frame = triple([[None] * 9, [3] * 7 + [None] * 2, [4] * 9]).fillna({"item": "T"})
    result = nnmint("inspect", saved(frame), "--id", "item", "--hierarchy", "links.parquet")
    assert "2 bottom rows have no forecast" in result.output


@pytest.mark.parametrize(
    ("dropped", "option"), [("ds", "--time"), ("forecast", "--value"), ("item", "--keys")]
)
def test_a_role_that_cannot_be_guessed_names_its_option(dropped, option):
    result = nnmint("inspect", saved(triple([10, 3, 4]).drop(columns=dropped)))
    assert result.exit_code == 1
    assert option in result.output
