"""Other shapes of input, against the plain one with as many rows."""

from functools import partial

from benchmarks import inputs
from benchmarks.measure import Bench
from nnmint_dask._examples.retail import Retailer


def measure(bench: Bench) -> None:
    groups, horizons = bench.size(5_000, 20), bench.size(28, 2)
    # Each group has about 200 series, and a structure of its own.
    small = inputs.unpartitioned(
        bench, "small", groups, horizons, lambda g: Retailer(29, 4, 0.8, 0, g)
    )
    large = inputs.unpartitioned(
        bench, "large", 1, horizons, lambda _: inputs.retailer(bench, 0.87)
    )
    flags = (*inputs.RETAIL_KEYS, "--group", "country")
    one, many = bench.side_by_side(*(partial(bench.reconcile, s, *flags) for s in (large, small)))
    bench.slowdown(f"{groups:,} small groups over one large one: time", many, one, 3)
    files = len(list((bench.folder / "output").rglob("*.parquet")))
    detail = f"{files} files; {many.report['rows']:,} rows against {one.report['rows']:,}"
    bench.figure(f"{groups:,} small groups: tasks", many.report["tasks"], detail, at_most=300)

    ids, keys = inputs.tree_as_ids(bench), inputs.tree_files(bench) / "forecasts"
    by_id, by_key = bench.side_by_side(
        lambda: bench.reconcile(ids / "forecasts", "--hierarchy", ids / "hierarchy.parquet"),
        lambda: bench.reconcile(keys, *inputs.tree_keys(bench)),
    )
    bench.slowdown("tree as a parent, child list over keys: time", by_id, by_key, 2)
