"""`nnmint compile`."""

import sys
import tempfile
from contextlib import chdir

import click

from nnmint_dask._errors import NnmintError


@click.command()
def compile() -> None:
    """Compile every kernel now, so that no run has to.

    Run it once after installing, or while building an image. It takes a minute or two. Kernels are
    kept in NUMBA_CACHE_DIR if that is set, and serve processors of this machine's kind.
    """
    from nnmint_dask._cli.workloads import workloads
    from nnmint_dask._jit import cache_root

    if (root := cache_root()) is None:
        raise NnmintError(
            "There is nowhere to keep the kernels.\nSet NUMBA_CACHE_DIR to a folder that you can "
            "write."
        )
    bar = click.progressbar(workloads(), label="Compiling kernels", show_eta=False, file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder, chdir(folder), bar as steps:
        for step in steps:
            step()
    click.echo(f"The kernels are ready, in {root}.")
