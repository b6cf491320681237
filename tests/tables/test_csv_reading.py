"""Every spelling of a CSV file gives the clean file's table, or a message that names the cause."""

import codecs
import csv
import gzip
import io
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnmint_dask import InputError, NnmintWarning, reconcile_dataset
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.copies import CsvText
from nnmint_dask._options import ReadOptions
from tests.seams import set_limits
from tests.support import triple

pytestmark = pytest.mark.filterwarnings("ignore:A file is not UTF-8, and is read as cp1252")

FORECASTS = KnownColumns(text=("region", "store"), time="ds", numbers=("forecast",))
CLEAN = """\
region,store,ds,forecast
,,2027-01-04,1980.25
Zürich,007,2027-01-04,-3.5
NA,7,2027-02-15,
"""
EXPECTED = pa.table(
    {
        "region": [None, "Zürich", "NA"],
        "store": [None, "007", "7"],
        "ds": [date(2027, 1, 4), date(2027, 1, 4), date(2027, 2, 15)],
        "forecast": [1980.25, -3.5, None],
    }
)
HEADER, BODY = CLEAN.split("\n", 1)

TEXT_VARIANTS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "spaces": CLEAN.replace(",", " , "),
    "space before a quote": CLEAN.replace(",007", ', "007"'),
    "title": "Forecast,,,\n,,,\n" + CLEAN,
    "title with a comma": "Plan, first draft\n\n" + CLEAN.replace(",", ";"),
    "comments": "# Exported: 2026-12-01\n# Source: planning\n" + CLEAN,
    "group names": "Keys,,Time,Values\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n,\n"),
    "trailing empty columns": CLEAN.replace("\n", ",,\n"),
    "rows end in a delimiter": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "header ends in a delimiter": HEADER + ",\n" + BODY,
    "database shell": f"{HEADER}\n------,-----,--,--------\n{BODY}\n(3 rows affected)\n",
    "joined files": CLEAN.replace("NA,", f"\ufeff{HEADER}\nNA,"),
}
BYTE_VARIANTS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
}
VARIANTS = {name: text.encode() for name, text in TEXT_VARIANTS.items()} | BYTE_VARIANTS


def reader(content, columns=FORECASTS, **options):
    raw = content.encode() if isinstance(content, str) else content
    return CsvText(lambda: io.BytesIO(raw), "plan.csv", ReadOptions(**options)).read(columns)


def read(content, columns=FORECASTS, **options):
    return reader(content, columns, **options).read_all()


def refusal(content, columns=FORECASTS, **options):
    with pytest.raises(InputError) as raised:
        reader(content, columns, **options)
    return str(raised.value)


def column_file(column, *values, delimiter=";"):
    return f"store{delimiter}{column}\n" + "".join(f'a{delimiter}"{value}"\n' for value in values)


@pytest.fixture(params=[1, 2**20], ids=["a block per line", "one block"])
def any_block_size(request, monkeypatch):
    set_limits(monkeypatch, csv_block_characters=request.param)


@pytest.mark.parametrize("name", ["a.csv", "a.TSV", "a.txt.gz", "a.b.Tab.GZ"])
def test_csv_names(tmp_path, name):
    triple([3, 1, 2]).to_csv(tmp_path / name, index=False)
    assert reconcile_dataset(tmp_path / name, tmp_path / "out", keys="item", dry_run=True).rows == 3


