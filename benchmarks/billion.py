"""The same as `shards`, with a billion bottom series."""

from benchmarks.measure import Bench
from benchmarks.shards import measure_size


def measure(bench: Bench) -> None:
    measure_size(bench, bench.size(2_500, 6), bench.size(500_500, 200))
