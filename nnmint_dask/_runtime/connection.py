"""Connects to a `distributed` cluster: one that is running, or local processes started here."""

import asyncio
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client, LocalCluster, Security

from nnmint_dask._errors import NnmintError
from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime.cores import machine_cores
from nnmint_dask._runtime.memory import machine_memory
from nnmint_dask._spelling import spell


@contextmanager
def connected(options: ClusterOptions) -> Iterator[Client]:
    """Yield a client of `options.scheduler`. One that the user gave is left open."""
    with ExitStack() as stack:
        where, security = options.scheduler, None
        if where == "processes":
            # The environment may demand TLS for another cluster, with a client's key only.
            security = Security(require_encryption=False)
            where = stack.enter_context(_local_processes(options, security)).scheduler_address
        if isinstance(where, str):
            try:
                where = _QuietClient(
                    where, timeout=options.timeout, security=security, set_as_default=False
                )
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                cause = error.__cause__ or error
                raise NnmintError(
                    f"Cannot reach the scheduler at {options.scheduler} within "
                    f"{options.timeout:g} seconds ({str(cause).rstrip('.')}).\nCheck the address "
                    "and, for tls://, the client's certificate in Dask's configuration."
                ) from None
            stack.callback(where.close_quietly)
        yield where


@contextmanager
def _local_processes(options: ClusterOptions, security: Security) -> Iterator[LocalCluster]:
    environment = dict(os.environ)  # nannies set variables in their parent
    try:
        cluster = LocalCluster(
            n_workers=options.workers or machine_cores(),
            threads_per_worker=1,
            memory_limit=options.memory_limit or machine_memory() // machine_cores(),
            # Even a disabled dashboard leaves an HTTP server, by default on every interface.
            host="127.0.0.1",
            protocol="tcp://",
            security=security,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        cause = str(error.__cause__ or error).strip().rstrip(".")
        raise NnmintError(
            f"Worker processes could not be started ({cause}).\n"
            f"Use {spell('scheduler', 'threads')} or, if a script makes this call, put it under "
            '`if __name__ == "__main__":`.'
        ) from None
    try:
        with cluster:
            yield cluster
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)


class _QuietClient(Client):
    """A client that ends promptly and quietly when it has no scheduler."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except BaseException:
            self.status = "closed"  # or its finaliser waits for a loop that has stopped
            raise

    def close_quietly(self) -> None:
        """Closing cancels the attempt to reconnect, which Dask would log with a traceback."""

        def is_news(record: logging.LogRecord) -> bool:
            return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)

        log = logging.getLogger("distributed.client")
        log.addFilter(is_news)
        try:
            self.close()
        finally:
            log.removeFilter(is_news)