@pytest.mark.parametrize("name", ["a.parquet", "a.gz", "csv", "a.csv/part.parquet"])
def test_other_names(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    triple([3, 1, 2]).to_parquet(tmp_path / name)
    assert reconcile_dataset(tmp_path / name, tmp_path / "out", keys="item", dry_run=True).rows == 3


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_gives_the_clean_table(variant):
    assert read(VARIANTS[variant]) == EXPECTED


@pytest.mark.parametrize("variant", VARIANTS)
def test_layout_is_found_without_known_columns(variant):
    table = read(VARIANTS[variant], KnownColumns())
    assert table.schema == pa.schema([(name, pa.string()) for name in EXPECTED.column_names])
    assert table["store"].to_pylist() == [None, "007", "7"]


def test_headings_come_out_in_the_callers_spelling():
    assert read(" Region ,STORE,Ds,Forecast\xa0\n" + BODY) == EXPECTED


def test_exact_heading_wins():
    table = read("Forecast,forecast\n1,2\n")
    assert table.to_pylist() == [{"Forecast": "1", "forecast": 2.0}]


def test_unknown_and_unnamed_columns_stay_text():
    table = read(",store,code,forecast\n0,a,010,1\n")
    assert table.to_pylist() == [{"column_1": "0", "store": "a", "code": "010", "forecast": 1.0}]


def test_header_alone_gives_an_empty_table():
    assert read(HEADER) == EXPECTED.slice(0, 0)


def test_one_column():
    assert read("store\n007\n\nNA\n").to_pydict() == {"store": ["007", "NA"]}


def test_delimiter_option():
    assert read(CLEAN.replace(",", "^"), delimiter="^") == EXPECTED
    assert read(CLEAN.replace(",", "\t"), delimiter="tab") == EXPECTED


@pytest.mark.usefixtures("any_block_size")
def test_quotes():
    table = read('region,store\n"a\n\nb", "c, ""d""\ne"\n5" nails,"x, "\n')
    assert table.to_pydict() == {"region": ["a\n\nb", '5" nails'], "store": ['c, "d"\ne', "x,"]}


@pytest.mark.thorough
@settings(deadline=None, max_examples=60)
@given(
    rows=st.lists(st.tuples(*[st.text('aé ,;"\n', max_size=5)] * 2), max_size=6),
    delimiter=st.sampled_from(",;\t"),
    block=st.integers(1, 40),
)
def test_reads_what_the_standard_library_writes(rows, delimiter, block):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("region", "store"), *rows])
    with pytest.MonkeyPatch.context() as patch:
        set_limits(patch, csv_block_characters=block)
        table = read(text.getvalue())
    trimmed = [[cell.strip() or None for cell in row] for row in rows]
    assert [list(row.values()) for row in table.to_pylist()] == [r for r in trimmed if any(r)]


def test_summing_matrix():
    ids = [f"{number:04}" for number in range(3000)]
    text = f"unique_id,{','.join(ids)}\ntotal{',1' * 3000}\n0001,0,1{',0' * 2998}\n"
    table = read(text, KnownColumns(text=("unique_id",), other_numbers=True))
    assert table.column_names == ["unique_id", *ids]
    assert table["unique_id"].to_pylist() == ["total", "0001"]
    assert table["0001"].to_pylist() == [1.0, 1.0]
    assert table["2999"].to_pylist() == [1.0, 0.0]


def test_summing_matrix_with_another_id_column_is_left_to_the_caller():
    table = read("id,a,A\ntotal,1,0\n", KnownColumns(text=("unique_id",), other_numbers=True))
    assert table.to_pylist() == [{"id": "total", "a": 1.0, "A": 0.0}]


def test_batches_are_read_as_they_are_asked_for(monkeypatch):
    set_limits(monkeypatch, csv_block_characters=10_000)
    raw = (HEADER + "\n" + BODY * 5000).encode()
    streams = []

    def open_file():
        streams.append(io.BytesIO(raw))
        return streams[-1]

    batches = CsvText(open_file, "plan.csv", ReadOptions()).read(FORECASTS)
    first = batches.read_next_batch()
    assert streams[-1].tell() < len(raw) / 10
    assert first.num_rows + batches.read_all().num_rows == 15_000
    assert all(stream.closed for stream in streams)


