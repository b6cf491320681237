"""How a run tells its caller where it is."""


class Progress:
    """Says nothing. The command has subclasses for terminals and for logs."""

    def update(self, stage: str, done: int, total: int) -> None:
        """Called with 0 done as a stage starts, then as each of its tasks ends."""
