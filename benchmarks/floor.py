"""The whole command, against a process that only copies the files."""

from pathlib import Path

from benchmarks import inputs
from benchmarks.measure import Bench, folder_bytes, gigabytes, run


def _compare(bench: Bench, name: str, data: Path, keys: tuple[str, str], target: float) -> None:
    source, reordered = data / "forecasts", inputs.shuffled(bench, data)
    shuffled, tuned, floor, unflushed, ours = bench.side_by_side(
        lambda: bench.reconcile(reordered, *keys),
        lambda: run("-m", "benchmarks.copy_files", source, bench.fresh("copy"), "--tuned"),
        lambda: run("-m", "benchmarks.copy_files", source, bench.fresh("copy")),
        lambda: bench.reconcile(source, *keys, module="benchmarks.unflushed"),
        lambda: bench.reconcile(source, *keys),
    )
    bench.slowdown(f"{name}: time over the floor's", ours, floor, target)
    bench.slowdown(f"{name}: time over a copy with a tuned writer", ours, tuned)
    bench.slowdown(f"{name}: time with fsync, over without", ours, unflushed)
    sizes = folder_bytes(bench.folder / "output"), folder_bytes(bench.folder / "copy")
    detail = " against ".join(map(gigabytes, sizes))
    bench.figure(f"{name}: output size over the floor's", sizes[0] / sizes[1], detail, at_most=1.1)
    bench.slowdown(f"{name}: rows shuffled, over rows in order", shuffled, ours, 2)
    bench.figure(f"{name}: peak memory, GB", ours.peak / 1e9, at_most=4)
    stages, rows = ours.report["stage_seconds"], ours.report["rows"]
    detail = ", ".join(f"{stage} {seconds / rows * 1e9:.0f}" for stage, seconds in stages.items())
    cost = sum(stages.values()) / rows * 1e9
    bench.figure(f"{name}: core nanoseconds per row", cost, f"{rows:,} rows; {detail}")
    detail = f"{folder_bytes(source) / rows:.0f} read"
    bench.figure(f"{name}: bytes written per row", sizes[0] / rows, detail)


def measure(bench: Bench) -> None:
    crossed = inputs.crossed_files(bench, 1, bench.size(28, 3))
    _compare(bench, "crossed", crossed, inputs.RETAIL_KEYS, 1.65)
    _compare(bench, "tree", inputs.tree_files(bench), inputs.tree_keys(bench), 2.3)