def test_file_that_changes_between_passes():
    content = [CLEAN]
    text = CsvText(lambda: io.BytesIO(content[0].encode()), "plan.csv", ReadOptions())
    batches = text.read(FORECASTS)
    content[0] = CLEAN.replace("-3.5", "-3.5x")
    with pytest.raises(InputError, match="changed while it was being read"):
        batches.read_all()


class TestEncodings:
    @pytest.mark.parametrize(
        ("key", "encoding"),
        [
            ("São Paulo", "cp1252"),
            ("Plzeň", "cp1250"),
            ("Muğla", "cp1254"),
            ("Москва", "cp1251"),
            ("Чай", "cp1251"),
            ("北京", "gbk"),
        ],
    )
    def test_letters_that_depend_on_the_code_page_get_a_warning(self, key, encoding):
        raw = f"region,store\na,b\n{key},c\n".encode(encoding)
        western = key.encode(encoding).decode("cp1252")
        with pytest.warns(NnmintWarning, match=f"wrong ones: '{western}' in plan.csv, line 3"):
            assert read(raw)["region"].to_pylist() == ["a", western]
        assert read(raw, encoding=encoding)["region"].to_pylist() == ["a", key]

    @pytest.mark.parametrize(("key", "encoding"), [("ラーメン", "shift_jis"), ("Zürich", "cp850")])
    def test_code_page_must_be_named(self, key, encoding):
        raw = f"region,store\na,b\n{key},c\n".encode(encoding)
        message = refusal(raw)
        assert "plan.csv, line 3" in message
        assert "`encoding`" in message
        assert read(raw, encoding=encoding)["region"].to_pylist() == ["a", key]

    @pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
    @pytest.mark.parametrize("key", ["½", "Ş", "ÇA", "東京", "😀"])
    def test_unicode_that_is_no_prose(self, key, encoding):
        """The first bytes, which are judged apart, end at each place within a character."""
        for heading in ("r", "re", "reg", "regi"):
            raw = (f"{heading};f\n" + f"{key * 4};1\n" * 200).encode(encoding)
            assert read(raw, KnownColumns())[heading].to_pylist() == [key * 4] * 200

    @pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
    def test_utf16_without_a_mark_that_is_valid_utf8(self, encoding):
        assert read("store\nbaba\n".encode(encoding)).to_pydict() == {"store": ["baba"]}

    def test_code_page_that_shows_far_down(self, monkeypatch):
        set_limits(monkeypatch, csv_block_characters=100)
        raw = ("region,store\n" + "a,b\n" * 1000 + "Köln,c\n").encode("cp1252")
        with pytest.warns(NnmintWarning, match="read as cp1252: 'Köln' in plan.csv, line 1002"):
            assert read(raw)["region"][-1].as_py() == "Köln"

    def test_utf8_far_into_a_code_page(self, monkeypatch):
        raw = b"region,store\ncaf\xe9,1\n" + b"a,b\n" * 20_000 + "Köln,c\n".encode()
        set_limits(monkeypatch, csv_block_characters=10_000)
        assert "line 20003: 'Köln' could be UTF-8" in refusal(raw)

    def test_letters_that_code_pages_share(self):
        raw = "region;forecast\nGröße;1\xa0234,5\xa0€\nÖl café;2\n".encode("cp1252")
        assert read(raw).to_pydict() == {"region": ["Größe", "Öl café"], "forecast": [1234.5, 2]}

    @pytest.mark.usefixtures("any_block_size")
    def test_stray_byte_far_into_utf8(self):
        raw = CLEAN.encode() + b"caf\xe9,1,2027-01-04,1\n"
        assert "line 5: 'caf\ufffd' is not valid utf-8" in refusal(raw)

    def test_wrong_option(self):
        assert "line 3: 'Z\ufffdrich' is not valid utf-8" in refusal(
            CLEAN.encode("cp1252"), encoding="utf-8"
        )

    def test_mark_outranks_the_option(self):
        assert read(CLEAN.encode("utf-8-sig"), encoding="cp1251") == EXPECTED


