"""How a run tells its caller where it is, and what it waits for."""

import logging

QUIET_SECONDS = 30.0  # a wait that lasts longer is logged

log = logging.getLogger("nnmint_dask.progress")


class Progress:
    """Shows nothing. The command has subclasses for terminals and for logs."""

    prefix = ""  # names the job in the log

    def update(self, stage: str, done: int, total: int) -> None:
        """Called with 0 done as a stage starts, then as each of its tasks ends."""
