"""Calendar arithmetic by pandas' offsets, and random calendars. A period is (start, kind)."""

from functools import cache

import pandas as pd

# Each unit as a number of minutes, days or months.
UNITS = {
    "minute": ("minutes", 1),
    "hour": ("minutes", 60),
    "day": ("days", 1),
    "week": ("days", 7),
    "month": ("months", 1),
    "quarter": ("months", 3),
    "year": ("months", 12),
}
NOMINAL_DAYS = {"minutes": 1 / 1440, "days": 1, "months": 365.2425 / 12}
ONE_DAY = pd.DateOffset(days=1)
SHORT_DAYS = [("2027-03-28", "Europe/Berlin"), ("2027-10-03", "Australia/Sydney")]
LONG_DAYS = [("2027-10-31", "Europe/Berlin"), ("2027-11-07", "America/New_York")]


@cache
def measure(kind):
    """Return ("days", 28) for "4 weeks"."""
    *count, unit = kind.lower().split()
    clock, size = UNITS[unit.removesuffix("s")]
    return clock, size * (int(count[0]) if count else 1)


def nominal_days(kind):
    clock, size = measure(kind)
    return size * NOMINAL_DAYS[clock]


def moved(time, kind, times=1):
    clock, size = measure(kind)
    step = pd.Timedelta if clock == "minutes" else pd.DateOffset
    return time + step(**{clock: size * times})


def end_label(start, kind):
    """Return the last day, or for hours and minutes the instant at which the period ends."""
    end = moved(start, kind)
    return end if measure(kind)[0] == "minutes" else end - ONE_DAY


def length(start, end, clock):
    if clock == "months":
        return 12 * (end.year - start.year) + end.month - start.month
    if clock == "days":
        start, end = start.tz_localize(None), end.tz_localize(None)
    return (end - start) / pd.Timedelta(days=1)


def run(kind, first, count):
    """Return consecutive periods."""
    return [(moved(pd.Timestamp(first), kind, k), kind) for k in range(count)]


def run_before(kind, end, count):
    return run(kind, moved(pd.Timestamp(end), kind, -count), count)


def _any_day(rng):
    return pd.Timestamp("2027-01-01") + pd.Timedelta(days=int(rng.integers(730)))


def _any_month(rng):
    return _any_day(rng).replace(day=1)


def _days_after(time, rng, most):
    return moved(time, "day", int(rng.integers(most + 1)))


def separate_weeks(rng):
    first = _any_day(rng)
    return run("day", first, 22) + run("week", first, 3)


def leap_february(rng):
    first = pd.Timestamp("2028-02-01")
    weeks = run("week", _days_after(first, rng, 6), 4)
    return run("day", first, 34) + weeks + run("month", first, 1)


def straddled_months(rng):
    first = _any_month(rng)
    days = run("day", first, (moved(first, "2 months") - first).days)
    return days + run("week", _days_after(first, rng, 2), 8) + run("month", first, 2)


def four_four_five(rng):
    first = _any_day(rng)
    months = [*run("4 weeks", first, 2), (moved(first, "8 weeks"), "5 weeks")]
    return run("week", first, 13) + months + run("13 weeks", first, int(rng.integers(2)))


def fiscal_year(rng):
    first = _any_month(rng)
    halves = run("6 months", first, 2 * int(rng.integers(2)))
    return run("month", first, 15) + run("quarter", first, 5) + halves + run("year", first, 1)


def _hours_around(rng, days):
    day, zone = days[rng.integers(len(days))]
    first = pd.Timestamp(day, tz=zone) - int(rng.integers(2)) * ONE_DAY
    hours = (moved(first, "2 days") - first) // pd.Timedelta(hours=1)
    return run("hour", first, hours) + run("6 hours", first, hours // 6) + run("day", first, 2)


def day_of_23_hours(rng):
    return _hours_around(rng, SHORT_DAYS)


def day_of_25_hours(rng):
    return _hours_around(rng, LONG_DAYS)


def days_in_a_zone(rng):
    day, zone = (SHORT_DAYS + LONG_DAYS)[rng.integers(4)]
    first = pd.Timestamp(day, tz=zone) - int(rng.integers(7)) * ONE_DAY
    return run("day", first, 7) + run("week", first, 2) + run("2 weeks", first, 1)


def days_then_weeks(rng):
    first = _any_day(rng)
    days = run("day", first, 7 * int(rng.integers(1, 3)))
    return days + run("week", first, 4) + run("4 weeks", first, 1)


def rolling_windows(rng):
    days = run("day", _any_day(rng), 8)
    return days + [(start, "3 days") for start, _ in days[:6]] + run("4 days", days[0][0], 2)


def half_hours(rng):
    first = _any_day(rng) + pd.Timedelta(hours=22)
    return run("30 minutes", first, 12) + run("hour", first, 6) + run("90 minutes", first, 4)


def four_weeks_in_two_months(rng):
    month = _any_month(rng)
    first = _days_after(month + 9 * ONE_DAY, rng, 12)
    return run("day", first, 28) + run("week", first, 4) + run("month", month, 2)


def weeks_and_months(rng):
    month = _any_month(rng)
    return run("week", month - int(rng.integers(1, 7)) * ONE_DAY, 9) + run("month", month, 2)


def half_a_week_in_a_zone(rng):
    periods = days_in_a_zone(rng)
    return periods[:3] + periods[7:]


def half_a_year(rng):
    first = _any_month(rng)
    return run("month", first, 4) + run("quarter", first, 2) + run("year", first, 1)


# In each, the first period is of the shortest kind.
COVERED = [
    separate_weeks,
    leap_february,
    straddled_months,
    four_four_five,
    fiscal_year,
    day_of_23_hours,
    day_of_25_hours,
    days_in_a_zone,
    days_then_weeks,
    rolling_windows,
    half_hours,
]
PARTLY_COVERED = [four_weeks_in_two_months, weeks_and_months, half_a_week_in_a_zone, half_a_year]
