"""CSV files through `nnmint reconcile`."""

import csv

import pytest
from numpy.testing import assert_allclose

from tests.support import nnmint, read_sorted


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def day(date, total=10):
    return f"item,ds,forecast\n,{date},{total}\n007,{date},3\nNA,{date},4\n"


def test_keys_stay_text_and_the_export_runs_no_formula(tmp_path):
    rows = [",2027-01-04,15", *(f"{key},2027-01-04,2.5" for key in ("007", "7", "NA", "=1+1"))]
    write(tmp_path, {"in.csv": "\n".join(["item,ds,forecast", *rows])})
    export = ("--export", tmp_path / "out.csv", "--weights", "ols")
    result = nnmint("reconcile", tmp_path / "in.csv", tmp_path / "out", "--keys", "item", *export)
    assert result.exit_code == 0, result.output
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        found = {row["item"]: float(row["forecast_reconciled"]) for row in csv.DictReader(file)}
    assert found == pytest.approx({"": 14, "007": 3.5, "7": 3.5, "NA": 3.5, "'=1+1": 3.5})


def test_the_summary_names_a_code_page(tmp_path):
    (tmp_path / "in.csv").write_text(day("2027-01-04").replace("NA", "Köln"), encoding="cp1252")
    result = nnmint(
        "reconcile", tmp_path / "in.csv", tmp_path / "out", "--keys", "item", "--strict"
    )
    assert result.exit_code == 0, result.output
    assert "is read as cp1252: 'Köln' in" in result.output
    assert "Köln" in set(read_sorted(tmp_path / "out", ["item"])["item"])


def test_strict_refuses_letters_that_depend_on_the_code_page(tmp_path):
    (tmp_path / "in.csv").write_text(day("2027-01-04").replace("NA", "Plzeň"), encoding="cp1250")
    command = ("reconcile", tmp_path / "in.csv", tmp_path / "out", "--keys", "item", "--strict")
    assert "may be the wrong ones: 'Plzeò' in" in nnmint(*command).stderr
    assert nnmint(*command, "--encoding", "cp1250").exit_code == 0


@pytest.mark.parametrize(
    "files",
    [
        {"a.csv": day("2027-01-04"), "b.tsv": day("5 Jan 2027").replace(",", "\t")},
        {f"ds=2027-01-0{k}/a.csv": "Item;Forecast\n;10\n007;3\nNA;4,0\n" for k in (4, 5)},
        {"a.csv": day("2027-01-04"), "b.csv": day("2027-01-05"), "c.csv": "item,ds,forecast\n"},
    ],
)
def test_a_folder_of_files(files, tmp_path):
    write(tmp_path / "in", files)
    flags = ("--keys", "item", "--weights", "ols")
    result = nnmint("reconcile", tmp_path / "in", tmp_path / "out", *flags)
    assert result.exit_code == 0, result.output
    out = read_sorted(tmp_path / "out", ["item", "ds"])
    assert list(out["item"]) == ["", "", "007", "007", "NA", "NA"]
    assert_allclose(out["forecast_reconciled"], [9, 9, 4, 4, 5, 5])


@pytest.mark.parametrize(
    "files",
    [
        {"a.csv": "Parent;Child\n0;007\n", "b.csv": "child,parent,note\nNA,0,Namibia\n"},
        {"s.csv": "unique_id,007,NA\n0,1,1\n007,1,0\nNA,0,1\n"},
        {"s.csv": ",007,NA\n0,1.0,1.0\n007,1.0,0.0\nNA,0.0,1.0\n"},
        {"s.csv": "series,007,NA\n0,1,1\n007,1,0\nNA,0,1\n"},
        {"s.csv": ",unique_id,007,NA\n0,0,1,1\n1,007,1,0\n2,NA,0,1\n"},
    ],
    ids=["list in two files", "S_df", "S_df by index", "another id", "numbered rows"],
)
def test_hierarchies(files, tmp_path):
    write(tmp_path / "h", files)
    write(
        tmp_path, {"in.csv": day("2027-01-04").replace("item", "unique_id").replace("\n,", "\n0,")}
    )
    flags = ("--hierarchy", tmp_path / "h", "--weights", "ols")
    result = nnmint("reconcile", tmp_path / "in.csv", tmp_path / "out", *flags)
    assert result.exit_code == 0, result.output
    assert_allclose(read_sorted(tmp_path / "out", ["unique_id"])["forecast_reconciled"], [9, 4, 5])


def test_a_bad_cell_is_named_with_its_file_and_line(tmp_path):
    write(tmp_path / "in", {"a.csv": day("2027-01-04"), "b.csv": day("2027-01-05", "#DIV/0!")})
    result = nnmint("reconcile", tmp_path / "in", tmp_path / "out", "--keys", "item")
    assert result.exit_code == 1
    assert "b.csv, line 2: '#DIV/0!' in column 'forecast'" in result.output


def test_an_s_df_without_its_ids_is_refused_for_that(tmp_path):
    write(tmp_path, {"in.csv": day("2027-01-04"), "s.csv": "A,B,C\n1,1,1\n1,0,0\n0,1,0\n0,0,1\n"})
    flags = ("--hierarchy", tmp_path / "s.csv", "--id", "item")
    result = nnmint("reconcile", tmp_path / "in.csv", tmp_path / "out", *flags)
    assert result.exit_code == 1
    assert "has no column of ids" in result.output
