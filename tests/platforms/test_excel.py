"""Workbooks in and out."""

import sys
from datetime import UTC, date, datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from nnmint_dask import InputError, NnmintWarning, reconcile_dataset
from tests.platforms.support import FIRST, MONDAY, OLS, SECOND, answers, night, reconciled
from tests.seams import forbid, set_limits
from tests.support import read_sorted

HEADER = ["item", "ds", "forecast"]


def rows_of(base):
    return [
        HEADER,
        *([item, MONDAY, value] for item, value in zip([None, "A", "B"], base, strict=True)),
    ]


def workbook(path, change=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    book.save(path)
    return path


def test_a_sheet_is_named_unless_only_one_could_be_meant(tmp_path):
    path = workbook(tmp_path / "f.xlsx", Old=rows_of(SECOND), Plan=rows_of(FIRST), Blank=[])
    assert reconciled(path, tmp_path / "a", sheet="plan") == answers(FIRST)
    with pytest.raises(InputError, match=r"has the sheets 'Old', 'Plan'\.\nName one with `sheet`"):
        reconcile_dataset(path, tmp_path / "b", **OLS)

    def hide(book):
        book["Old"].sheet_state = "hidden"

    workbook(
        path,
        hide,
        Notes=[["Forecast"], ["By", "planning"]],
        Old=rows_of(SECOND),
        Plan=rows_of(FIRST),
    )
    assert reconciled(path, tmp_path / "b") == answers(FIRST)
    with pytest.raises(InputError, match=r"no sheet 'Plna'\. Did you mean 'Plan'"):
        reconcile_dataset(path, tmp_path / "c", sheet="Plna", **OLS)
    pq.write_table(night(FIRST), tmp_path / "f.parquet")
    with pytest.warns(NnmintWarning, match="where no workbook is read"):
        reconcile_dataset(tmp_path / "f.parquet", tmp_path / "c", sheet="Plan", **OLS)


def test_a_sheet_as_a_planner_keeps_it(tmp_path):
    """It has a title, a margin, merged labels, stores shown as 007, and numbers typed as text."""
    rows = [
        [None, "Plan for January"],
        [],
        [None, "Region", "Store", " DS ", "Forecast"],
        [None, "North", None, MONDAY, 10],
        [None, None, 7, "2027-01-04", "3.0"],
        [None, None, "=text", datetime(2027, 1, 4), 4.0],
    ]

    def dress(book):
        book.active.merge_cells("B1:E1")
        book.active.merge_cells("B4:B6")
        book.active["C5"].number_format = "000"
        book.active["C6"].data_type = "s"

    reconcile_dataset(
        workbook(tmp_path / "f.xlsx", dress, Plan=rows),
        tmp_path / "out",
        keys="region,store",
        weights="ols",
    )
    result = read_sorted(tmp_path / "out", ["store"])
    assert result[["region", "store", "ds"]].to_numpy().tolist() == [
        ["North", s, MONDAY] for s in ("", "007", "=text")
    ]
    assert result["forecast_reconciled"].tolist() == pytest.approx(answers(FIRST))


def test_a_formula_counts_with_its_stored_result(tmp_path):
    def with_formula(result):
        with xlsxwriter.Workbook(tmp_path / "f.xlsx", {"default_date_format": "dd/mm/yy"}) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows_of(FIRST)):
                sheet.write_row(number, 0, row)
            sheet.write_formula("C2", "=C3+C4+3", None, result)
        return tmp_path / "f.xlsx"

    assert reconciled(with_formula(10), tmp_path / "a") == answers(FIRST)
    with pytest.raises(InputError, match="line 2: '#DIV/0!' in column 'forecast' is not a number"):
        reconcile_dataset(with_formula("#DIV/0!"), tmp_path / "b", **OLS)
    # Of the programs that cannot calculate, one stores no result, and the other stores 0.
    for path in (workbook(tmp_path / "g.xlsx", Plan=rows_of(["=C3+C4", 3, 4])), with_formula(0)):
        with pytest.raises(InputError, match=r"cell C2 of .*: the formula has no stored result"):
            reconcile_dataset(path, tmp_path / "b", **OLS)


