"""Random tables read back equal, and random bytes never crash the reader."""

import contextlib
import csv
import datetime
import io
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from loggers import SAMPLES
from numpy.testing import assert_array_equal

from kfgen.tools.tables import Conventions, TableError, read_log, write_table
from kfgen.tools.tables.future import extended

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40 * int(os.environ.get("KFGEN_TEST_SCALE", "1")),
    suppress_health_check=list(HealthCheck),
)
readings = st.none() | st.floats(allow_nan=False, allow_infinity=False)
any_text = st.text(
    st.characters(codec="utf-8") | st.sampled_from('",;\t\n '), max_size=6
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@seeded
@given(
    rows=st.lists(st.tuples(readings, readings, any_text), min_size=1, max_size=6),
    order=st.permutations(range(4)),
    marks=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,", "|."]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    missing=st.sampled_from(["", "NA", "nan", "#N/A", "NULL"]),
    title=st.sampled_from(["", "Log of a\n", "a\n\n", "rate: 5, b;c\n"]),
    gap=st.sampled_from(["", "\n", " \n"]),
    restyle=st.sampled_from([str, str.upper, " {} ".format]),
)
def test_any_spelling_reads_back_equal(
    folder,
    rows,
    order,
    marks,
    quoting,
    line_end,
    encoding,
    missing,
    title,
    gap,
    restyle,
):
    delimiter, mark = marks
    table = [[restyle(header) for header in ("t", "a", "b", "remark")]]
    for at, (a, b, remark) in enumerate(rows):
        numbers = (missing if x is None else repr(x) for x in (at + 0.5, a, b))
        table.append([*(restyle(x.replace(".", mark)) for x in numbers), remark])
    text = title
    for cells in table:
        line = io.StringIO()
        writer = csv.writer(line, delimiter=delimiter, quoting=quoting)
        writer.writerow([cells[at] for at in order])
        text += line.getvalue().removesuffix("\r\n") + "\n" + gap
    path = folder / "log.csv"
    path.write_bytes(text.replace("\n", line_end).encode(encoding, "replace"))
    log = read_log([path], measurements=["a", "b"], time="t")
    assert_array_equal(log.z, np.array([row[:2] for row in rows], dtype=float))
    assert_array_equal(log.t, np.arange(len(rows)) + 0.5)


@seeded
@given(
    times=st.lists(
        st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)),
        min_size=1,
        max_size=4,
    ).map(sorted),
    day=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y"]),
    clock=st.sampled_from(["T%H:%M:%S.%f", " %H:%M:%S,%f", " %I:%M:%S.%f %p"]),
    zone=st.sampled_from([("", 0), ("Z", 0), ("+05:30", 330), (" -0800", -480)]),
)
def test_dates_are_right_or_asked_about(folder, times, day, clock, zone):
    path = folder / "log.csv"
    path.write_text("t;a\n" + "".join(f"{t:{day}{clock}}{zone[0]};1\n" for t in times))
    try:
        log = read_log([path], measurements=["a"], time="t")
    except TableError as error:
        assert "ambiguous" in str(error)
        order = Conventions(date_order="mdy" if "/" in day else "dmy")
        log = read_log([path], measurements=["a"], time="t", conventions=order)
    expected = np.array(times, "datetime64[us]") - np.timedelta64(zone[1], "m")
    assert_array_equal(log.t, expected)


