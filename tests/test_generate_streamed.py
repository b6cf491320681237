"""Retailers that are written block by block."""

import shlex
from itertools import product

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from nnmint_dask._examples import files
from nnmint_dask._examples.periods import FIRST_DAY, Calendar
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.streamed import StreamedRetailer
from tests.seams import set_limits
from tests.support import RETAIL_KEYS, nnmint

PLACES, PRODUCTS = RETAIL_KEYS[:2], RETAIL_KEYS[2:]
LEVELS = [PLACES[:places] + PRODUCTS[:products] for places, products in product(range(3), range(4))]
ONE_DAY = Calendar(("day",), FIRST_DAY, 1)


def sums_of(bottom, column):
    """Return the sums on all 12 levels, with "" for the keys that they sum over."""
    levels = [
        bottom.assign(**{key: "" for key in RETAIL_KEYS if key not in keys}) for keys in LEVELS
    ]
    return pd.concat(levels).groupby(RETAIL_KEYS)[column].sum()


def by_series(rows, column):
    return rows.fillna(dict.fromkeys(RETAIL_KEYS, "")).set_index(RETAIL_KEYS)[column].sort_index()


def bottom_of(rows):
    return rows.dropna(subset=RETAIL_KEYS)


@pytest.mark.parametrize(
    ("items", "stores", "density", "block_items"),
    [(130, 11, 0.8, 17), (9, 30, 0.0, 1), (40, 1, 1.0, 100), (1, 5, 0.5, 1)],
)
def test_every_sum_of_the_bottom_series_is_written_once(
    tmp_path, monkeypatch, items, stores, density, block_items
):
    set_limits(monkeypatch, generated_block_items=block_items)
    retailer = StreamedRetailer(items, stores, density)
    count = files.write_example(retailer, tmp_path, ONE_DAY, 0)
    forecasts, actuals = (pd.read_parquet(tmp_path / name) for name in ("forecasts", "actuals"))
    assert by_series(forecasts, "forecast").index.equals(sums_of(actuals, "y").index)
    assert count == len(forecasts)
    assert len(actuals) == len(bottom_of(forecasts))
    assert actuals["item"].nunique() == items


def test_demand_sales_and_starts_add_up_across_blocks(monkeypatch):
    pieces = []

    def collect(_, piece):
        codes = {key: piece.series_codes(key) for key in RETAIL_KEYS}
        keys = {key: np.where(own < 0, None, own.astype(str)) for key, own in codes.items()}
        sold, started = piece.sum_up(piece.actuals(-15)), ~piece.is_unlisted(-15)
        pieces.append(pd.DataFrame(keys).assign(mean=piece.mean, sold=sold, started=started))

    # So sparse that some stores have only new items of a department.
    set_limits(monkeypatch, generated_block_items=23)
    StreamedRetailer(400, 150, 0.005).visit(collect)
    rows = pd.concat(pieces).infer_objects()
    for column in ("mean", "sold"):
        expected = sums_of(bottom_of(rows), column)
        pd.testing.assert_series_equal(by_series(rows, column), expected, rtol=1e-12)
    assert by_series(rows, "started").equals(sums_of(bottom_of(rows), "started") > 0)
    assert not rows[rows["item"].isna()]["started"].all()


