"""The benchmarks run and check their answers. No time is asserted."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

from benchmarks import inputs, startup
from benchmarks.__main__ import SECTIONS, main
from benchmarks.measure import Bench
from benchmarks.peer import optimality


@pytest.mark.long
def test_the_quick_setting_prints_every_section(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--chart", tmp_path / "chart.png"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert result.returncode == 0, result.stderr
    lines = result.stdout.splitlines()
    assert tuple(line.split(":")[0] for line in lines if not line.startswith(" ")) == SECTIONS
    for figure in ("solver alone", "time over the floor's", "with fsync", "peak over prediction"):
        assert any(figure in line for line in lines)
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("value", "flags", "code"),
    [(1, [], 0), (2, [], 0), (0.9, [], 1), (2.1, [], 1), (np.nan, [], 1), (2.1, ["--quick"], 0)],
)
def test_a_missed_target_fails_a_full_run(value, flags, code, tmp_path, monkeypatch):
    def measure(bench):
        bench.figure("the ratio", value, at_least=1, at_most=2)
        bench.figure("a later figure", 7)

    monkeypatch.setattr(startup, "measure", measure)
    monkeypatch.setattr(inputs, "crossed_files", lambda *_: tmp_path)
    monkeypatch.setattr(Bench, "reconcile", lambda *_: None)  # the run that compiles the kernels
    result = CliRunner().invoke(main, ["startup", *flags], catch_exceptions=False)
    assert result.exit_code == code
    assert "a later figure" in result.stdout
    assert result.stderr.splitlines()[1:] == ["  the ratio"] * code


def test_the_independent_check_tells_right_from_wrong():
    S, base = sparse.csr_array([[1.0, 1], [1, 0], [0, 1]]), np.array([2.0, 8, 0])
    assert optimality(S, base, np.array([6.0, 6, 0])) == 0  # (6 − 2) / 2 + (6 − 8) = 0
    assert optimality(S, base, np.array([5.0, 5, 0])) > 0.1
