"""Several inputs, patterns, a file for each level, and archives."""

import bz2
import io
import json
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nnmint_dask import InputError, reconcile_dataset
from tests.platforms.support import FIRST, FLAGS, OLS, SECOND, THIRD, answers, night, reconciled
from tests.seams import set_limits
from tests.support import nnmint

CSV = b"item,ds,forecast\n,2027-01-04,10\nA,2027-01-04,3\nB,2027-01-04,4\n"


def put(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows.to_pandas().to_csv(path, index=False) if path.suffix == ".csv" else pq.write_table(
        rows, path
    )
    return path


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


PACKERS = {
    "zip": lambda text: zipped(**{"plan/f.csv": text, "__MACOSX/._f.csv": b"\0", "README": b"Hi"}),
    "bz2": bz2.compress,
    "zst": lambda text: pa.compress(text, "zstd", asbytes=True),
}


def test_several_inputs_are_one_and_a_file_counts_once(tmp_path):
    paths = [
        put(tmp_path / "a/f.parquet", night(FIRST)),
        put(tmp_path / "b/f.csv", night(SECOND, 1)),
    ]
    done = nnmint("reconcile", *paths, tmp_path / "b", tmp_path / "out", *FLAGS)
    assert done.exit_code == 0, done.output
    manifest = json.loads((tmp_path / "out/_manifest.json").read_text())
    assert [manifest["input"], *manifest["other_inputs"]] == [*map(str, paths), str(tmp_path / "b")]
    assert reconcile_dataset(paths[::-1], tmp_path / "out", **OLS).status == "unchanged"
    assert reconciled(paths, tmp_path / "out") == answers(FIRST, SECOND)


def test_a_forgotten_output_overwrites_no_input(tmp_path):
    paths = [put(tmp_path / f"{day}.csv", night(FIRST, day)) for day in range(3)]
    assert "is a file" in nnmint("reconcile", *paths, *FLAGS, "--overwrite").stderr


@pytest.mark.parametrize(
    "pattern", ["in/country=*/f*.parquet", "in/**/f?.parquet", "in/country=[DF]?/f1.*"]
)
def test_a_pattern_picks_files_and_their_folders_give_columns(tmp_path, pattern):
    for country, base in (("DE", FIRST), ("FR", SECOND)):
        put(tmp_path / f"in/country={country}/f1.parquet", night(base))
        put(tmp_path / f"in/country={country}/old.parquet", night(THIRD))
    result = reconciled(tmp_path / pattern, tmp_path / "out", ["country"], group="country")
    assert result == answers(FIRST, SECOND)


@pytest.mark.thorough
@pytest.mark.parametrize("pattern", ["**/f.csv", "count**=[DF]?/**/f**.csv/**"])
def test_a_pattern_in_a_bucket(tmp_path, cloud, pattern):
    for name in ("in/country=DE/f.csv", "in/country=FR/deep/f.csv", "in/country=FR/old.csv"):
        cloud.pipe_file(f"{cloud.root}/{name}", CSV)
    result = reconciled(
        f"{cloud.root}/in/{pattern}", tmp_path / "out", ["country"], group="country"
    )
    assert result == answers(FIRST, FIRST)


def test_a_pattern_may_lie_beside_the_output_but_not_match_it(tmp_path):
    put(tmp_path / "plan [final].csv", night(FIRST))
    for number, source in enumerate(["*.csv", "plan [final].csv"]):
        assert reconciled(tmp_path / source, tmp_path / f"out{number}") == answers(FIRST)
    for source, options in (("*", {}), ("**/*.csv", {}), ("*.csv", {"export": tmp_path / "e.csv"})):
        with pytest.raises(InputError, match="overlaps the input"):
            reconcile_dataset(tmp_path / source, tmp_path / "new", **OLS | options)
    with pytest.raises(InputError, match=r"No file matches .*\*\.tsv"):
        reconcile_dataset(tmp_path / "*.tsv", tmp_path / "new", **OLS)


@pytest.mark.parametrize("endings", [("csv", "csv"), ("parquet", "parquet"), ("csv", "parquet")])
def test_the_file_of_a_level_has_only_its_own_keys(tmp_path, endings):
    put(tmp_path / f"in/a_total.{endings[0]}", night(FIRST)[:1].drop_columns("item"))
    put(tmp_path / f"in/items.{endings[1]}", night(FIRST)[1:])
    assert reconciled(tmp_path / "in", tmp_path / "out") == answers(FIRST)
    assert pq.read_table(tmp_path / "out").column_names[:2] == ["item", "ds"]
    shown = nnmint("inspect", tmp_path / "in", "--keys", "item")
    assert "No faults found" in shown.stdout, shown.output


def test_a_key_may_be_the_partition_of_one_level(tmp_path):
    put(tmp_path / "total.parquet", night(FIRST)[:1].drop_columns("item"))
    pq.write_to_dataset(night(FIRST)[1:], tmp_path / "items", partition_cols=["item"])
    assert reconciled(
        [tmp_path / "total.parquet", tmp_path / "items"], tmp_path / "out"
    ) == answers(FIRST)


def test_a_misspelt_key_is_not_taken_for_a_sum(tmp_path):
    put(tmp_path / "in/a.parquet", night(FIRST))
    put(tmp_path / "in/b.parquet", night(SECOND, 1).rename_columns({"item": "items"}))
    with pytest.raises(InputError, match="adds the column 'items'"):
        reconcile_dataset(tmp_path / "in", tmp_path / "out", **OLS)


@pytest.mark.parametrize("name", ["f.csv.{}", "f.{}"])
@pytest.mark.parametrize("ending", PACKERS)
def test_an_archive_is_read_alone_and_in_a_folder(tmp_path, ending, name):
    (tmp_path / "in").mkdir()
    (path := tmp_path / "in" / name.format(ending)).write_bytes(PACKERS[ending](CSV))
    for number, source in enumerate([path, path.parent]):
        assert reconciled(source, tmp_path / f"out{number}") == answers(FIRST)


@pytest.mark.thorough
@pytest.mark.parametrize("ending", PACKERS)
def test_an_archive_that_is_cut_short_or_expands_too_far(tmp_path, ending, monkeypatch):
    path, content = tmp_path / f"f.{ending}", PACKERS[ending](CSV + b"\n" * 2**22)
    path.write_bytes(content[:-9])
    with pytest.raises(InputError, match="cut short or damaged"):
        reconcile_dataset(path, tmp_path / "out", **OLS)
    path.write_bytes(content)
    set_limits(monkeypatch, unpacked_free_bytes=2**16)
    with pytest.raises(InputError, match="over 500 times its size"):
        reconcile_dataset(path, tmp_path / "out", **OLS)


def test_a_zip_file_of_several_tables_is_refused(tmp_path):
    (tmp_path / "f.zip").write_bytes(zipped(**{"a.csv": CSV, "b.csv": CSV}))
    with pytest.raises(InputError, match=r"holds 2 \('a.csv', 'b.csv'\)"):
        reconcile_dataset(tmp_path / "f.zip", tmp_path / "out", **OLS)