@seeded
@given(
    files=st.lists(
        st.lists(st.tuples(st.integers(0, 3), st.booleans()), min_size=1, max_size=5),
        min_size=2,
        max_size=4,
    )
)
def test_merging_loses_no_reading_and_keeps_each_file_in_order(folder, files):
    paths, expected = [], []
    for number, rows in enumerate(files):
        lines = ["t,a,b"]
        for at, (time, is_a) in enumerate(sorted(rows)):
            value = 10 * number + at
            lines.append(f"{time},{value}," if is_a else f"{time},,{value}")
            expected.append((value, time, 0 if is_a else 1))
        paths.append(folder / f"f{number}.csv")
        paths[-1].write_text("\n".join(lines))
    pooled = {"a": "*:a", "b": "*:b"}
    log = read_log(paths, measurements=["a", "b"], time="t", columns=pooled)
    found = sorted((log.z[k, j], k, j) for k, j in np.argwhere(~np.isnan(log.z)))
    assert [(value, log.t[k], j) for value, k, j in found] == expected
    assert (np.diff(log.t) >= 0).all()
    for number in range(len(files)):
        assert (
            np.diff([k for value, k, _ in found if value // 10 == number]) > 0
        ).all()


def read_and_write(path, time, by, **conventions):
    with contextlib.suppress(TableError):
        log = read_log(
            [path],
            measurements=["a", "b"],
            time=time,
            by=by,
            columns={"a": "lat"} if path.suffix in (".gpx", ".nmea") else {},
            conventions=Conventions(**conventions),
        )
        assert len(log) > 0
        assert not np.isinf(log.z).any()
        assert log.where(len(log) - 1)
        log = extended(log, 2)
        keys = pd.DataFrame(dict(log.key_columns(as_text=True)))
        assert len(keys) == len(log) * bool(log.headers)
        write_table(keys, path.with_name("out.csv"))


PIECES = [
    *(b"t", b"a", b"id", b",", b";", b"\t", b"\n", b"\r", b'"', b" ", b"\0", b"sep="),
    *(b"1", b"234", b".", b"-", b"e", b":", b"/", b"+", b"Z", b"nan", b"inf", b"\xff"),
    *(b"2024-01-31", b"0000", b"9999", b"10:00", b"Jan", b"\xff\xfe", b"\xef\xbb\xbf"),
]
noise = st.lists(st.sampled_from(PIECES) | st.binary(max_size=3), max_size=8).map(
    b"".join
)
keys = st.tuples(st.sampled_from([None, "t"]), st.sampled_from([None, None, "id"]))


@seeded
@given(
    header=st.sampled_from([b"", b"a\n", b"t,a\n", b"t;a;id\n"]),
    body=st.binary() | st.lists(noise).map(b"\n".join),
    keys=keys,
)
def test_any_bytes_give_a_log_or_a_table_error(folder, header, body, keys):
    (folder / "log.csv").write_bytes(header + body)
    read_and_write(folder / "log.csv", *keys)


@seeded
@given(rows=st.lists(st.tuples(*[st.just(b"1") | noise] * 3), max_size=2), keys=keys)
def test_any_cells_give_a_log_or_a_table_error(folder, rows, keys):
    (folder / "log.csv").write_bytes(b"\n".join([b"t|a|id", *map(b"|".join, rows)]))
    read_and_write(folder / "log.csv", *keys)


@seeded
@given(
    damage=st.lists(st.tuples(st.integers(0, 4000), st.integers(0, 255)), max_size=3)
)
def test_damaged_parquet_gives_a_log_or_a_table_error(folder, damage):
    times = pd.date_range("2024-01-01", periods=2, tz="Europe/Berlin")
    frame = pd.DataFrame({"t": times, "a": [1.5, 2], "id": ["p", "q"]})
    data = bytearray(frame.to_parquet(compression=None))
    for at, byte in damage:
        data[at % len(data)] = byte
    (folder / "log.parquet").write_bytes(data)
    read_and_write(folder / "log.parquet", "t", "id")


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files_of_each_format_give_a_log_or_a_table_error(folder, name):
    make, time, conventions = SAMPLES[name]
    whole, random = make(), np.random.default_rng(list(name.encode()))
    pieces = [*PIECES, *(bytes([byte]) for byte in b"0123456789<>{}[]$*#%")]
    for _ in range(seeded.max_examples):
        data = bytearray(whole)
        for at in random.integers(len(data), size=random.integers(1, 4)):
            piece = pieces[random.integers(len(pieces))]
            data[at : at + random.choice([0, 1, len(piece), 30])] = piece
        (folder / name).write_bytes(data[: random.choice([None, None, at])])
        read_and_write(folder / name, time, None, **conventions)
