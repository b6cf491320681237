"""The benchmarks run and check their answers. No time is asserted."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from benchmarks.__main__ import SECTIONS
from benchmarks.peer import optimality


@pytest.mark.slow
def test_the_quick_setting_prints_every_section(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--chart", tmp_path / "chart.png"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert result.returncode == 0, result.stderr
    lines = result.stdout.splitlines()
    assert tuple(line.split(":")[0] for line in lines if not line.startswith(" ")) == SECTIONS
    for figure in ("times faster per horizon", "time over the floor's", "peak over prediction"):
        assert any(figure in line for line in lines)
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


def test_the_independent_check_tells_right_from_wrong():
    S, base = sparse.csr_array([[1.0, 1], [1, 0], [0, 1]]), np.array([2.0, 8, 0])
    assert optimality(S, base, np.array([6.0, 6, 0])) == 0  # (6 − 2) / 2 + (6 − 8) = 0
    assert optimality(S, base, np.array([5.0, 5, 0])) > 0.1
