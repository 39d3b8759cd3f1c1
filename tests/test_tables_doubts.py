"""What could be read wrongly is read right, or named; what is right is left alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kfgen.tools.tables import Conventions, TableError, read_log

RANDOM = np.random.default_rng(3)
LEVELS = (15 + RANDOM.normal(size=30).cumsum() / 4).round(2)


@pytest.fixture
def read(tmp_path):
    def read(t=None, a=None, *, header="t", end="\n", by=None, **conventions):
        t = range(len(a)) if t is None else t
        a = np.ones(len(t)) if a is None else a
        rows = [f"{time},{value}" for time, value in zip(t, a, strict=True)]
        (path := tmp_path / "log.csv").write_text(
            "\n".join([f"{header},a", *rows]) + end
        )
        options = Conventions(**conventions)
        time = header.removesuffix(",id")
        return read_log(
            [path], measurements=["a"], time=time, by=by, conventions=options
        )

    return read


def said(log):
    return " ".join([*log.notes, *log.unit_doubts])


def seconds(log):
    return list((log.t - log.t[0]) / np.timedelta64(1, "s"))


@pytest.mark.parametrize(
    ("readings", "code"),
    [
        *((LEVELS, code) for code in (-9999, -99.99, 999.9, 99, -999.25, -127, -200)),
        *((LEVELS, code) for code in (6999, 32767, 65535, 1e20, 9.96921e36, 0)),
        (LEVELS + 1000, 9999.9),
        (np.linspace(990, 1030, 30).round(1), 999.9),
        (RANDOM.integers(0, 250, 30), -99.9),
        (RANDOM.integers(0, 250, 30), -1),
    ],
)
def test_a_code_is_named_and_dropped_only_when_asked(read, readings, code):
    values = readings.astype(float)
    values[[22, 23, 26]] = code
    log = read(a=values)
    assert_array_equal(log.z[:, 0], values)
    assert "line 24, column 2 ('a')" in said(log)
    assert f"--missing {code:.15g}," in said(log)
    values_or_gaps = np.where(values == code, np.nan, values)
    for missing in (f"{code:.15g}", f"a={code}"):
        log = read(a=values, missing=["b=15", missing])
        assert_array_equal(log.z[:, 0], values_or_gaps)
        assert not said(log)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(90, 110),
        np.arange(80, 100),
        np.linspace(-9990, -10010, 21),
        np.linspace(999, 1001, 21).round(1),
        [0, 255, 255, 0, 0, 255],
        [0, 0, 0, *np.linspace(0.2, 9, 20), 0, 0],
        RANDOM.integers(0, 360, 500),
    ],
)
def test_readings_that_only_look_like_a_code(read, values):
    log = read(a=values)
    assert_array_equal(log.z[:, 0], values)
    assert not said(log)


def test_codes_as_words_and_in_float32(read, tmp_path):
    assert_array_equal(
        read(a=[1, "MM", "INF"], missing=["mm", "inf"]).z.T, [[1, np.nan, np.nan]]
    )
    pd.DataFrame({"a": np.float32([1, -99.99])}).to_parquet(
        path := tmp_path / "a.parquet"
    )
    log = read_log(
        [path], measurements="a", conventions=Conventions(missing=["-99.99"])
    )
    assert_array_equal(log.z.T, [[1, np.nan]])


@pytest.mark.parametrize(
    ("header", "times", "advice"),
    [
        ("t", 1_700_000_000_000 + np.arange(5), "--time-unit ms"),
        ("t", 1_700_000_000_000_000 + np.arange(5), "--time-unit us"),
        ("t", 1_700_000_000_000_000_000 + np.arange(5), "--time-unit ns"),
        ("TimeUS", [70, 80], "--time-unit us"),
        ("time (ms)", [70, 80], "--time-unit ms"),
        ("Date", [44220, 44221], "--time-unit d"),
        ("millis", [70, 80], "--time-unit ms"),
        ("t", [20231230, 20231231], "--time-format %Y%m%d;"),
        ("t", [2023123122, 2023123123], "--time-format %Y%m%d%H;"),
        ("t", [20231231235959, 20240101000000], "--time-format %Y%m%d%H%M%S;"),
        ("t", [202311, 202312, 202401], "--time-format %Y%m;"),
        ("t", [2023364, 2023365, 2024001], "--time-format %Y%j;"),
        ("t", [125958, 125959, 130000], "--time-format %H%M%S;"),
        ("t", [10258.5, 10259.5, 10300.5], "--time-format %H%M%S.%f;"),
        ("t", [900, 930, 1000, 1030], "--time-format %H%M;"),
        ("t", 1_700_000_000 + np.arange(200), ""),
        ("t", np.arange(1871, 1971), ""),
        ("t", np.arange(2001, 2021), ""),
        ("t", np.arange(0, 2000, 100), ""),
        ("t", np.arange(50) / 4, ""),
        ("status", 345_600 + np.arange(40), ""),
    ],
)
def test_numbers_that_may_not_be_seconds(read, header, times, advice):
    log = read(times, header=header)
    assert advice in said(log) if advice else not said(log)
    assert not said(read(times, header=header, time_unit="s"))


def test_a_packed_clock_keeps_its_lost_zeros(read):
    log = read([5, 10203, 95958.25], time_format="%H%M%S")
    assert log.t.tolist() == [5, 3723, 35998.25]
    with pytest.raises(TableError, match="line 2.*does not fit --time-format"):
        read([2021131], time_format="%Y%m%d")
    with pytest.raises(TableError, match="earlier than.*--time-format %H%M%S"):
        read([235958, 235959, 0, 1, 2])


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2023-03-25T20"),
        ("Europe/London", "2023-10-28T20"),
        ("America/Denver", "2023-03-12T04"),
        ("America/New_York", "2023-11-05T01"),
        ("Australia/Sydney", "2023-04-01T11"),
        ("America/Santiago", "2023-09-02T23"),
    ],
)
@pytest.mark.parametrize("minutes", [10, 60])
def test_a_change_of_the_clocks(read, zone, start, minutes):
    moments = pd.date_range(
        start, periods=600 // minutes, freq=f"{minutes}min", tz="UTC"
    )
    local = moments.tz_convert(zone).tz_localize(None)
    try:
        message = said(read(local))
    except TableError as error:
        message = str(error)
    assert "--timezone" in message
    for order in (local, local[::-1]):
        log = read(order, timezone=zone)
        assert_array_equal(log.t, moments.tz_localize(None))
        assert "--timezone" not in said(log)
    assert not said(read(moments.tz_localize(None)))


def test_times_that_never_came_or_came_twice(read):
    with pytest.raises(TableError, match="line 2.*never came in Europe/Berlin"):
        read(["2023-03-26 02:30"], timezone="Europe/Berlin")
    times = [f"2023-10-29 0{hour}:30" for hour in (1, 2, 3)]
    assert "line 3" in said(read(times, timezone="Europe/Berlin"))
    both = [f"2023-10-29 02:{minute},{id}" for minute in (40, 10) for id in "pq"]
    both = [f"2023-10-29 02:05,{id}" for id in "pq"] + both
    log = read(both, header="t,id", by="id", timezone="Europe/Berlin")
    assert seconds(log) == [0, 0, 2100, 2100, 3900, 3900]


@pytest.mark.parametrize(
    ("spelling", "last", "rows", "advice"),
    [
        ("{:.2f}", "1", 30, "taken as cut"),
        ("{:.2f}", "14.", 30, "taken as cut"),
        ("{:.2f}", "14.2", 30, "taken as cut"),
        ("{:.2f}", "14.25", 31, ""),
        ("{:.0f}", "1", 30, "taken as cut"),
        ("{:.0f}", "9", 31, ""),
        ("{:g}", "1", 30, "taken as cut"),
        ("{:g}", "14", 31, "It is kept"),
        ("{:.3e}", "1.42", 30, "taken as cut"),
        ("{:.3e}", "1.425e+", 30, "taken as cut"),
    ],
)
def test_a_last_cell_with_no_line_end(read, spelling, last, rows, advice):
    cells = [*map(spelling.format, [15.5, *LEVELS[1:]]), last]
    log = read(a=cells, end="")
    assert len(log) == rows
    assert advice in said(log) if advice else not said(log)
    if not last.endswith("+"):
        assert len(read(a=cells)) == 31


@pytest.mark.parametrize(
    ("text", "expected"),
    [("2023Q2", "2023-04-01"), ("2023M11", "2023-11-01"), ("31/12/2023 24:00", "2024")],
)
def test_periods_and_the_end_of_a_day(read, text, expected):
    assert read([text]).t[0] == np.datetime64(expected)


@pytest.mark.parametrize(
    ("rows", "time", "advice"),
    [
        (["2024-01-01,10:00:00", "2024-01-02,11:00:00"], "time", "--time date,time"),
        (["2024-01-01,10:00:00", "2024-01-01,11:00:00"], "date", "--time date,time"),
        (["2024-01-01,10:00:00", "2024-01-02,10:00:00"], "date", ""),
        (["2024-01-03,1", "2024-01-02,1", "2024-01-01,1"], None, "newest rows first"),
        (["2024-01-01,1", "2024-01-02,1", "2024-01-03,1"], None, ""),
    ],
)
def test_times_that_were_not_all_asked_for(tmp_path, rows, time, advice):
    lines = ["date,time,a", *(f"{row},1" for row in rows)]
    (path := tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
    log = read_log([path], measurements="a", time=time)
    assert advice in said(log) if advice else not said(log)


@pytest.mark.parametrize("october", ["2023.10", "2023.1"])
def test_months_after_a_point(read, october):
    months = ["2023.09", october, "2023.11", "2023.12", "2024.01"]
    assert "--time-format %Y.%m" in said(read(months))
    wanted = pd.date_range("2023-09", periods=5, freq="MS")
    assert list(read(months, time_format="%Y.%m").t) == list(wanted)
    assert said(read([2023.0, 2023.25, 2023.5, 2023.75, 2024.0])) == ""


def test_a_spreadsheets_months_name_their_format(read):
    with pytest.raises(TableError, match='--time-format "%b-%y"'):
        read(["Nov-23", "Dec-23", "Jan-24"])
