"""Libraries that only some users need are extras, and are imported on first use."""

from collections.abc import Iterator
from contextlib import contextmanager

from nnmint_dask._errors import InputError


@contextmanager
def needing(extra: str, what: str) -> Iterator[None]:
    """Turn a failed import into the remedy. `what` starts a sentence, such as 'A Delta table'."""
    try:
        yield
    except ImportError as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"{what} needs this package's {extra} extra ({cause}).\n"
            f'Install it here and on every worker: pip install "nnmint-dask[{extra}]".'
        ) from None
