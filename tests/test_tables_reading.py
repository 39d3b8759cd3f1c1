"""One file, saved in the ways people save files."""

import datetime
import decimal
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from kfgen.tools.tables import Conventions, TableError, read_log

CLEAN = "t,a,b\n0,1.5,-2\n0.5,,1234.25\n2,3,4\n"
CLEAN_Z = [[1.5, -2], [np.nan, 1234.25], [3, 4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(content, names="ab", time="t", by=None, columns=None, **conventions):
        path = tmp_path / "log.csv"
        if isinstance(content, dict):
            path = tmp_path / "log.parquet"
            pyarrow.parquet.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(
            [path],
            measurements=list(names),
            time=time,
            by=by,
            columns=columns,
            conventions=Conventions(**conventions),
        )

    return read


SPELLINGS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    "code page": ("Grüße\n" + CLEAN).encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "header case": CLEAN.replace("t,a,b", " T , A,B "),
    "savetxt": "# " + CLEAN,
    "title": 'a\nRate,100\n"open\n,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n2", "\n,,\n  \n2") + ",,\n\x1a",
    "padding": CLEAN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "last separator": CLEAN.replace("\n", ",\n"),
    "last separator in rows": CLEAN.replace("\n", ",\n").replace("b,", "b"),
    "last separator in header": CLEAN.replace("b", "b,"),
    "units": CLEAN.replace("b\n", "b\ns,m s-1,1\n"),
    "units of other columns": "t,a,b,x\n,,,(m)\n0,1.5,-2,1\n0.5,,1234.25,1\n2,3,4,1",
    "units as dashes": CLEAN.replace("b\n", "b\n,-,-\n"),
    "header again": CLEAN.replace("\n2", "\nt,a,b\n2"),
    "comments": CLEAN.replace("\n2", "\n# paused\n# a, b, c\n2"),
    "spaces": "# a and b by t\n#  t  a  b\n 0   1.5 -2\n0.5 \t NA 1234.25 \n 2 3 4\n",
    "quoted and spaced": '"t" "a" "b"\n0 1.5 -2\n0.5 NA "1234.25"\n2 3 4\n',
    "newest first": "t,a,b\n2,3,4\n0.5,,1234.25\n0,1.5,-2\n",
    "cut line": CLEAN + "3,1",
    "cut quote": CLEAN + '3,1,"2',
    "minus sign": CLEAN.replace("-", "\u2212"),
    "extra columns": 't,a,b,x,x\n0,1.5,-2,"1\n2",5"\n0.5,,1234.25,"a" b,\0\n2,3,4,inf,'
    + "x" * 200_000,
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "NaN", "n/a", "#N/A", "null", "None", "-", "*****")
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_read_as_the_clean_file(read, name):
    log = read(SPELLINGS[name])
    assert_array_equal(log.z, CLEAN_Z)
    assert_array_equal(log.t, [0, 0.5, 2])
    assert log.u.shape == (3, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,a,b\n", "no rows"),
        ("t,a,b\n,,\n", "no rows"),
        (b"PK\3\4", "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx or CSV"),
        ("t,x,y\n0,1,2", "line 1: .*columns are 't', 'x', 'y'.*--column"),
        ("a,b\n1,2", "no time column 't'"),
        ("t,a,a\n0,1,2", "line 1: columns 2 and 3"),
        ("t,a\n0,1\n\n1\n", "line 4: the row has 1 cell,"),
        ("t,a\n0,1\n1,2,5", "line 3: the row has 3 cells"),
        ("t,a\n0,1,\n1,2,\n2,3,5", "line 4, column 3: '5' has no header"),
        ('t,a,x\n0,1,"p\n1,2,q', "line 2, column 3: a quote"),
        ('t,a,x\n0,1,p\n1,2,"q\n', "line 3, column 3: a quote"),
        ('t,a,x\n0,1,"p\nq"\n1,hot,r', r"line 4, column 2 \('a'\): 'hot'"),
        ("0,1\nt,a\n1,2", "line 1: this looks like data"),
        ("t,a\n0,inf", "line 2, column 2.*finite"),
        ("t,a\n0,1e999", "finite"),
        ("t,a\n0,0x10", "not a number"),
        ("t,a\n0,#DIV/0!", "not a number"),
        ("t;a\n0;1,234", "line 2, column 2.*--decimal"),
        ("t;a\n0;1.234", "--decimal"),
        ("t;a\n0.5;1,234", "--decimal"),
        ("t;a\n0;1,5\n1;1.5", "line 2.*line 3.*one way"),
        ("t,a\n1,1\n,2", "line 3, column 1.*time is missing"),
        ("t,a\n2,1\n1,2\n3,1", "line 3, column 1.*earlier than '2' on line 2"),
        ("t,a\n01/02/2024,1", r"line 2.*dmy \(2024-02-01\).*mdy \(2024-01-02\)"),
        ("t,a\n13/01/2024,1\n01/14/2024,1", "line 3"),
        ("t,a\n2024-01-01,1\n2024-02-30,1", "line 3"),
        ("t,a\n2024-01-01,1\ntoday,1", "line 3"),
        ("t,a\n2024-01-01 10:00 CET,1", "not a time"),
        ("t,a\n2024-01-01 10:00Z,1\n2024-01-01 11:00,1", "line 3.*no time zone"),
        ({"t": [0, 1], "a": [1, np.inf]}, "row 2, column 2"),
        ({"t": [0, nan], "a": [1, 2]}, "row 2.*time is missing"),
        ({"t": pa.array([10**15], pa.timestamp("ms", "CET")), "a": [1]}, "row 1"),
        ({"t": [0], "a": [[1]]}, "not numbers"),
    ],
)
def test_faults_name_their_place(read, content, message):
    with pytest.raises(TableError, match=rf"log\.(csv|parquet).*{message}"):
        read(content)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_mark_can_be_given(read, mark, value):
    assert read("t;a\n0;1,234", "a", decimal=mark).z[0, 0] == value