@pytest.mark.parametrize("decimal", [None, ","])
def test_numbers_are_read_whatever_the_decimal_mark_of_csv_files(tmp_path, decimal):
    path = workbook(tmp_path / "f.xlsx", Plan=rows_of([1.234, 1.125, 1e-7]))
    reconcile_dataset(path, tmp_path / "out", decimal=decimal, **OLS)
    assert pq.read_table(tmp_path / "out")["forecast"].to_pylist() == [1.234, 1.125, 1e-7]


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda content: b"", "is not a workbook"),
        (lambda content: b"item,ds\nA,1\n", "not a workbook, but CSV"),
        (lambda content: b"\xd0\xcf\x11\xe0" + content, "has a password, or Excel's old format"),
        (lambda content: content[: len(content) // 2], "not a workbook that can be read"),
    ],
)
def test_what_is_no_workbook_is_named(tmp_path, spoil, phrase):
    path = workbook(tmp_path / "f.xlsx", Plan=rows_of(FIRST))
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=phrase):
        reconcile_dataset(path, tmp_path / "out", **OLS)


def test_the_limits_on_a_workbook(tmp_path, monkeypatch):
    path = workbook(
        tmp_path / "f.xlsx", lambda book: book.active.cell(2, 16_384, "x"), Plan=rows_of(FIRST)
    )
    set_limits(monkeypatch, sheet_cells=20_000)
    with pytest.raises(InputError, match="spans over 20,000 cells"):
        reconcile_dataset(path, tmp_path / "out", **OLS)
    set_limits(monkeypatch, unpacked_free_bytes=0, unpacked_expansion=1)
    with pytest.raises(InputError, match="times its size"):
        reconcile_dataset(path, tmp_path / "out", **OLS)


def test_an_export_keeps_text_as_text(tmp_path):
    texts = [
        "=1+1",
        "@SUM(A1)",
        "+1",
        "007",
        "1e5",
        "#N/A",
        "https://example.com",
        "<r><t>x</t></r>",
        "a\x01b",
    ]
    items = [None, *range(len(texts) - 1)]
    others = {
        "=note": texts,
        "barcode": [4_006_381_333_931_123] * len(texts),
        "made": [datetime(2027, 1, 4, 2, tzinfo=UTC)] * len(texts),
        "old": [date(1899, 1, 1)] * len(texts),
        "open": [True] * len(texts),
    }
    forecasts = {
        "item": items,
        "ds": [MONDAY] * len(texts),
        "forecast": [None] + [-1.5] * (len(texts) - 1),
    }
    pq.write_table(pa.table(forecasts | others), tmp_path / "f.parquet")
    options = OLS | {"export": tmp_path / "out.xlsx"}
    reconcile_dataset(tmp_path / "f.parquet", tmp_path / "out", **options)

    header, *rows = openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows()
    assert [cell.value for cell in header] == [
        "item",
        "ds",
        *others,
        "forecast",
        "forecast_reconciled",
    ]
    assert [row[2].value for row in rows] == [text.replace("\x01", "_x0001_") for text in texts]
    assert {cell.data_type for cell in (*header, *(row[2] for row in rows))} == {"s"}
    assert not any(row[2].hyperlink for row in rows)
    expected = [
        "0",
        datetime(2027, 1, 4),
        "@SUM(A1)",
        "4006381333931123",
        "2027-01-04 02:00:00Z",
        "1899-01-01",
        True,
        -1.5,
        0,
    ]
    assert [cell.value for cell in rows[1]] == expected
    assert reconcile_dataset(tmp_path / "f.parquet", tmp_path / "out", **options).warnings == []

    reconcile_dataset(tmp_path / "out.xlsx", tmp_path / "again", value="forecast_reconciled", **OLS)
    assert pq.read_table(tmp_path / "again")["=note"].to_pylist() == texts


@pytest.mark.parametrize("dry_run", [False, True])
def test_too_many_rows_for_a_sheet_are_refused_before_solving(tmp_path, monkeypatch, dry_run):
    rows = 2**20  # one more than fit beneath the header
    pq.write_table(
        pa.table({"item": [None, *range(rows - 1)], "ds": [1] * rows, "forecast": [1.0] * rows}),
        tmp_path / "f.parquet",
    )
    forbid(monkeypatch, "solve_parts")
    with pytest.raises(InputError, match=r"has 1,048,576 rows, and a sheet .* holds 1,048,575"):
        reconcile_dataset(
            tmp_path / "f.parquet",
            tmp_path / "out",
            export=tmp_path / "o.xlsx",
            dry_run=dry_run,
            **OLS,
        )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("module", ["openpyxl", "xlsxwriter"])
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, module):
    path = workbook(tmp_path / "f.xlsx", Plan=rows_of(FIRST))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"nnmint-dask\[excel\]"):
        reconcile_dataset(path, tmp_path / "out", export=tmp_path / "out.xlsx", **OLS)
    assert not (tmp_path / "out").exists()
