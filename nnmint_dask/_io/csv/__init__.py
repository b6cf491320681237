"""CSV files, as spreadsheets and databases write and open them."""

from nnmint_dask._io.csv.columns import CsvColumns
from nnmint_dask._io.csv.export import write_csv
from nnmint_dask._io.csv.reading import is_csv, preview_csv, read_csv
from nnmint_dask._io.csv.retyping import retyped

__all__ = ["CsvColumns", "is_csv", "preview_csv", "read_csv", "retyped", "write_csv"]
