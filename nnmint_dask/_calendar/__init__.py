"""Times and periods on the real calendar. Nothing here knows of series."""
