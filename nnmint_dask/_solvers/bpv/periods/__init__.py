"""BPV over series and time, for problems that are too large to treat as any other graph."""
