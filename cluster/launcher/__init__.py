"""What `tls_cluster.py` and `slurm.py` are built from."""

import sys

# Dask's HTTP servers have no authentication and cannot be switched off, so no option exposes them.
PRIVATE_HTTP = "127.0.0.1:0"


class ClusterError(Exception):
    """A failure that is reported without a traceback."""


def say(message: str) -> None:
    print(message, file=sys.stderr)
