"""One night's data: a file for each country, each large enough for a task of its own."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from nnmint_dask import reconcile_dataset
from tests.support import long_table, nnmint, read_sorted

ROOT = Path(__file__).parents[2]
COUNTRIES = ("AT", "BE", "DE", "ES", "FR", "IT")
ONCE_EACH = Counter(COUNTRIES)
ROWS = 700  # of a country
OPTIONS = {"keys": "item", "group": "country", "workers": 1}
FLAGS = ("--keys", "item", "--group", "country")

_SERIES = [(None,), *((f"item {number}",) for number in range(69))]


def country_table(country, seed=0, column="forecast"):
    random = np.random.default_rng([seed, COUNTRIES.index(country)])
    values = random.normal(1, 2, (len(_SERIES), ROWS // len(_SERIES)))
    return long_table(["item"], _SERIES, values, column)


def write_country(folder, country, table):
    path = folder / f"country={country}" / "part.parquet"
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_parquet(path)
    return path


def write_countries(folder, countries=COUNTRIES, seed=0, column="forecast"):
    for country in countries:
        write_country(folder, country, country_table(country, seed, column))
    return folder


def spoilt(country):
    """A country's table, in which a bottom series has no forecast."""
    table = country_table(country)
    table.loc[ROWS - 1, "forecast"] = np.nan
    return table


def rows_of(output):
    return read_sorted(output, ["country", "ds", "item"])


def assert_same_rows(output, expected):
    assert (output / "_SUCCESS").exists()
    pd.testing.assert_frame_equal(rows_of(output), expected, check_exact=True)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


class Night:
    def __init__(self, folder):
        self.folder, self.output = folder, folder / "output"
        self.input = write_countries(folder / "input")
        self.arguments = ("reconcile", self.input, self.output, *FLAGS)

    def run(self, **options):
        return reconcile_dataset(self.input, self.output, **OPTIONS | options)

    def command(self, *flags):
        return nnmint(*self.arguments, "--workers", 1, *flags)

    def leases(self):
        return list(self.output.glob("_staging/lease-*"))

    def assert_as_undisturbed(self, **options):
        """Compare with a fresh run, whose solves a script counts too."""
        fresh = self.folder / "undisturbed"
        reconcile_dataset(self.input, fresh, **OPTIONS | options)
        assert_same_rows(self.output, rows_of(fresh))