def test_another_column_can_prove_the_decimal_mark(read):
    assert read("t;a\n0,5;1,234", "a").z[0, 0] == 1.234


def test_an_exact_header_wins(read):
    assert read("T,t,A, a\n9,0,1,2", ["a", "T"]).z.tolist() == [[2, 9]]
    log = read("t,a\n0,1", ["a", "T"])
    assert_array_equal(log.z, [[1, nan]])
    assert "No file has 'T'" in log.notes[0]


def test_columns_can_be_named(read):
    content = 't,"X: raw\n(m)"\n0,1'
    assert read(content, "a", columns={"a": "x: raw (m)"}).where(0).endswith("line 3")
    with pytest.raises(TableError, match="no column 'y'"):
        read(CLEAN, columns={"b": "y"})
    with pytest.raises(TableError, match="--column names 'c'"):
        read(CLEAN, columns={"c": "a"})


@pytest.mark.parametrize(
    ("header", "encoding"), [("Höhe", "cp1252"), ("высота", "cp1251"), ("高度", "gbk")]
)
def test_a_header_shows_its_code_page(read, header, encoding):
    assert read(f"t,{header}\n0,1".encode(encoding), [header]).z[0, 0] == 1


def test_labels_stay_text(read):
    log = read("id,t,a\n007,5,1\n7,0,2\nNA,0,3\n007,6,4", "a", by="id")
    assert log.labels == ("007", "7", "NA")
    assert [rows.tolist() for rows in log.series_rows()] == [[0, 3], [1], [2]]
    assert dict(log.key_columns())["id"].tolist() == ["007", "7", "NA", "007"]
    with pytest.raises(TableError, match="line 2, column 1.*no label"):
        read("id,t,a\n,0,1", by="id")


def test_the_code_page_of_labels_is_never_guessed_silently(read):
    log = read("id,t,a\nZoë,0,1".encode("cp1252"), "a", by="id")
    assert log.labels == ("Zoë",)
    assert "--encoding" in log.notes[0]
    russian = "id,t,a\nМосква,0,1".encode("cp1251")
    with pytest.raises(TableError, match="line 2, column 1.*--encoding"):
        read(russian, by="id")
    assert read(russian, by="id", encoding="cp1251").labels == ("Москва",)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-01-31", "2024-01-31"),
        ("2024-01", "2024-01-01"),
        ("2024/1/31 9:05", "2024-01-31T09:05"),
        ("31.01.2024 09:05:01,25", "2024-01-31T09:05:01.25"),
        ("1/31/2024 12:05:00 AM", "2024-01-31T00:05"),
        ("Jan 31, 2024, 1:05 pm", "2024-01-31T13:05"),
        ("31-Jan-24", "2024-01-31"),
        ("2024-01-31T09:05:00.123456789Z", "2024-01-31T09:05:00.123456789"),
        ("2024-01-31T09:05:00+05:30", "2024-01-31T03:35"),
        ("2024-01-31 09:05:00 -0330", "2024-01-31T12:35"),
        ("2024-01-31 09:05 UTC+10", "2024-01-30T23:05"),
    ],
)
def test_dates(read, text, expected):
    assert read(f"t;a\n{text};1").t[0] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("01/02/2024", "dmy"),
        ("2/1/24", "mdy"),
        ("24-02-01", "ymd"),
        ("20240201", "ymd"),
    ],
)
def test_the_date_order_can_be_given(read, text, order):
    assert read(f"t,a\n{text},1", date_order=order).t[0] == np.datetime64("2024-02-01")


