"""Opens a data set of Parquet or CSV files. Workers first copy CSV to Parquet, once."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import CsvColumns, is_csv, read_csv, retyped
from nnmint_dask._io.footers import BATCH_ROWS, Dataset, OnBadFile, open_dataset
from nnmint_dask._io.listing import SourceFile
from nnmint_dask._options import CsvOptions, TableOptions
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import ACTUAL
from nnmint_dask._tables.layouts.id_links import LIST_COLUMNS
from nnmint_dask._warnings import collecting

_CONVERSION_MEMORY = 400 * 2**20
_NUMBER = r"^[\d.,]+$"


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
    source: SourceFile, target: str, columns: CsvColumns, options: CsvOptions, model: pa.Schema
) -> pa.Schema | InputError:
    try:
        with storage.failing_clearly("read", source.path):
            reader = retyped(open_csv(source, columns, options), model, source.path)
        with storage.creating(target) as file, pq.ParquetWriter(file, reader.schema) as writer:
            pending: list[pa.RecordBatch] = []
            for batch in reader:
                pending.append(batch)
                if sum(map(len, pending)) >= BATCH_ROWS // 2:
                    writer.write_table(pa.Table.from_batches(pending))
                    pending = []
            writer.write_table(pa.Table.from_batches(pending, reader.schema))
    except InputError as error:
        return error
    source.require_unchanged()
    return reader.schema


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
    model = _parquet_schema(root, [s for s in sources if s not in copies] if copies else [])

    def time_type(schema: pa.Schema | InputError) -> pa.DataType:
        if isinstance(schema, InputError) or columns.time not in schema.names:
            return pa.null()
        return schema.field(columns.time).type

    def copy(chosen: list[SourceFile], wanted: CsvColumns) -> dict[SourceFile, Any]:
        tasks = [
            Task(_copy_as_parquet, (s, copies[s], wanted, options, model), _CONVERSION_MEMORY)
            for s in chosen
        ]
        return dict(zip(chosen, runner.gather("reading CSV", tasks), strict=True))

    if pa.types.is_integer(time_type(model)) and options.date_format is None:
        options = replace(options, date_format="integer")
    copied = copy(list(copies), columns)
    # A file whose times are all midnight is read as dates, which leaves out its time zone.
    dated = [source for source, schema in copied.items() if pa.types.is_date(time_type(schema))]
    if dated and any(getattr(time_type(s), "tz", None) for s in (model, *copied.values())):
        copied |= copy(dated, replace(columns, timestamps=True))

    bad = {source: error for source, error in copied.items() if isinstance(error, InputError)}
    for source, error in bad.items():
        if on_bad_file is None or len(bad) == len(sources):
            raise error
        on_bad_file(source, error)
    files = [(source, copies.get(source, source.path)) for source in sources if source not in bad]
    return open_dataset(root, files, on_bad_file, labels=(*columns.text, columns.time or ""))


def _parquet_schema(root: str, sources: list[SourceFile]) -> pa.Schema:
    """Return the columns that the files store. Their faults are told when all are opened."""
    with suppress(InputError), collecting():
        dataset = open_dataset(root, [(s, s.path) for s in sources], lambda source, error: None)
        return pa.schema(f for f in dataset.shape.schema if f.name not in dataset.partitions)
    return pa.schema([])


def read_hierarchy_table(
    root: str, sources: list[SourceFile], id_column: str, options: CsvOptions
) -> pa.Table:
    """Read a whole parent, child list or S_df."""
    if not any(is_csv(source.path) for source in sources):
        dataset = open_dataset(root, [(source, source.path) for source in sources])
        reading = (dataset.shape, dataset.shape.schema.names, dataset.partitions)
        return pa.concat_tables(
            b for fragment in dataset.fragments for b in fragment.batches(*reading)
        )
    if not all(is_csv(source.path) for source in sources):
        raise InputError(f"{root} holds both Parquet and CSV files. Give the hierarchy as one.")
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
            texts = _text_columns(reader, id_column if id_column in names else names[0])
            matrix = CsvColumns(text=(id_column, *texts), other_numbers=True)
            table = open_csv(source, matrix, options).read_all()
            # pandas writes its row numbers first, under no name.
            if id_column in names[1:] and table.schema.field(0).type == pa.string():
                table = table.remove_column(0)
            elif id_column not in names and set(table[0].to_pylist()) <= {"0", "1", "0.0", "1.0"}:
                raise InputError(
                    f"The hierarchy {source.path} has no column of ids. Add one, '{id_column}'."
                )
        else:
            table = reader.read_all()  # neither kind: its names are enough for the message
    source.require_unchanged()
    return table


def _text_columns(matrix: pa.RecordBatchReader, labels: str) -> list[str]:
    """Return an S_df's column of ids, and those that no id names and that hold no number."""
    ids: set[str] = set()
    texts = matrix.schema.names
    for batch in matrix:
        ids.update(batch[labels].to_pylist())
        texts = [
            name
            for name in texts
            if name not in ids and not pc.match_substring_regex(batch[name], _NUMBER).true_count
        ]
    return list(dict.fromkeys([labels, *texts]))
