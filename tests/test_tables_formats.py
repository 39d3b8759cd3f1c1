"""Each format gives the readings and times that were written into it."""

import gzip
import sys

import loggers
import numpy as np
import pytest
from loggers import READINGS, SAMPLES, START, TIMES, sentence, with_part
from numpy.testing import assert_array_equal

from kfgen.tools.tables import Conventions, TableError, read_log
from kfgen.tools.tables.formats import unpacking


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("a",), time="t", **conventions):
        data = content.encode() if isinstance(content, str) else content
        (path := tmp_path / "log").write_bytes(data)
        options = Conventions(**conventions)
        return read_log([path], measurements=wanted, time=time, conventions=options)

    return read


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_told_by_its_contents(read, name):
    make, time, conventions = SAMPLES[name]
    log = read(make(), ["a" if time else "lat"], time, **conventions)
    assert log.z[:, 0].tolist() == READINGS
    steps = log.t - log.t[0]
    is_dated = steps.dtype.kind == "m"
    seconds = steps / np.timedelta64(1, "s") if is_dated else steps * log.times.tick
    assert list(seconds) == [(t - START).seconds for t in TIMES]
    if is_dated:
        assert log.times.written.dt.tz_localize(None).tolist() == TIMES
        spelt = log.key_columns(as_text=True)[0][1].astype(str)
        assert spelt.str.len().nunique() == 1
    assert not log.unit_doubts
    assert not [note for note in log.notes if hasattr(note, "kind")]


def test_nmea_joins_the_sentences_of_a_time_and_skips_damaged_ones(read):
    spoilt = loggers.nmea().replace(b"235958.00,13", b"235958.00,14")
    log = read(spoilt + b"$GNGGA,000007.00,1400.0", ["lon", "alt", "speed"], None)
    assert len(log) == len(TIMES) - 1
    assert_array_equal(
        log.z[:2], [[-1.5, 30.5, np.nan], [-1.5, 30.5, 3.6 * (1852 / 3600)]]
    )
    assert "line 7: sentences that are cut or fail" in log.notes[0]
    assert "(2 in all)" in log.notes[0]


def test_nmea_with_no_date_counts_on_past_midnight(read):
    fix = "GPGGA,{},0130.00,S,00130.00,E,1,07,1.2,3,M,4,M,,"
    log = read(
        "".join(sentence(fix.format(t)) for t in ("235959", "000001")), ["lat"], None
    )
    assert (log.t.tolist(), log.z[0, 0]) == ([86399, 86401], -1.5)


def test_nested_json_goes_by_its_path_and_a_cut_line_is_skipped(read):
    lines = (
        '{"t": 1, "gps": {"x": 2}}\n{"up": true}\n{"t": 3, "v": [4, 5]}\n{"t": 4, "v'
    )
    log = read(lines, ["gps.x", "v.1"])
    assert_array_equal(log.z, [[2, np.nan], [np.nan, 5]])
    assert log.where(1).endswith("line 3")
    assert "line 4: the last line is cut" in log.notes[0]
    with pytest.raises(TableError, match="line 4: this is no JSON object"):
        read(lines + "\n")


def test_a_workbook_names_its_sheets_and_rows(read):
    book = loggers.workbook(
        a=loggers.table_of([1], [2]), b=loggers.table_of([1], ["?!"])
    )
    with pytest.raises(TableError, match="sheets 'a', 'b'. Say which with --sheet"):
        read(book)
    assert read(book, sheet="a").z.tolist() == [[2]]
    with pytest.raises(TableError, match="sheet 'b', row 5, column 2"):
        read(book, sheet="b")


def test_names_that_contradict_the_header_are_doubted(read):
    assert "header of its own" in read("a,t\n1,2\n", names="t,a").notes[-1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("entity", ['"12"', 'SYSTEM "other.txt"'])
def test_no_entity_is_fetched_or_expanded(read, tmp_path, entity, encoding):
    (tmp_path / "other.txt").write_text("12")
    doctype = f"<!-- - --><!DOCTYPE x [<!ENTITY e {entity}>]>"
    track = loggers.gpx(doctype).decode().replace("30.5", "&e;").encode(encoding)
    book = with_part(
        loggers.workbook(),
        "xl/worksheets/sheet2.xml",
        lambda xml: (doctype + xml.decode().replace("12.5", "&e;")).encode(encoding),
    )
    for content in (track, book):
        with pytest.raises(TableError, match="has a DOCTYPE"):
            read(content, ["a", "alt"], None)


@pytest.mark.parametrize("kind", ["gzip", "zip", "workbook"])
def test_what_unpacks_past_the_limit_is_refused(read, monkeypatch, kind):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED", 10**6)
    rows = b"t,a\n" + b"1,1\n" * 10**6
    packed = {
        "gzip": lambda: gzip.compress(rows),
        "zip": lambda: loggers.zipped({"log.csv": rows}),
        "workbook": lambda: with_part(
            loggers.workbook(), "xl/styles.xml", lambda _: rows
        ),
    }
    with pytest.raises(TableError, match="past the limit of 1 MB or 100 times"):
        read(packed[kind]())


def test_a_large_file_that_packs_as_logs_do_is_read(read, monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED", 1000)
    rows = "t,a\n" + "".join(f"{k},1\n" for k in range(20_000))
    assert len(read(gzip.compress(rows.encode()))) == 20_000


def test_a_sheet_with_one_far_cell_is_refused(read):
    def far(xml):
        cell = b'<row r="900000"><c r="XFD900000"><v>1</v></c></row></sheetData>'
        return xml.replace(b"</sheetData>", cell)

    with pytest.raises(TableError, match="reaches past"):
        read(with_part(loggers.workbook(), "xl/worksheets/sheet2.xml", far))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(loggers.clean(), mtime=0)[:-20], "damaged or cut short"),
        (loggers.zipped({"a.csv": "", "b.csv": ""}), "archive of 'a.csv', 'b.csv'"),
        ("<!DOCTYPE html><html></html>", "not GPX"),
        (loggers.gpx()[:-30], "not a readable GPX file"),
        ("t a b\n0 1 2\n1 2\n2 3 4\n", "line 3: the row has 2 cells.*Write NA"),
        ("0,1\n1,2\n", "--names A,B"),
        ("t,a\n0,M\n", "--missing 'M'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_says_why(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("library", "name", "extra"),
    [
        ("openpyxl", "log.xlsx", "excel"),
        ("gpxpy", "log.gpx", "gps"),
        ("pynmea2", "log.nmea", "gps"),
    ],
)
def test_a_missing_extra_is_named(read, monkeypatch, library, name, extra):
    content = SAMPLES[name][0]()
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(TableError, match=rf'pip install "kfgen\[{extra}\]"'):
        read(content)
