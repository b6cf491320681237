"""Times processes, reads their peak memory, and prints figures beside their thresholds."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import psutil

RELEASE = "e8ba5a9"
TOLERANCE = 1e-9
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: int  # bytes resident, in that process alone
    printed: str
    worker_peak: int = 0  # of any process that it started

    @property
    def report(self) -> dict[str, Any]:
        return json.loads(self.printed)


def run(*arguments: Any, cores: int = 2, env: dict[str, str] | None = None) -> Run:
    """Run Python with these arguments in a fresh process, confined to some cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    peaks, ended = dict[int, int](), threading.Event()

    def watch(pid: int) -> None:
        # The kernel's high-water mark. The one that wait4 gives would include this process's.
        for turn in count():
            family = [pid]
            with suppress(psutil.Error):
                if "processes" in arguments and turn % 50 == 0:
                    family += [child.pid for child in psutil.Process(pid).children(recursive=True)]
            for member in family:
                with suppress(OSError, IndexError):
                    status = Path(f"/proc/{member}/status").read_text()
                    peaks[member] = int(status.split("VmHWM:")[1].split()[0]) * 1024
            if ended.wait(0.02):
                return

    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=out,
            stderr=errors,
            env=os.environ | (env or {}),
            cwd=Path(__file__).parents[1],
        )
        os.sched_setaffinity(process.pid, allowed)
        threading.Thread(target=watch, args=(process.pid,), daemon=True).start()
        process.wait()
        seconds = time.perf_counter() - started
        ended.set()
        out.seek(0), errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{arguments} ended with {process.returncode}:\n{errors.read()}")
        own = dict(peaks)
        return Run(seconds, own.pop(process.pid, 0), out.read(), max(own.values(), default=0))


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*.parquet"))


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


@dataclass
class Bench:
    folder: Path
    quick: bool
    repeats: int
    commit: str = RELEASE  # which `against` runs beside the working tree
    figures: dict[str, float] = field(default_factory=dict)
    missed: list[str] = field(default_factory=list)

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def fresh(self, name: str) -> Path:
        shutil.rmtree(self.folder / name, ignore_errors=True)
        return self.folder / name

    def empty_kernel_cache(self) -> dict[str, str]:
        """Return the environment in which the next run compiles its kernels."""
        return {"NUMBA_CACHE_DIR": str(self.fresh("kernels"))}

    def reconcile(
        self,
        source: Path,
        *flags: Any,
        workers: int = 2,
        module: str = "nnmint_dask",
        **settings: Any,
    ) -> Run:
        """Run the whole command, and check that its answers were certified."""
        command = ("-m", module, "reconcile", source, self.fresh("output"), "--json")
        result = run(*command, "--workers", workers, *flags, **settings)
        if not (result.report["status"] == "done" and result.report["optimality"] <= TOLERANCE):
            raise RuntimeError(f"The timed answer is not optimal: {result.printed}")
        return result

    def side_by_side(self, *contenders: Callable[[], Run]) -> Sequence[Run]:
        """Run each in turn, repeatedly, and return each one's median time and highest peak."""
        rounds = [[contender() for contender in contenders] for _ in range(self.repeats)]
        results = []
        for runs in zip(*rounds, strict=True):
            middle = statistics.median_low(r.seconds for r in runs)
            printed = next(r.printed for r in runs if r.seconds == middle)
            results.append(Run(middle, max(r.peak for r in runs), printed))
        return results

    def figure(
        self,
        name: str,
        value: float,
        detail: str = "",
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> None:
        bounds = [f"{sign} {b:g}" for sign, b in (("≥", at_least), ("≤", at_most)) if b is not None]
        is_met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        verdict = "" if self.quick or not bounds else "met" if is_met else "MISSED"
        if verdict == "MISSED":
            self.missed.append(name)
        self.figures[name] = value
        shown = f"{value:,.0f}" if value >= 100 else f"{value:.2f}"
        print(f"  {name:<62}{shown:>8}  {', '.join(bounds):<12}{verdict:<7}{detail}", flush=True)

    def slowdown(self, name: str, ours: Run, other: Run, at_most: float | None = None) -> None:
        detail = f"{ours.seconds:.2f} s against {other.seconds:.2f} s"
        self.figure(name, ours.seconds / other.seconds, detail, at_most=at_most)
