"""Files and folders: which are read, of what kind they are, and how they become Parquet."""
