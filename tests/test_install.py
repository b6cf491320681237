"""The command, installed outside the checkout as users install it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import triple

pytestmark = pytest.mark.long

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}


def call(*command, env=OUTSIDE, **settings):
    done = subprocess.run(command, env=env, capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder, requirement, pandas):
    call(sys.executable, "-m", "venv", folder / "env")
    call(folder / "env/bin/pip", "install", "--quiet", requirement, f"pandas=={pandas}.*")
    return folder / "env"


def reconcile(env, folder, prefix=(), variables=OUTSIDE):
    folder.mkdir()
    triple([2, 8, 0]).to_parquet(folder / "in.parquet")
    command = ("reconcile", "in.parquet", "out", "--keys", "item", "--weights", "ols")
    call(*prefix, env / "bin/nnmint", *command, cwd=folder, env=variables)
    assert_allclose(pd.read_parquet(folder / "out")["forecast_reconciled"], [5, 5, 0])


def compiled(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("**/nnmint-kernels/**/*.nbc")}


def test_from_a_wheel_with_pandas_3(tmp_path):
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    env = install(tmp_path, next(tmp_path.glob("*.whl")), pandas=3)
    reconcile(env, tmp_path / "first")
    kernels = compiled(env)
    reconcile(env, tmp_path / "second")
    assert kernels
    assert compiled(env) == kernels

    call(env / "bin/nnmint", "report", "out", "--to", "report.html", cwd=tmp_path / "first")
    assert "data:image/" in (tmp_path / "first/report.html").read_text(encoding="utf-8")
    script = (
        "import pandas, nnmint_dask\n"
        "table = nnmint_dask.reconcile(pandas.read_parquet('in.parquet'), keys=['item'])\n"
        "print(pandas.__version__[0], table['forecast_reconciled'].round(9).tolist())"
    )
    assert call(env / "bin/python", "-c", script, cwd=tmp_path / "first") == "3 [6.0, 6.0, 0.0]\n"


def test_from_git_with_pandas_2_and_read_only(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    # Root writes anywhere, unless it gives up the right to.
    prefix = ("setpriv", "--bounding-set=-dac_override") if os.geteuid() == 0 else ()
    if prefix and not shutil.which("setpriv"):
        pytest.skip("as root, a read-only install needs setpriv")
    env = install(tmp_path, f"git+{ROOT.as_uri()}", pandas=2)
    call("chmod", "-R", "a-w", env)
    try:
        for name, home in (("cached", tmp_path / "home"), ("uncached", env)):
            variables = OUTSIDE | {"HOME": str(home), "XDG_CACHE_HOME": str(home / ".cache")}
            reconcile(env, tmp_path / name, prefix, variables)
        assert compiled(tmp_path / "home")
        assert not compiled(env)
    finally:
        call("chmod", "-R", "u+w", env)