@pytest.mark.usefixtures("any_block_size")
class TestNumbers:
    @pytest.mark.parametrize(
        ("written", "values"),
        [
            (["1e3", "+2", ".5", "1.5E-02", "-inf"], [1000, 2, 0.5, 0.015, float("-inf")]),
            (["0.30000000000000004"], [0.1 + 0.2]),
            (["", "NA", "NaN", "NULL", "#N/A", "n/a", "\\N", "1"], [None] * 7 + [1]),
            (["1,234", "1,234,567.5", "12,34,567"], [1234, 1234567.5, 1234567]),
            (["1.234", "0,5"], [1234, 0.5]),
            (["1.234", "0.125"], [1.234, 0.125]),
            (["1,234", "1234,567"], [1.234, 1234.567]),
            (["1 234,5", "1\u202f234,5", "1,5E+03"], [1234.5, 1234.5, 1500]),
            (["1'234.5"], [1234.5]),
            (["(2.5)", "2.5-", "−2.5", "-$1,000.5", "($2)", "3 €"], [-2.5] * 3 + [-1000.5, -2, 3]),
        ],
    )
    def test_spellings(self, written, values):
        assert read(column_file("forecast", *written))["forecast"].to_pylist() == values

    @pytest.mark.parametrize("written", ["1.234", "1,234"])
    def test_ambiguous_mark(self, written):
        text = column_file("forecast", "7", written)
        message = refusal(text)
        assert f"line 3: '{written}' in column 'forecast' could be" in message
        assert 'decimal="."' in message
        mark, other = (".", ",") if "." in written else (",", ".")
        assert read(text, decimal=mark)["forecast"].to_pylist() == [7, 1.234]
        assert read(text, decimal=other)["forecast"].to_pylist() == [7, 1234]

    def test_between_commas_only_a_comma_is_ambiguous(self):
        assert read("store,forecast\na,1.234\n")["forecast"].to_pylist() == [1.234]
        assert "could be 1234 or 1.234" in refusal('store,forecast\na,"1,234"\n')

    def test_one_column_settles_another(self):
        table = read("a;b\n1.234;0,5\n", KnownColumns(numbers=("a", "b")))
        assert table.to_pylist() == [{"a": 1234, "b": 0.5}]

    def test_both_marks(self):
        assert (
            "line 3: '2,5' in column 'forecast' is not a number with a decimal point, "
            "which '1.5' on line 2 has"
        ) in refusal(column_file("forecast", "1.5", "2,5"))

    def test_wrong_option(self):
        assert 'Pass decimal="."' in refusal(column_file("forecast", "1.5"), decimal=",")

    @pytest.mark.parametrize("written", ["about 3", "#DIV/0!", "-", "5%", "1.2.3", "1 2", "0x10"])
    def test_not_a_number(self, written):
        message = refusal(column_file("forecast", "1.5", written))
        assert f"line 3: '{written}' in column 'forecast' is not a number." in message


class TestSwitches:
    COLUMNS = KnownColumns(switches=("fixed",))

    def test_spellings(self):
        text = column_file("Fixed", "TRUE", "false", "1", "0", "Yes", "no", "")
        assert read(text, self.COLUMNS)["fixed"].to_pylist() == [True, False] * 3 + [None]

    def test_other_word(self):
        message = refusal(column_file("fixed", "1", "maybe"), self.COLUMNS)
        assert "line 3: 'maybe' in column 'fixed' is neither true nor false" in message


