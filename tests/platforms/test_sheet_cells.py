"""A workbook's cells keep their types, and what a planner's edits leave behind is noticed."""

import re
import zipfile
from datetime import date, datetime

import openpyxl
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from nnmint_dask import InputError, reconcile_dataset
from tests.platforms.support import FIRST, MONDAY, OLS, SECOND, answers, night, reconciled
from tests.platforms.test_excel import HEADER, rows_of, workbook
from tests.seams import set_limits
from tests.support import nnmint

pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")


def run(path, **options):
    """Return the result, and the example of each warning by its code."""
    output = path.parent / "out"
    report = reconcile_dataset(path, output, overwrite=True, **OLS | options)
    return pq.read_table(output), {w["code"]: w["example"] for w in report.warnings}


def with_column(rows, name, values):
    return [[*row, value] for row, value in zip(rows, [name, *values], strict=True)]


def formatted(**codes):
    def change(book):
        for cell, code in codes.items():
            book.active[cell].number_format = code

    return change


def rewritten(path, edit):
    with zipfile.ZipFile(path) as book:
        members = {name: book.read(name).decode() for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, text in edit(members).items():
            book.writestr(name, text)
    return path


@pytest.mark.parametrize(
    ("cells", "decimal", "numbers"),
    [
        ([5, 1.125, "3,5"], None, [5, 1.125, 3.5]),
        ([5.5, 4.25, "1,250"], ",", [5.5, 4.25, 1.25]),
        ([5.5, 4.25, "1,250"], ".", [5.5, 4.25, 1250]),
        ([1.125, "1.250", "2,5"], None, [1.125, 1250, 2.5]),
    ],
)
def test_only_text_is_parsed(tmp_path, cells, decimal, numbers):
    result, _ = run(workbook(tmp_path / "f.xlsx", Plan=rows_of(cells)), decimal=decimal)
    assert result["forecast"].to_pylist() == numbers


@pytest.mark.parametrize("text", ["1,250", "1.250"])
def test_number_cells_do_not_settle_the_decimal_mark_of_text(tmp_path, text):
    with pytest.raises(InputError, match=f"line 4: '{text}' in column 'forecast' could be"):
        run(workbook(tmp_path / "f.xlsx", Plan=rows_of([5.5, 4.25, text])))


def test_a_long_sheet_is_read_in_blocks(tmp_path, monkeypatch):
    later = [[item, date(2027, 1, 5), value] for item, _, value in rows_of(["2,0", 8, 0])[1:]]
    later[-1] += [None, None, "see\nbelow"]
    rows = [["Plan"], [], *rows_of(FIRST), [], HEADER, *later]
    set_limits(monkeypatch, sheet_block_cells=12)
    path = workbook(tmp_path / "f.xlsx", Plan=rows)
    assert reconciled(path, tmp_path / "out") == answers(FIRST, SECOND)
    assert pq.read_table(tmp_path / "out")["column_6"].to_pylist() == [*[None] * 5, "see\nbelow"]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('<c r="D3" t="str"><f>1+1</f></c>', "cell D3 of"),
        ('<c t="str"><f>1+1</f></c>', "a cell of"),
        ('<c r="D3" t="str"><f>""</f><v></v></c>', None),
    ],
)
def test_a_formula_of_text_needs_a_result_even_if_empty(tmp_path, cell, message):
    path = workbook(tmp_path / "f.xlsx", Plan=with_column(rows_of(FIRST), "cap", [None, 2, None]))
    rewritten(path, lambda all: {n: re.sub('<c r="D3".*?</c>', cell, t) for n, t in all.items()})
    if message:
        with pytest.raises(InputError, match=f"{message} 'Plan': the formula has no stored result"):
            run(path, upper="cap")
    else:
        assert reconciled(path, tmp_path / "out", upper="cap") == answers(FIRST)


def test_in_manual_mode_only_a_spreadsheet_programs_zero_is_a_result(tmp_path):
    path = tmp_path / "f.xlsx"
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode("manual")
        sheet = book.add_worksheet()
        for number, row in enumerate(rows_of([2, 8, "=C2-2"])):
            sheet.write_row(number, 0, row)
        sheet.write_column("B2", [1, 1, 1])
    with pytest.raises(InputError, match=r"cell C4 of .*: the formula has no stored result"):
        run(path)
    rewritten(path, lambda members: members | {"xl/calcChain.xml": "<calcChain/>"})
    assert reconciled(path, tmp_path / "out") == answers(SECOND)


@pytest.mark.parametrize(
    ("codes", "is_doubtful"),
    [
        ({"C4": "0%"}, True),
        ({"C4": '0.0"%"'}, False),
        ({"C2": "0%", "C3": "0%", "C4": "0.0%"}, False),
    ],
)
def test_a_percentage_among_plain_numbers(tmp_path, codes, is_doubtful):
    path = workbook(tmp_path / "f.xlsx", formatted(**codes), Plan=rows_of([10, 3, 0.1]))
    result, warned = run(path)
    assert result["forecast"].to_pylist() == [10, 3, 0.1]
    assert warned == (
        {"percent-cell": f"0.1 in 'forecast' of {path}, line 4"} if is_doubtful else {}
    )


@pytest.mark.parametrize("place", [0, 1])
def test_an_error_is_no_key_and_no_time(tmp_path, place):
    rows = rows_of(FIRST)
    rows[3][place] = "#REF!"
    with pytest.raises(InputError, match=f"line 4: '#REF!' in column '{HEADER[place]}' is a form"):
        run(workbook(tmp_path / "f.xlsx", Plan=rows))


