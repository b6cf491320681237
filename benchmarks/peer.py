"""The solver beside hierarchicalforecast's MinTraceSparse: same arrays, one thread each."""

import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.measure import ONE_THREAD, TOLERANCE, Bench, gigabytes, run
from nnmint_dask._arrays import Floats
from nnmint_dask._examples.example import Example
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.tree import PaperTree

_REPEATS = 7


def optimality(summing: Any, base: Floats, reconciled: Floats) -> float:
    """Judge either side's `wls_struct` answer alike, with SciPy's products and none of ours.

    This is the package's measure, with the multipliers that the answer itself implies.
    """
    n_bottom = summing.shape[1]
    bottom = np.maximum(reconciled[-n_bottom:], 0.0)
    gradient = summing.T @ ((summing @ bottom - base) / summing.sum(axis=1))
    unexplained = np.where(bottom > 0, gradient, np.minimum(gradient, 0.0))
    scale = np.maximum(bottom, np.abs(base[-n_bottom:]).max())
    return float(np.abs(unexplained / scale).max())


def _time_ours(summing: Any, base: Floats) -> tuple[Floats, dict[str, float]]:
    from nnmint_dask import Hierarchy, solve

    for small in (PaperTree(3), Retailer(20, 4)):  # loads the compiled kernels
        solve(Hierarchy.from_summing_matrix(small.summing_matrix()), small.forecasts(0))
    timings = []
    for _ in range(_REPEATS):
        marks = [time.perf_counter()]
        hierarchy = Hierarchy.from_summing_matrix(summing)
        for _ in range(2):
            marks.append(time.perf_counter())
            reconciled = solve(hierarchy, base, weights="wls_struct").reconciled
        timings.append(np.diff([*marks, time.perf_counter()]))
    medians = map(statistics.median, zip(*timings, strict=True))
    return reconciled, dict(zip(("prepare", "first", "solve"), medians, strict=True))


def _time_peer(summing: Any, base: Floats) -> tuple[Floats, dict[str, float]]:
    from hierarchicalforecast.methods import MinTraceSparse

    reconciler = MinTraceSparse(method="wls_struct", nonnegative=True, num_threads=1)
    small = PaperTree(3)  # loads whatever it needs, as our side does
    reconciler.fit_predict(sparse.csr_matrix(small.summing_matrix()), small.forecasts(0)[:, None])
    summing, started = sparse.csr_matrix(summing), time.perf_counter()
    reconciled = reconciler.fit_predict(S=summing, y_hat=base[:, None])["mean"][:, 0]
    return reconciled, {"solve": time.perf_counter() - started}


def _compare(bench: Bench, name: str, example: Example, target: float) -> None:
    (folder := bench.fresh("arrays")).mkdir()
    summing, base = example.summing_matrix(), example.forecasts(0)
    sparse.save_npz(folder / "S.npz", summing, compressed=False)
    np.save(folder / "base.npy", base)
    runs = [run("-m", __name__, side, folder, env=ONE_THREAD) for side in ("ours", "peer")]
    errors = [optimality(summing, base, np.load(folder / f"{s}.npy")) for s in ("ours", "peer")]
    if not errors[0] <= TOLERANCE:
        raise RuntimeError(f"The timed answer is not optimal: {errors[0]}")
    ours, peer = runs[0].report, runs[1].report["solve"]
    detail = f"{example.n_series:,} series; {ours['solve'] * 1e3:.1f} ms against {peer:.2f} s"
    speedup = peer / ours["solve"]
    bench.figure(f"{name}: times faster, solver alone", speedup, detail, at_least=target)
    cold = ours["prepare"] + ours["first"]
    detail = f"preparation {ours['prepare'] * 1e3:.0f} ms, first solve {ours['first'] * 1e3:.0f} ms"
    bench.figure(f"{name}: times faster, with preparation", peer / cold, detail, at_least=70)
    detail = f"{gigabytes(runs[0].peak)} against {gigabytes(runs[1].peak)}"
    detail += f"; optimality {errors[0]:.0e} against {errors[1]:.0e}"
    bench.figure(f"{name}: memory over the peer's", runs[0].peak / runs[1].peak, detail)


def measure(bench: Bench) -> None:
    _compare(bench, "tree", PaperTree(bench.size(12, 5)), 300)
    _compare(bench, "retail, 10 stores", Retailer(bench.size(3_049, 50), 10, density=1), 350)
    if not bench.quick:
        _compare(bench, "retail, 50 stores", Retailer(5_000, 50), 1_400)


def _one_side(side: str, folder: Path) -> None:
    timer = _time_ours if side == "ours" else _time_peer
    reconciled, seconds = timer(sparse.load_npz(folder / "S.npz"), np.load(folder / "base.npy"))
    np.save(folder / f"{side}.npy", reconciled)
    print(json.dumps(seconds))


if __name__ == "__main__":
    _one_side(sys.argv[1], Path(sys.argv[2]))
