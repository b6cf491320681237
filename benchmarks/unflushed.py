"""The command with `fsync` doing nothing, to show what flushing costs. Only for threads."""

from unittest import mock

from nnmint_dask._cli.process import run

if __name__ == "__main__":
    with mock.patch("os.fsync") as fsync:
        try:
            run()
        finally:
            if not fsync.called:
                raise SystemExit("The run never called os.fsync, so there is nothing to compare.")
