"""Plans tasks from file metadata, runs them on Dask, and publishes the result."""
