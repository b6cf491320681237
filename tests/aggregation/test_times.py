"""Which times `aggregate` writes. The expected ones are read off a calendar."""

from datetime import date

import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintWarning, aggregate

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")


def totals(times, **options):
    """Sum rows of 1, 2, 4, …, so that a sum shows which rows it holds."""
    sales = pd.DataFrame({"item": "a", "ds": times, "y": [2.0**k for k in range(len(times))]})
    result = aggregate(sales, structure="item", only="total", **options)
    labels = [str(time).replace(" 00:00:00", "") for time in result["ds"]]
    return list(zip(labels, result["y"], strict=True))


def days(*texts):
    return list(map(date.fromisoformat, texts))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (days("2027-01-04"), [("2027-01-04", 1)]),
        (
            days("2027-01-06", "2027-01-04"),
            [("2027-01-04", 2), ("2027-01-05", 0), ("2027-01-06", 1)],
        ),
        (["2027-01-03", "2027-01-17"], [("2027-01-03", 1), ("2027-01-10", 0), ("2027-01-17", 2)]),
        (
            days("2027-01-01", "2027-03-01"),
            [("2027-01-01", 1), ("2027-02-01", 0), ("2027-03-01", 2)],
        ),
        (
            days("2027-02-28", "2027-04-30"),
            [("2027-02-28", 1), ("2027-03-31", 0), ("2027-04-30", 2)],
        ),
        (
            ["2027Q1", "2027Q2", "2027Q4"],
            [("2027-01-01", 1), ("2027-04-01", 2), ("2027-07-01", 0), ("2027-10-01", 4)],
        ),
        (["2027-01-04", "2027-01-04 00:00:00"], [("2027-01-04", 3)]),
        ([10, 9, 9], [("9", 6), ("10", 1)]),
        (["week 10", "week 9"], [("week 9", 2), ("week 10", 1)]),
        (
            pd.to_datetime(["2027-01-04 09:00", "2027-01-04 10:00", "2027-01-04 12:00"]),
            [(f"2027-01-04 {hour:02}:00:00", y) for hour, y in [(9, 1), (10, 2), (11, 0), (12, 4)]],
        ),
    ],
)
def test_absent_times_are_filled_at_the_historys_own_pace(times, expected):
    assert totals(times) == expected


def test_days_follow_the_time_zone():
    times = pd.to_datetime(["2027-03-27 22:59", "2027-03-27 23:00", "2027-03-28 22:00"], utc=True)
    assert totals(times, per="day") == [("2027-03-27+00:00", 3), ("2027-03-28+00:00", 4)]
    berlin = [("2027-03-27+01:00", 1), ("2027-03-28+01:00", 2), ("2027-03-29+02:00", 4)]
    assert totals(times.tz_convert("Europe/Berlin"), per="day") == berlin
    hours = totals(times.tz_convert("Europe/Berlin")[1:2], per="hour,day")
    assert len(hours) == 23 + 1
    kathmandu = pd.to_datetime(["2027-01-04 23:59", "2027-01-05 00:00"]).tz_localize(
        "Asia/Kathmandu"
    )
    assert totals(kathmandu, per="hour") == [
        ("2027-01-04 23:00:00+05:45", 1),
        ("2027-01-05+05:45", 2),
    ]
    written = ["2027-01-04T23:30:00-05:00", "2027-01-05T00:30:00+09:00"]
    assert totals(written, per="day") == [("2027-01-04", 1), ("2027-01-05", 2)]


def test_weeks_start_on_monday_or_on_the_weekday_of_first_day():
    times = days("2027-01-03", "2027-01-04", "2027-01-10", "2027-01-16")
    assert totals(times, per="week", first_day="2020-02-02") == [
        ("2027-01-03", 3),
        ("2027-01-10", 12),
    ]
    with pytest.warns(NnmintWarning, match="no whole period.*2, such as 2027-01-03"):
        assert totals(times, per="week") == [("2027-01-04", 6)]


def test_longer_rows_add_up_to_periods_that_they_fill():
    sundays = days("2027-01-03", "2027-01-10", "2027-01-17", "2027-01-24")
    assert totals(sundays, per="2 weeks") == [("2027-01-03", 3), ("2027-01-17", 12)]
    months = days("2027-02-01", "2027-03-01", "2027-07-01")
    fiscal = totals(months, per="quarter", first_day=date(2020, 2, 1))
    assert fiscal == [("2027-02-01", 3), ("2027-05-01", 4)]


@pytest.mark.parametrize(
    ("times", "options", "phrase"),
    [
        (
            pd.to_datetime(["2027-01-04 09:13", "2027-01-05 17:40"]),
            {},
            'no regular pace.*per="day"',
        ),
        (days("2027-01-03", "2027-01-10", "2027-01-24"), {"per": "month"}, "each week.*each month"),
        (days("2027-01-03", "2027-01-10", "2027-01-24"), {"per": "day"}, "each week.*each day"),
        (days("2027-01-04"), {"per": "hour"}, "each day.*each hour"),
        (days("2027-01-04", "2027-01-20"), {"per": "day,month"}, "no whole month"),
        (days("2027-01-04", "2027-01-05", "9999-12-31"), {}, "to 9999-12-31.*limit is 200,000"),
        ([1, 2], {"per": "week"}, "follows the calendar"),
        ([1, 2], {"per": "fortnight"}, "cannot have 'fortnight'"),
        ([date(2027, 1, 4), None], {}, "A row has no time"),
    ],
)
def test_times_that_do_not_fit_are_refused(times, options, phrase):
    with pytest.raises(InputError, match=f"(?s){phrase}"):
        totals(times, **options)


def test_gaps_that_may_be_mistakes_are_named():
    with pytest.warns(NnmintWarning, match="between 2026-01-05 and 2027-01-05"):
        assert len(totals(days("2026-01-05", "2027-01-05", "2027-01-06"))) == 367
    with pytest.warns(NnmintWarning, match="no zeros: between 202752 and 202801"):
        assert len(totals([202751, 202752, 202801])) == 3