class TestTimes:
    @pytest.mark.parametrize(
        "written",
        [
            ("2027-01-04 00:00:00", "2027-02-15T00:00:00.0000000"),
            ("2027-01-04T00:00:00Z", "2027-02-15 00:00:00+01"),
            ("2027/01/04", "2027/2/15"),
            ("04/01/2027", "15/02/2027"),
            ("1/4/2027 12:00:00 AM", "2/15/2027 0:00"),
            ("1/4/27", "2/15/27"),
            ("04.01.2027", "15.02.27"),
            ("4 Jan 2027", "15-FEB-27"),
            ("Monday, January 4, 2027", "15FEB2027"),
            ("2027年1月4日", "2027-02-15"),
            ("20270104", "20270215"),
        ],
    )
    def test_dates(self, written):
        column = read(column_file("ds", *written, ""))["ds"]
        assert column.type == pa.date32()
        assert column.to_pylist() == [date(2027, 1, 4), date(2027, 2, 15), None]

    @pytest.mark.parametrize(
        ("written", "kind", "values"),
        [
            (["1", "-2", "3.0", "202701"], pa.int64(), [1, -2, 3, 202701]),
            (["2027-W01", "2027Q1", "2027-01"], pa.string(), ["2027-W01", "2027Q1", "2027-01"]),
            (["03.04.2027"], pa.date32(), [date(2027, 4, 3)]),
            (["01/01/2027"], pa.date32(), [date(2027, 1, 1)]),
            (
                ["2027-01-04", "1/14/2027 1:30:05.25 PM"],
                pa.timestamp("us"),
                [datetime(2027, 1, 4), datetime(2027, 1, 14, 13, 30, 5, 250_000)],
            ),
            (
                ["2027-10-31 02:30+02:00", "2027-10-31 02:30+01:00"],
                pa.timestamp("us", "UTC"),
                [datetime(2027, 10, 31, hour, 30, tzinfo=UTC) for hour in (0, 1)],
            ),
        ],
    )
    def test_types(self, written, kind, values):
        column = read(column_file("ds", *written))["ds"]
        assert (column.type, column.to_pylist()) == (kind, values)

    @pytest.mark.usefixtures("any_block_size")
    def test_last_row_settles_the_order(self):
        column = read(column_file("ds", *["03/04/2027"] * 3, "03/13/2027"))["ds"]
        assert column.to_pylist() == [date(2027, 3, 4)] * 3 + [date(2027, 3, 13)]

    @pytest.mark.parametrize(
        ("written", "date_format", "value"),
        [
            ("03/04/2027", "%d/%m/%Y", date(2027, 4, 3)),
            ("03/04/2027", "%m/%d/%Y", date(2027, 3, 4)),
            ("3/4/2027 1:30 PM", "%m/%d/%Y %I:%M %p", datetime(2027, 3, 4, 13, 30)),
            ("15/02/27", "%d/%m/%y", date(2027, 2, 15)),
            ("46391", "excel", date(2027, 1, 4)),
            ("46391,041666667", "excel", datetime(2027, 1, 4, 1)),
            ("46391", "integer", 46391),
        ],
    )
    def test_message_offers_the_option_that_settles_it(self, written, date_format, value):
        text = column_file("ds", written)
        message = refusal(text)
        assert f"plan.csv, line 2: '{written}' in column 'ds'" in message
        assert f'date_format="{date_format}"' in message
        assert read(text, date_format=date_format)["ds"].to_pylist() == [value]

    def test_iso_dates_are_read_whatever_the_format(self):
        assert read(CLEAN, date_format="%d/%m/%Y") == EXPECTED

    def test_dates_as_labels(self):
        table = read(column_file("ds", "4 Jan 2027", "4 Mai 2027"), date_format="text")
        assert table["ds"].to_pylist() == ["4 Jan 2027", "4 Mai 2027"]

    @pytest.mark.parametrize(
        ("written", "date_format", "problem"),
        [
            (("2027-01-04", "2027-02-31"), None, "is not a valid date"),
            (("2027-01-04", "Total"), None, "is not a valid date"),
            (("13/01/2027", "01/14/2027"), None, "another order than '13/01/2027' on line 2"),
            (("2027-01-04 01:00Z", "2027-01-04 02:00"), None, "has no time zone"),
            (("01/02/2027", "31/02/2027"), "%d/%m/%Y", 'does not fit date_format="%d/%m/%Y"'),
            (("1", "1.5"), "integer", 'does not fit date_format="integer"'),
        ],
    )
    def test_faults(self, written, date_format, problem):
        message = refusal(column_file("ds", *written), date_format=date_format)
        assert f"line 3: '{written[1]}'" in message
        assert problem in message


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("", "plan.csv is empty"),
        ("\ufeff\n ,,\n", "plan.csv is empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "gzip file that is cut short or damaged"),
        (
            gzip.compress(CLEAN.encode(), mtime=0)[:-8] + bytes(8),
            "gzip file that is cut short or damaged",
        ),
        (CLEAN.encode("utf-16")[:-1], "is cut short, or is not valid utf-16"),
        (b"PK\x03\x04\x14\x00", "is a zip file that is cut short"),
        (CLEAN + "a,b\n", "line 5: 'a,b' has 2 cells, but the header on line 1 has 4 cells"),
        (CLEAN + "a,b,2027-01-04,1,5\n", "line 5: 'a,b,2027-01-04,1,5' has 5 cells"),
        ("store,forecast\na,1,\nb,1,5\n", "line 3: the row has an extra '5'"),
        ('store,forecast\na,1\nb,"2\n', "line 3: the quote that opens '\"2' is not closed"),
        ('store,forecast\n"a,1\n"b,2\n', "line 2: the quote that opens '\"a,1' is not closed"),
        ("store,store\n", "line 1: 2 columns are named 'store'"),
        ("Store,STORE\n", "both 'Store' and 'STORE' could be the column 'store'"),
        ('Plan\n\nstore,forecast\n"a\nb",1\n\n \n,\nc,x\n', "line 9: 'x' in column 'forecast'"),
        ('store,forecast\n"a\nb",1\n \nc\n', "line 5: 'c' has 1 cell"),
    ],
)
def test_bad_files(content, problem):
    assert problem in refusal(content)


