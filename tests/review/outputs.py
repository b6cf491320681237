"""Small finished outputs, and pandas' account of what their actuals add up to."""

import hashlib
import json
from datetime import timedelta

import numpy as np
import pandas as pd

from tests.support import long_table, nnmint

KEYS = ["store", "item"]
BOTTOM = [(store, item) for store in ("007", "7", "N") for item in ("milk", "tea")]
AGGREGATES = [(None, None), ("007", None), ("7", None), ("N", None), (None, "milk"), (None, "tea")]
CROSSED = ("--keys", "store,item", "--group", "country", "--value", "forecast,other")


def crossed(groups=("DE", "FR"), days=3):
    """Return incoherent forecasts of two models for stores crossed with items, and actuals."""
    random, forecasts, actuals = np.random.default_rng(0), [], []
    for group in groups:
        sizes = np.array([6, 2, 2, 2, 3, 3, *[1] * 6])[:, None]
        values = sizes * random.normal(3, 3, (12, days))
        forecasts.append(long_table(KEYS, AGGREGATES + BOTTOM, values).assign(country=group))
        seen = random.uniform(0, 8, (6, days))
        actuals.append(long_table(KEYS, BOTTOM, seen, "y").assign(country=group))
    table = pd.concat(forecasts, ignore_index=True)
    table["other"] = table["forecast"] + random.normal(0, 1, len(table))
    return table, pd.concat(actuals, ignore_index=True)


def with_intervals(forecasts):
    """Add statsforecast's 80% intervals, wider above, to both models."""
    width = np.random.default_rng(1).uniform(1, 4, len(forecasts))
    for model in ("forecast", "other"):
        forecasts[f"{model}-lo-80"] = forecasts[model] - width
        forecasts[f"{model}-hi-80"] = forecasts[model] + 2 * width
    return forecasts


def as_draws(forecasts, count=5):
    """Return shuffled rows for `count` draws around the forecasts, numbered in `draw`."""
    rows = pd.concat([forecasts.assign(draw=k) for k in range(count)], ignore_index=True)
    rows[["forecast", "other"]] += np.random.default_rng(2).normal(0, 2, (len(rows), 2))
    return rows.sample(frac=1, random_state=0)


def past_residuals(periods):
    """Return residuals for `crossed`, with each country's number of periods."""
    random, tables = np.random.default_rng(3), []
    for country, count in periods.items():
        values = random.normal(0, 2, (12, count))
        table = long_table(KEYS, AGGREGATES + BOTTOM, values, "forecast_residual")
        table["ds"] = [day - timedelta(count) for day in table["ds"]]
        tables.append(table.assign(country=country, other_residual=random.normal(0, 3, len(table))))
    return pd.concat(tables, ignore_index=True)


def saved(frame, path, partitions=None):
    frame.to_parquet(path, partition_cols=partitions, index=False)
    return path


def reconciled(folder, frame, *flags, partitions=None):
    source = saved(frame, folder / "forecasts.parquet", partitions)
    result = nnmint("reconcile", source, folder / "out", *flags)
    assert result.exit_code == 0, result.output
    return folder / "out"


def evaluated(output, actuals, *flags):
    result = nnmint("evaluate", output, "--actuals", actuals, "--json", *flags)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["values"]


def faults(output):
    result = nnmint("verify", output)
    assert result.exit_code == 1, result.output
    return result.stderr


def with_ids(folder):
    """Return an output for T = A + B and A = a1 + a2, its hierarchy, and actuals."""
    links = pd.DataFrame({"parent": ["T", "T", "A", "A"], "child": ["A", "B", "a1", "a2"]})
    hierarchy = saved(links, folder / "links.parquet")
    ids = [("T",), ("A",), ("B",), ("a1",), ("a2",)]
    frame = long_table(["unique_id"], ids, [20, 9, 5, 3, 4])
    output = reconciled(folder, frame, "--hierarchy", hierarchy, "--method", "bottom-up")
    actuals = long_table(["unique_id"], ids[2:], [6, 1, 2], "y")
    return output, hierarchy, saved(actuals, folder / "actuals.parquet")


def with_actuals(output, actuals):
    """Return a crossed output's rows, each with its level and its actual `y`."""
    rows = pd.read_parquet(output).astype({"ds": str, "country": str})
    seen = actuals.astype({"ds": str}).set_index(["country", "ds", *KEYS])["y"]

    def actual(row):
        parts = [(s, i) for s, i in BOTTOM if row.store in (None, s) and row.item in (None, i)]
        return sum(seen.get((row.country, row.ds, *part), np.nan) for part in parts)

    rows[KEYS] = rows[KEYS].astype(object).where(rows[KEYS].notna(), None)
    rows["y"] = [actual(row) for row in rows.itertuples()]
    rows["level"] = [" × ".join(k for k in KEYS if row[k]) or "total" for _, row in rows.iterrows()]
    return rows


def breakdowns(found, rows):
    """Yield each entry of evaluate's JSON, with those of the `rows` that it covers."""
    yield found["overall"], rows
    for level, own in rows.groupby("level"):
        yield found["by_level"][level], own
    for time, own in rows.groupby("ds"):
        yield found["by_horizon"][time], own
    for (level, time), own in rows.groupby(["level", "ds"]):
        yield found["by_level_and_horizon"][level][time], own


def edit_manifest(output, change):
    path = output / "_manifest.json"
    manifest = json.loads(path.read_text())
    change(manifest)
    path.write_text(json.dumps(manifest))


def first_file(output):
    return output / json.loads((output / "_manifest.json").read_text())["files"][0]["path"]


def forge(output, change):
    """Alter the first file, and make its entry in the manifest match."""
    path = first_file(output)
    frame = change(pd.read_parquet(path))
    content = saved(frame, path).read_bytes()
    entry = {"rows": len(frame), "bytes": len(content)}
    entry["sha256"] = hashlib.sha256(content).hexdigest()
    edit_manifest(output, lambda manifest: manifest["files"][0].update(entry))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
