"""Opens a data set of Parquet or CSV files. Workers first copy CSV to Parquet, once."""

import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._options import CsvOptions, TableOptions
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.dataset import BATCH_ROWS, Dataset, OnBadFile, open_dataset
from nnmint_dask._pipeline.runner import Runner, Task
from nnmint_dask._pipeline.sources import SourceFile
from nnmint_dask._tables.columns import ACTUAL
from nnmint_dask._tables.csv import CsvColumns, is_csv, read_csv
from nnmint_dask._tables.from_ids import LIST_COLUMNS

_CONVERSION_MEMORY = 400 * 2**20


def csv_columns(options: TableOptions) -> CsvColumns:
    """Return the columns that forecasts, residuals or actuals may have."""
    others = ("residual", ACTUAL, *(f"{value}_residual" for value in options.value))
    named = set(options.columns)
    return CsvColumns(
        text=(*options.series_columns, *options.group),
        time=options.time,
        numbers=(*options.value, *(name for name in others if name not in named)),
        switches=(options.fixed,) if options.fixed else (),
    )


def open_csv(source: SourceFile, columns: CsvColumns, options: CsvOptions) -> pa.RecordBatchReader:
    return read_csv(lambda: storage.open_file(source.path), source.path, columns, options)


def _copy_as_parquet(
    source: SourceFile, target: str, columns: CsvColumns, options: CsvOptions
) -> InputError | None:
    try:
        with storage.failing_clearly("read", source.path):
            reader = open_csv(source, columns, options)
    except InputError as error:
        return error
    with storage.creating(target) as file, pq.ParquetWriter(file, reader.schema) as writer:
        pending: list[pa.RecordBatch] = []
        for batch in reader:
            pending.append(batch)
            if sum(map(len, pending)) >= BATCH_ROWS // 2:
                writer.write_table(pa.Table.from_batches(pending))
                pending = []
        writer.write_table(pa.Table.from_batches(pending, reader.schema))
    source.require_unchanged()
    return None


def load_dataset(
    root: str,
    sources: list[SourceFile],
    columns: CsvColumns,
    options: CsvOptions,
    runner: Runner,
    scratch: str,
    on_bad_file: OnBadFile | None = None,
) -> Dataset:
    copies = {s: f"{scratch}/csv-{k}" for k, s in enumerate(sources) if is_csv(s.path)}
    tasks = [
        Task(_copy_as_parquet, (source, target, columns, options), _CONVERSION_MEMORY)
        for source, target in copies.items()
    ]
    errors = zip(copies, runner.gather("reading CSV", tasks), strict=True)
    bad = {source: error for source, error in errors if error}
    for source, error in bad.items():
        if on_bad_file is None or len(bad) == len(sources):
            raise error
        on_bad_file(source, error)
    files = [(source, copies.get(source, source.path)) for source in sources if source not in bad]
    return open_dataset(root, files, on_bad_file)


def read_hierarchy_table(
    root: str, sources: list[SourceFile], id_column: str, options: CsvOptions
) -> pa.Table:
    """Read a whole parent, child list or S_df."""
    if not all(is_csv(source.path) for source in sources):
        dataset = open_dataset(root, [(source, source.path) for source in sources])
        reading = (dataset.shape, dataset.shape.schema.names, dataset.partitions)
        return pa.concat_tables(b for piece in dataset.pieces for b in piece.batches(*reading))
    tables = [_read_hierarchy_csv(source, id_column, options) for source in sources]
    if any(set(table.schema) != set(tables[0].schema) for table in tables):
        raise InputError(f"The files in {root} differ in their columns. Give the hierarchy as one.")
    return pa.concat_tables(table.select(tables[0].column_names) for table in tables)


def _read_hierarchy_csv(source: SourceFile, id_column: str, options: CsvOptions) -> pa.Table:
    with storage.failing_clearly("read", source.path):
        reader = open_csv(source, CsvColumns(text=(*LIST_COLUMNS, id_column)), options)
        names = reader.schema.names
        if set(LIST_COLUMNS) <= set(names):
            table = reader.read_all().select(LIST_COLUMNS)
        elif set(LIST_COLUMNS).isdisjoint(names) and (id_column in names or len(names) > 2):
            matrix = CsvColumns(text=(id_column,), other_numbers=True)
            table = open_csv(source, matrix, options).read_all()
            # pandas writes its row numbers first, under no name.
            if id_column in names[1:] and table.schema.field(0).type == pa.string():
                table = table.remove_column(0)
        else:
            table = reader.read_all()  # neither kind: its names are enough for the message
    source.require_unchanged()
    return table
