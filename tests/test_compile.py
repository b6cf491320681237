"""`nnmint compile` leaves nothing for later runs to compile."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from nnmint_dask import _jit
from tests.support import RETAIL_KEYS, nnmint


@pytest.mark.long
def test_every_kernel_is_compiled(tmp_path):
    def python(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")},
            cwd=Path(__file__).parents[1],
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done

    said, *left = python("-m", "tests.uncompiled").stdout.splitlines()
    assert str(tmp_path / "kernels") in said
    assert left == []

    nnmint("generate", "retail", tmp_path / "data", "--countries=2", "--seed=1")
    paths = (tmp_path / "data" / "forecasts", tmp_path / "out")
    flags = ("--keys", ",".join(RETAIL_KEYS), "--group", "country")
    assert "Compiling" not in python("-m", "nnmint_dask", "reconcile", *paths, *flags).stderr


def test_it_refuses_to_compile_what_it_cannot_keep(monkeypatch):
    monkeypatch.setattr(_jit, "cache_root", lambda: None)
    result = nnmint("compile")
    assert result.exit_code == 1
    assert "Set NUMBA_CACHE_DIR" in result.stderr
