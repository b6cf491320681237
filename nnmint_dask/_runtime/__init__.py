"""Runs tasks on local threads or on a Dask cluster."""