def test_inspect_only_doubts_an_error_in_what_may_be_a_key(tmp_path):
    path = workbook(tmp_path / "f.xlsx", Plan=with_column(rows_of(FIRST), "note", ["#N/A"] * 3))
    shown = nnmint("inspect", path)
    assert shown.exit_code == 0
    assert "'#N/A' in column 'note'" in shown.stdout


def test_an_error_that_was_saved_as_text_is_doubted(tmp_path):
    path = tmp_path / "f.csv"
    path.write_text("item,ds,forecast,note\n,1,10,#N/A\n#1,1,3,\n#REF!,1,4,\n")
    assert run(path)[1] == {"error-value": f"'#REF!' in column 'item' of {path}"}


def test_dates_of_which_a_spreadsheet_converted_only_some(tmp_path):
    rows = [*rows_of(FIRST), *([item, "05/02/2027", n] for item, _, n in rows_of(SECOND)[1:])]
    result, warned = run(workbook(tmp_path / "f.xlsx", Plan=rows), date_format="%d/%m/%Y")
    assert result["ds"].unique().to_pylist() == [MONDAY, date(2027, 2, 5)]
    assert list(warned) == ["swapped-dates"]
    wide = [["item", date(2027, 4, 1), "18/01/2027"], [None, 2, 2], ["A", 2, 2]]
    assert list(run(workbook(tmp_path / "g.xlsx", Plan=wide))[1]) == ["swapped-dates"]


def test_other_columns_keep_their_types_up_to_the_export(tmp_path):
    others = {
        "price": [None, 2.5, 3],
        "stock": [1, None, 3],
        "launch": [datetime(2026, 5, 1), None, datetime(2026, 6, 1)],
        "seen": [datetime(2026, 5, 1), datetime(2026, 5, 1, 9, 30), None],
        "open": [True, False, None],
        "code": ["007", "8", None],
    }
    rows = with_column(rows_of(FIRST), "shelf", [7, 8, 9])
    for name, values in (others | {"note": [1.5, "#N/A", None]}).items():
        rows = with_column(rows, name, values)
    result, warned = run(
        workbook(tmp_path / "f.xlsx", formatted(D2="000"), Plan=rows), export=tmp_path / "o.xlsx"
    )
    kinds = [str(result[name].type) for name in others]
    assert kinds == ["double", "int64", "date32[day]", "timestamp[us]", "bool", "string"]
    assert not warned
    assert not any(field.metadata for field in result.schema)
    columns = openpyxl.load_workbook(tmp_path / "o.xlsx").active.iter_cols(values_only=True)
    exported = {name: values for name, *values in columns}
    expected = others | {"shelf": ["007", "8", "9"], "note": ["1.5", "#N/A", None]}
    assert {name: exported[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("ending", "other", "prices"),
    [
        ("xlsx", "ask", ["2.5", "ask"]),
        ("xlsx", 3, [2.5, 3]),
        ("csv", 3, ["2.5", "3"]),
        ("parquet", "ask", ["2.5", "ask"]),
        ("parquet", 3.5, [2.5, 3.5]),
    ],
)
def test_a_column_is_text_if_the_files_disagree(tmp_path, ending, other, prices):
    (folder := tmp_path / "in").mkdir()
    workbook(folder / "a.xlsx", Plan=with_column(rows_of(FIRST), "price", [2.5] * 3))
    write = {"xlsx": "to_excel", "csv": "to_csv", "parquet": "to_parquet"}[ending]
    getattr(night(SECOND, 1, price=other).to_pandas(), write)(folder / f"b.{ending}", index=False)
    report = reconcile_dataset(sorted(folder.iterdir()), tmp_path / "out", **OLS)
    assert pq.read_table(report.output).sort_by("ds")["price"].to_pylist()[2:4] == prices


@pytest.mark.parametrize("ending", ["xlsx", "csv"])
def test_an_export_can_be_edited_and_read_again(tmp_path, ending):
    path = tmp_path / f"plan.{ending}"
    pq.write_table(night(FIRST), tmp_path / "f.parquet")
    run(tmp_path / "f.parquet", export=path, whole_units=True)
    if ending == "csv":
        path.write_bytes(path.read_bytes().replace(b",10,", b",13,"))
    else:
        book = openpyxl.load_workbook(path)
        book.active["C2"] = 13
        book.save(path)
    result, warned = run(path)
    assert result.column_names == [*HEADER, "forecast_reconciled"]
    assert result["forecast_reconciled"].to_pylist() == pytest.approx([11, 5, 6])
    assert list(warned) == ["earlier-results"]
    with pytest.raises(InputError, match="An earlier run's results are replaced"):
        run(path, strict=True)


def test_a_column_of_the_users_own_is_not_taken_for_a_result(tmp_path):
    path = tmp_path / "f.csv"
    path.write_text("item,ds,forecast_units,forecast,forecast_reconciled\n,1,kg,2,1\nA,1,kg,2,1\n")
    assert run(path)[0]["forecast_units"].to_pylist() == ["kg", "kg"]


def test_an_export_may_pass_the_limit_of_a_plain_zip_file(tmp_path, monkeypatch):
    pq.write_table(night(FIRST), tmp_path / "f.parquet")
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 500)
    run(tmp_path / "f.parquet", export=tmp_path / "o.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "o.xlsx").active
    assert [cell.value for cell in sheet["D"][1:]] == pytest.approx(answers(FIRST))