def test_a_spreadsheets_dates_get_a_note_and_seconds_do_not(read):
    (note,) = read("t,a\n45778.25,1\n45778.2500115741,2", names="a").unit_doubts
    assert "--time-unit d" in note
    assert not read("t,a\n45778.25,1\n45778.35,2", names="a").unit_doubts


def test_a_total_that_no_time_column_gives_away_gets_a_note(read):
    rows = "day,a\nMon,3\nTue,\nWed,4.5\nThu,4\n"
    (note,) = read(rows + "Total,11.5", names="a", time=()).notes
    assert "line 6: the last row is the sum" in note
    for innocent in (rows + "Fri,12", "a\n1\n0\n0\n1", "a\n5"):
        assert not read(innocent, names="a", time=()).notes


def test_times_go_back_out_as_they_came(read):
    for text in ("1700000000123456789", "2024-01-31 09:05:00+05:30", "9:05:01.5"):
        assert str(read(f"t,a\n{text},1").key_columns(as_text=True)[0][1][0]) == text


def test_zones_carry_times_over_a_change_of_the_clocks(read):
    log = read("t,a\n2024-10-27T02:50+02:00,1\n2024-10-27T02:10+01:00,2")
    assert np.diff(log.t) == np.timedelta64(20, "m")


def test_an_empty_line_in_one_column_is_asked_about(read):
    content = "a\n1\n\n2,5\n\n"
    with pytest.raises(TableError, match="line 3.*--empty-rows"):
        read(content, "a", None)
    assert_array_equal(read(content, "a", None, empty_rows="skip").z.T, [[1, 2.5]])
    log = read(content, "a", None, empty_rows="missing")
    assert_array_equal(log.z.T, [[1, nan, 2.5]])
    assert_array_equal(read('a\n1\n""\n2\n""\n', "a", None).z.T, [[1, nan, 2, nan]])


def test_empty_cells_without_times_are_a_step(read):
    log = read("a,b\n1,2\n,\n\n3,4\n,\n", time=None)
    assert_array_equal(log.z, [[1, 2], [nan, nan], [3, 4]])
    assert len(log.notes) == 2
    log = read("year,a\n1,5\n2,\n,\n3,6", "a", None)
    assert_array_equal(log.z.T, [[5, nan, 6]])


def test_a_first_row_that_may_be_units_is_pointed_out(read):
    assert "line 2: the first row" in read("a,b\n-,-\n1,2", time=None).notes[0]


def test_quotes_that_swallow_rows_are_pointed_out(read):
    assert "line 2: quotes join" in read('t,a,x\n0,1,"\n1,2,"\n', "a").notes[0]


def test_parquet_types(read):
    times = pd.date_range("2024-03-31", periods=2, freq="6h", tz="Europe/Berlin")
    table = {
        "t": times,
        "a": [decimal.Decimal("0.3"), None],
        "b": ["1.5", "NA"],
        "c": [True, False],
        "id": pa.array(["007", "007"]).dictionary_encode(),
        "other": [[1], [2]],
    }
    log = read(table, "abc", by="id")
    assert_array_equal(log.z, [[0.3, 1.5, 1], [nan, nan, 0]])
    assert log.t[0] == np.datetime64("2024-03-30T23:00")
    assert [str(t) for t in dict(log.key_columns())["t"]] == [str(t) for t in times]
    assert log.labels == ("007",)
    assert log.where(1).endswith("log.parquet, row 2")


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (datetime.date(2024, 1, 31), np.datetime64("2024-01-31")),
        (datetime.time(0, 1, 2), 62),
        (datetime.timedelta(milliseconds=1500), 1.5),
    ],
)
def test_parquet_times(read, time, expected):
    assert read({"t": [time], "a": [1]}).t[0] == expected


@pytest.mark.parametrize("gap", ["", " \n"])
def test_a_long_file_reports_progress_and_keeps_its_lines(tmp_path, gap):
    path = tmp_path / "long.csv"
    rows = "".join(f"{k},{k}.5,{'x' * 100}\n" for k in range(70_000))
    path.write_text("t,a,x\n" + rows + gap + "70000,0,x\n")
    shares = []
    log = read_log([path], measurements=["a"], time="t", progress=shares.append)
    assert_array_equal(log.t, np.arange(70_001))
    assert log.where(70_000).endswith(f"line {70_002 + bool(gap)}")
    assert shares == sorted(shares) and len(set(shares)) > 3 and shares[-1] == 1


def test_files_that_are_not_there(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(TableError, match=re.escape(str(path))):
            read_log([path], measurements=["a"])


@pytest.mark.parametrize("name", ["encoding", "decimal", "date_order", "empty_rows"])
def test_wrong_conventions(name):
    with pytest.raises(TableError, match="--" + name.replace("_", "-")):
        Conventions(**{name: "hex"})