@pytest.mark.thorough
def test_the_files_are_like_those_of_a_retailer_in_memory(tmp_path, monkeypatch):
    set_limits(monkeypatch, generated_row_group=5_000, generated_block_items=700)
    written = ONE_DAY, 12, "country=C1", [0.9]
    files.write_example(Retailer(2000, 20), tmp_path / "whole", *written)
    files.write_example(StreamedRetailer(2000, 20), tmp_path / "cut", *written)

    def describe(folder):
        forecasts, actuals, residuals = (
            pd.read_parquet(folder / name) for name in ("forecasts", "actuals", "residuals")
        )
        bottom = bottom_of(forecasts)
        items = forecasts[forecasts["region"].isna() & forecasts["item"].notna()]
        gaps = by_series(forecasts, "forecast") - sums_of(bottom, "forecast")
        is_dead = items["forecast-q-0.9"] == 0
        is_new = bottom_of(residuals).groupby("item")["ds"].nunique() < 12
        assert (gaps[gaps.index.get_level_values("item") == ""].abs() > 1e-6).all()
        assert 0.003 < is_dead.mean() < 0.02
        assert 0.005 < is_new.mean() < 0.03
        paths = folder.rglob("*.parquet")
        exact = [
            {(p.parent.relative_to(folder), pq.read_schema(p).remove_metadata()) for p in paths}
        ]
        for family in (PLACES, PRODUCTS):
            exact.append(set(actuals[family].itertuples(index=False)))
        spreads = bottom_of(residuals)["residual"].abs(), bottom["forecast-q-0.9"]
        means = [column.mean() for column in (actuals["y"], bottom["forecast"], *spreads)]
        return exact, [len(actuals), (actuals["y"] == 0).mean(), *means]

    whole, cut = describe(tmp_path / "whole"), describe(tmp_path / "cut")
    assert cut[0] == whole[0]
    assert cut[1] == pytest.approx(whole[1], rel=0.3)  # the mean size of 20 stores varies by 10%
    parts = sorted((tmp_path / "cut/forecasts").rglob("*.parquet"))
    assert [pq.read_metadata(path).num_row_groups for path in parts] == [1, 3, 3, 3]


def test_blocks_differ_but_share_each_days_shocks(monkeypatch):
    ratios = {}

    def collect(number, piece):
        days = [piece.actuals(day).sum() / piece.busyness(day) for day in range(-15, 15)]
        ratios[number] = np.array(days) / piece.rate.sum()

    set_limits(monkeypatch, generated_block_items=1000)
    StreamedRetailer(2000, 10).visit(collect)
    assert 0.4 < np.corrcoef(ratios[1], ratios[2])[0, 1] < 0.99


def test_the_command_streams_seeded_data_that_reconciles(tmp_path, monkeypatch):
    set_limits(monkeypatch, generated_in_memory=199)
    flags = ("--items", 40, "--stores", 5, "--horizons", 2, "--periods", 4, "--countries", 2)
    tables = []
    for name, seed in (("a", 2), ("b", 1), ("c", 1)):
        result = nnmint("generate", "retail", tmp_path / name, *flags, "--seed", seed)
        tables.append(pd.read_parquet(tmp_path / name / "forecasts"))
    assert len(list((tmp_path / "c/forecasts").rglob("*.parquet"))) == 2 * 2 * 2
    assert tables[2].equals(tables[1])
    assert not tables[2].equals(tables[0])
    said, printed = result.stdout.splitlines()
    assert f"Wrote {len(tables[2]) // 2} series" in said
    weighted = ("--weights", "wls_var", "--residuals", tmp_path / "c/residuals")
    assert nnmint(*shlex.split(printed)[1:], *weighted).exit_code == 0


@pytest.mark.parametrize(("kind", "limit"), [("tree", 0), ("retail", 0), ("retail", 10**8)])
def test_the_actuals_can_be_left_out(tmp_path, monkeypatch, kind, limit):
    set_limits(monkeypatch, generated_in_memory=limit)
    nnmint("generate", kind, tmp_path, "--horizons", 1, "--periods", 1, "--no-actuals")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["forecasts", "residuals"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--items", 100_001, "--per", "day,week"), "With --per day,week, --stores times --items"),
        (("--items", 10_000_001), "at most 10,000,000,000"),
    ],
)
def test_what_cannot_be_streamed_is_refused(tmp_path, flags, said):
    result = nnmint("generate", "retail", tmp_path / "new", "--stores", 1000, *flags)
    assert result.exit_code == 2
    assert said in result.stderr
    assert not (tmp_path / "new").exists()