@pytest.mark.parametrize(
    ("limit", "value", "problem"),
    [
        ("csv_columns", 3, "the header has 4 columns; the limit is 3"),
        ("csv_distinct_times", 1, "line 4: '2027-02-15' in column 'ds' passes the limit"),
        ("csv_row_characters", 10, "over the limit of 10 characters"),
    ],
)
def test_limits(monkeypatch, limit, value, problem):
    set_limits(monkeypatch, csv_block_characters=1, **{limit: value})
    assert problem in refusal(CLEAN)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("delimiter", ";;"),
        ("delimiter", '"'),
        ("date_format", "dd/mm/yyyy"),
        ("date_format", "%Q"),
        ("date_format", "%Y-W%W"),
    ],
)
def test_bad_options(option, value):
    with pytest.raises(InputError) as raised:
        reader(CLEAN, **{option: value})
    assert raised.value.option == option


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"5\" nails"', '5" nails'),
        (r'"nails, 5\""', 'nails, 5"'),
        (r'"5\", long"', '5", long'),
        (r'"\"Best\" milk"', '"Best" milk'),
        (r'"a\\\"b"', r"a\"b"),
    ],
)
def test_quotes_that_spark_escapes(written, meant):
    rows = [r'"C:\\a,b\\",1', r"\\host,2", f"{written},3", '"",4', '"two\n\\"lines\\"",5']
    table = read("\n".join(["store,forecast", *rows]))
    assert table["store"].to_pylist() == ["C:\\a,b\\", r"\\host", meant, None, 'two\n"lines"']


@pytest.mark.usefixtures("any_block_size")
def test_a_backslash_before_a_quote_is_text_where_quotes_are_doubled():
    stores = ["C:\\", r'{"size": "5\" nails"}', r"a\\b", "D:\\"]
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows([("store", "a"), *((s, s) for s in stores)])
    assert read(text.getvalue()).to_pydict() == {"store": stores, "a": stores}
