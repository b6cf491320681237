"""Bad input gets an error that says where, what and the remedy, and no output."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintWarning
from tests.periods.calendars import run
from tests.periods.support import (
    KEYS,
    MONDAY,
    ONE_WEEK,
    answer,
    command,
    labelled_by_ends,
    report_of,
    shop,
    single,
)
from tests.support import nnmint

WEEKS, _ = shop()
MONTHS, _ = shop(run("month", "2027-01-01", 6) + run("quarter", "2027-01-01", 2))
IS_WEEK, IS_LATE = WEEKS["period"] == "week", WEEKS["ds"] >= "2027-01-11"
IS_BOTTOM, IS_ONE = WEEKS[KEYS].notna().all(axis=1), (WEEKS[KEYS] == ["s2", "b"]).all(axis=1)
IS_TUESDAY = WEEKS["ds"] == "2027-01-12"


def called(kind):
    return WEEKS.assign(period=WEEKS["period"].mask(IS_WEEK & IS_LATE, kind))


def with_rows(table, rows):
    return pd.concat([table, rows], ignore_index=True)


def nulled(rows):
    return WEEKS.assign(forecast=WEEKS["forecast"].mask(rows))


# Each table, and the patterns that its error must hold.
FAULTS = {
    "an unknown kind": (called("fortnight"), ["fortnight", "week.*month"]),
    "a pandas alias": (called("M"), ["'M'", "month"]),
    "a null kind": (called(None), ["period", "null|empty|no "]),
    "an empty kind": (called(""), ["period"]),
    "no length": (called("0 days"), ["0 days"]),
    "a negative length": (called("-1 week"), ["-1 week"]),
    "a fraction": (called("1.5 weeks"), [r"1\.5 weeks"]),
    "beyond any calendar": (called("999999999 years"), ["999999999 years"]),
    "beyond any integer": (called("9" * 30 + " minutes"), ["999"]),
    "numbers as kinds": (WEEKS.assign(period=np.where(IS_WEEK, 7, 1)), ["period", "week|day"]),
    "no such column": (WEEKS.rename(columns={"period": "grain"}), ["'period'", "grain"]),
    "numbers as times": (WEEKS.assign(ds=WEEKS["ds"].dt.day), ["not a date", "2027-01-04"]),
    "times that are not ISO": (
        WEEKS.assign(ds=WEEKS["ds"].dt.strftime("%m/%d/%Y")),
        [r"01/\d\d/2027"],
    ),
    "a null time": (WEEKS.assign(ds=WEEKS["ds"].mask(IS_ONE & IS_TUESDAY)), ["'ds'", "no time"]),
    "a month from the 17th": (
        MONTHS.assign(ds=MONTHS["ds"].mask(MONTHS["ds"] == "2027-02-01", "2027-02-17")),
        ["2027-02-17", "month", "1st|first"],
    ),
    "month ends": (labelled_by_ends(MONTHS), ["2027-0[1-6]-(28|30|31)", "--period-label end"]),
    "weeks labelled by their Sunday": (labelled_by_ends(WEEKS), ["week", "--period-label end"]),
    "a duplicate": (
        with_rows(WEEKS, WEEKS[IS_ONE & IS_WEEK & IS_LATE]),
        ["2027-01-11", "week", "s2"],
    ),
    "a duplicate in another spelling": (
        with_rows(WEEKS, WEEKS[IS_ONE & IS_WEEK & IS_LATE].assign(period="7 days")),
        ["2027-01-11", "week|7 days", "s2"],
    ),
    "a lost day": (WEEKS[~IS_TUESDAY], ["week", "2027-01-11", "2027-01-12", "--partial prorate"]),
    "a lost row": (WEEKS[~(IS_ONE & IS_TUESDAY)], ["s2", "2027-01-12", "--partial prorate"]),
    "a lost series": (WEEKS[~(IS_ONE & IS_LATE)], ["s2", "2027-01-(04|11)", "--allow-varying"]),
    "a lost row without a week": (
        WEEKS[~(IS_ONE & IS_TUESDAY) & ~(IS_BOTTOM & IS_WEEK)],
        ["s2", "2027-01-12", "--allow-varying"],
    ),
    "a week without bottom rows": (WEEKS[~(IS_BOTTOM & IS_LATE)], ["2027-01-11"]),
    "a null cell": (nulled(IS_ONE & IS_TUESDAY), ["s2", "2027-01-12", "--missing zero"]),
    "an infinite week": (
        WEEKS.assign(forecast=WEEKS["forecast"].mask(IS_ONE & IS_WEEK & IS_LATE, np.inf)),
        ["s2", "week", "2027-01-11", "infinite"],
    ),
}


def refusal(table, *flags, code=1):
    table.to_parquet("in.parquet", index=False)
    result = command(*flags, "--export=out.csv")
    assert result.exit_code == code, result.output
    assert not [*Path().glob("out/**/*.parquet"), *Path().glob("out/_SUCCESS")]
    assert not Path("out.csv").exists()
    return result.stderr


def assert_says(message, patterns):
    assert [pattern for pattern in patterns if not re.search(pattern, message)] == [], message


@pytest.mark.thorough
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_refused_in_files_and_in_tables(fault):
    table, patterns = FAULTS[fault]
    message = refusal(table, "--keys=store,item")
    assert_says(message, patterns)
    assert ("--period-label" in message) == ("--period-label end" in patterns)
    with pytest.raises(InputError) as caught:
        answer(table, keys=KEYS)
    assert_says(str(caught.value), [p for p in patterns if not p.startswith("--")])
    assert "--" not in str(caught.value)


@pytest.mark.parametrize("fault", ["an unknown kind", "a month from the 17th", "a lost row"])
def test_the_error_names_the_group(fault):
    table = with_rows(WEEKS.assign(country="DE"), FAULTS[fault][0].assign(country="FR"))
    assert "FR" in refusal(table, "--keys=store,item", "--group=country")


@pytest.mark.parametrize("table", [MONTHS, WEEKS], ids=["months", "weeks"])
def test_starts_that_are_read_as_ends(table):
    message = refusal(table, "--keys=store,item", "--period-label=end")
    assert_says(message, ["202[67]-", "--period-label"])


@pytest.mark.parametrize("flags", [(), ("--partial=prorate",), ("--allow-varying",)], ids=str)
def test_nothing_fills_a_piece_that_no_bottom_row_covers(flags):
    table = WEEKS[~IS_TUESDAY & ~(IS_BOTTOM & IS_WEEK)]
    message = refusal(table, "--keys=store,item", *flags)
    assert_says(message, ["week", "2027-01-12"])


def test_a_null_forecast_cannot_be_prorated():
    table = single(ONE_WEEK[2:], [1, 1, 1, 1, 1, np.nan])
    said = ["no row for 2027-01-04", "week from 2027-01-04 has no forecast", "--missing zero"]
    assert_says(refusal(table, "--partial=prorate"), said)
    assert answer(table, partial="prorate", missing="zero").tolist() == [1, 1, 1, 1, 1, 5]


def test_the_advice_to_prorate_says_what_that_needs():
    table = WEEKS[~IS_TUESDAY & ~(IS_BOTTOM & IS_WEEK)]
    said = ["If the bottom series have forecasts for a longer period", "--partial prorate"]
    assert_says(refusal(table, "--keys=store,item"), said)


def test_a_plan_that_starts_midweek_is_not_taken_for_period_ends():
    table = single(ONE_WEEK[2:], [1, 1, 1, 1, 1, 9])
    assert "--period-label" not in refusal(table)
    assert report_of("--partial=prorate")["warnings"] == []


@pytest.mark.parametrize(
    ("first", "kind", "count"),
    [("2027-03-27", "hour", 71), ("2027-03-27", "3 days", 1), ("2027-10-30", "3 days", 1)],
)
def test_local_days_that_are_stored_in_utc(first, kind, count):
    first = pd.Timestamp(first, tz="Europe/Berlin")
    periods = run("day", first, 3) + run(kind, first, count)
    table = single(periods, np.ones(len(periods)))
    assert "zone" in refusal(table.assign(ds=table["ds"].dt.tz_convert("UTC")))


def test_a_lost_file_is_noticed():
    WEEKS.assign(ds=WEEKS["ds"].dt.date).to_parquet("in", partition_cols=["period", "ds"])
    [file] = Path("in/period=day/ds=2027-01-12").iterdir()
    file.unlink()
    result = command("--keys=store,item", source="in")
    assert result.exit_code == 1
    assert "2027-01-12" in result.stderr
    assert not Path("out/_SUCCESS").exists()


def test_fixed_rows_that_contradict_each_other_are_named():
    table = single(ONE_WEEK, [1, 9, 1, 1, 1, 1, 1, 5]).assign(signed=[0, 1, 0, 0, 0, 0, 0, 1])
    assert_says(refusal(table, "--fixed=signed"), ["week", "2027-01-04", "2027-01-05"])


@pytest.mark.parametrize("flag", ["--keys=store,item,period", "--group=period", "--time=period"])
def test_the_period_column_has_no_other_role(flag):
    keys = [] if "keys" in flag else ["--keys=store,item"]
    assert_says(refusal(WEEKS, flag, *keys, code=2), ["'period'", "one role"])


def test_forgotten_keys_are_suggested():
    assert "--keys" in refusal(WEEKS)


def test_a_forgotten_period_is_suggested():
    WEEKS.to_parquet("in.parquet")
    result = nnmint("reconcile", "in.parquet", "out", "--keys=store,item")
    assert result.exit_code == 1
    assert "--period period" in result.stderr


@pytest.mark.parametrize("flag", ["--partial=prorate", "--period-label=end"])
def test_an_option_that_needs_a_period_says_so(flag):
    WEEKS[~IS_WEEK].to_parquet("in.parquet")
    result = nnmint("reconcile", "in.parquet", "out", "--keys=store,item", flag, "--strict")
    assert result.exit_code != 0
    assert_says(result.stderr, [flag.split("=")[0], "--period(?!-)"])
    assert not Path("out/_SUCCESS").exists()


@pytest.mark.parametrize(
    ("table", "options", "code", "said"),
    [
        (WEEKS[~(IS_WEEK & IS_LATE & ~IS_BOTTOM)], {}, "uneven-periods", "week"),
        (labelled_by_ends(WEEKS), {"partial": "prorate"}, "period-ends", "period.label"),
    ],
    ids=["a lost file of aggregates", "prorated period ends"],
)
def test_doubtful_input_gets_a_warning(table, options, code, said):
    flags = ["--keys=store,item", *(f"--{name}={given}" for name, given in options.items())]
    assert re.search(said, refusal(table, *flags, "--strict"))
    assert [warning["code"] for warning in report_of(*flags)["warnings"]] == [code]
    with pytest.warns(NnmintWarning, match=said):
        answer(table, keys=KEYS, **options)


def test_a_day_and_24_hours_differ_where_the_clocks_change():
    first = pd.Timestamp("2027-03-28", tz="Europe/Berlin")
    hours = run("hour", first, 23)
    assert answer(single([(first, "day"), *hours], np.ones(24))).min() > 0
    with pytest.raises(InputError, match="24 hours"):
        answer(single([(first, "24 hours"), *hours], np.ones(24)))


def test_hours_without_a_zone_that_skip_one_are_partly_covered():
    hours = run("hour", MONDAY, 24)
    table = single([(MONDAY, "day"), *hours[:2], *hours[3:]], np.ones(24))
    assert_says(refusal(table), ["day", "2027-01-04.02:00"])
