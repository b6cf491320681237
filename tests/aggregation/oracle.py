"""Every level's history by DuckDB's GROUPING SETS, and transactions to try it on."""

from datetime import datetime
from itertools import product

import duckdb
import numpy as np
import pandas as pd

STRUCTURE = "region/store,category/item"
KEYS = ["region", "store", "category", "item"]


def transactions(seed=0, rows=3_000, days=100, start=datetime(2027, 1, 6)):
    """Some items are new, some die, some are returned, and nothing sells on a Sunday."""
    random = np.random.default_rng(seed)
    store, item = random.integers(0, 5, rows), random.integers(0, 12, rows)
    born, dies = days * (item % 4) // 8, np.where(item % 5 == 0, days * 3 // 4, days)
    day = random.integers(born, np.maximum(dies, born + 1))
    times = pd.Timestamp(start) + pd.to_timedelta(
        day * 86_400 + random.integers(0, 86_400, rows), "s"
    )
    frame = pd.DataFrame(
        {
            "region": [f"r{k % 2}" for k in store],
            "store": [f"{k:03}" for k in store],
            "category": [f"c{k % 3}" for k in item],
            "item": item,
            "ds": times,
            "y": np.round(random.normal(3, 3, rows) * 10.0 ** (item % 10 - 2), 2),
        }
    )
    return frame[frame["ds"].dt.dayofweek < 6].reset_index(drop=True)


def every_level(structure):
    chains = [chain.split("/") for chain in structure.split(",")]
    depths = product(*(range(len(chain) + 1) for chain in chains))
    return [
        [key for chain, n in zip(chains, own, strict=True) for key in chain[:n]] for own in depths
    ]


def grouping_sets(sales, structure=STRUCTURE, kind="day", levels=None):
    """Return whole periods of one kind, with zeros from each series' first row on."""
    keys = structure.replace("/", ",")
    sets = ", ".join(f"({', '.join([*level, 'ds'])})" for level in levels or every_level(structure))
    used = {key for level in levels or every_level(structure) for key in level}
    selected = ", ".join(key if key in used else f"null as {key}" for key in keys.split(","))
    same = " and ".join(f"series.{k} is not distinct from sums.{k}" for k in keys.split(","))
    step = {"quarter": "3 month"}.get(kind, f"1 {kind}")
    query = f"""
        with span as (select min(ds::date) as first, max(ds::date) + 1 as after from sales),
        sums as (
            select {selected}, ds, sum(y) as y
            from (select * replace (date_trunc('{kind}', ds)::timestamp as ds) from sales)
            group by grouping sets ({sets})
        ),
        series as (select {keys}, min(ds) as born from sums group by all),
        periods as (
            select unnest(range(date_trunc('{kind}', first)::timestamp, after::timestamp,
                interval '{step}')) as ds, first, after from span
        )
        select series.* exclude (born), periods.ds, coalesce(sums.y, 0)::double as y
        from series join periods on periods.ds >= born
        left join sums on sums.ds = periods.ds and {same}
        where periods.ds >= first and periods.ds + interval '{step}' <= after
    """
    with duckdb.connect() as database:
        database.register("sales", sales)
        return database.sql(query).df()


def assert_same_history(ours, expected, keys=KEYS):
    def ordered(frame):
        labels = {
            k: [("" if pd.isna(v) else str(v).removesuffix(".0")) for v in frame[k]] for k in keys
        }
        table = pd.DataFrame(labels | {"ds": pd.to_datetime(frame["ds"]).to_numpy("M8[us]")})
        return table.assign(y=frame["y"].to_numpy()).sort_values([*keys, "ds"], ignore_index=True)

    # Returns cancel sales, so a sum is only as exact as the largest value in it.
    noise = 1e-13 * expected["y"].abs().max()
    pd.testing.assert_frame_equal(ordered(ours), ordered(expected), rtol=1e-12, atol=noise)
