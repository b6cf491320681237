"""CSV files, as spreadsheets and databases write and open them."""

from nnmint_dask._io.csv.dialect import KnownColumns
from nnmint_dask._io.csv.export import write_csv
from nnmint_dask._io.csv.reading import Header, find_header, preview_csv, read_csv

__all__ = ["Header", "KnownColumns", "find_header", "preview_csv", "read_csv", "write_csv"]
