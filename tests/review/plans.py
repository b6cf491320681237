"""Small plans in days, weeks and months, and pandas' account of what their actuals add up to."""

import hashlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tests.review.outputs import AGGREGATES, BOTTOM, KEYS, edit_manifest

PLAN = ("--keys", "store,item", "--period", "period")
PRORATED = (*PLAN, "--partial", "prorate")
LENGTHS = {"day": {"days": 1}, "week": {"days": 7}, "month": {"months": 1}}


def starts(kind, first, count):
    return [(kind, pd.Timestamp(first) + k * pd.DateOffset(**LENGTHS[kind])) for k in range(count)]


TWO_WEEKS = starts("day", "2027-01-04", 14) + starts("week", "2027-01-04", 2)
STRADDLED = [
    *starts("day", "2027-01-25", 14),
    *starts("week", "2027-01-25", 1),
    *starts("week", "2027-02-01", 1),
    *starts("month", "2027-01-01", 2),
]


def ends(rows):
    pairs = zip(rows["ds"], rows["period"], strict=True)
    return pd.Series([start + pd.DateOffset(**LENGTHS[kind]) for start, kind in pairs], rows.index)


def plan(periods=TWO_WEEKS, seed=0):
    """Return incoherent forecasts for stores crossed with items."""
    rows = [(*series, *period) for period in periods for series in AGGREGATES + BOTTOM]
    frame = pd.DataFrame(rows, columns=[*KEYS, "period", "ds"], dtype=object)
    frame["ds"] = pd.to_datetime(frame["ds"])
    size = np.where(frame.store.isna(), 3, 1) * np.where(frame.item.isna(), 2, 1)
    size = size * (ends(frame) - frame.ds).dt.days
    return frame.assign(forecast=size * np.random.default_rng(seed).uniform(2, 6, len(frame)))


def sales(first="2027-01-01", days=59, seed=1):
    """Return daily actuals of the bottom series."""
    rows = [(*series, day) for day in pd.date_range(first, periods=days) for series in BOTTOM]
    frame = pd.DataFrame(rows, columns=[*KEYS, "ds"])
    return frame.assign(y=np.random.default_rng(seed).uniform(0, 8, len(frame)))


def is_bottom(rows):
    return rows.store.notna() & rows.item.notna()


def with_sales(rows, daily):
    """Add to an output's rows their level, and the sum `y` of the days and series beneath."""
    rows = rows.astype({"period": str}).assign(ds=pd.to_datetime(rows.ds.astype(str)))
    table = daily.pivot(index="ds", columns=KEYS, values="y")

    def actual(row, end):
        beneath = [
            (store, item)
            for store, item in BOTTOM
            if (pd.isna(row.store) or row.store == store)
            and (pd.isna(row.item) or row.item == item)
        ]
        days = pd.date_range(row.ds, end, inclusive="left")
        return table.reindex(index=days, columns=beneath).to_numpy().sum()

    levels = [" × ".join(k for k in KEYS if pd.notna(row[k])) for _, row in rows.iterrows()]
    y = list(map(actual, rows.itertuples(), ends(rows)))
    return rows.assign(y=y, level=[level or "total" for level in levels])


def tamper(output, change):
    """Alter every file of an output without partitions, and make the manifest match."""

    def rewrite(manifest):
        for entry in manifest["files"]:
            path = output / entry["path"]
            frame = change(pd.read_parquet(path))
            pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), path)
            content = path.read_bytes()
            entry.update(rows=len(frame), bytes=len(content))
            entry["sha256"] = hashlib.sha256(content).hexdigest()

    edit_manifest(output, rewrite)
