"""Jobs on tables in memory and on Dask tables, which are neither planned nor published."""
