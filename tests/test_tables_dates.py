"""Dates in Parquet, however they are stored, against Python's own calendar."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from running import run

from kfgen.tools.tables import TableError, read_log

# The state sums the steps, and the reading is kfgen.t less that sum.
CLOCK = """
import sympy as sp
from kfgen import Model, Sensor, dt, t
s = sp.Symbol("s")
clock = Model("clock", states=[s], transition=[s + dt], Q=0, P0=0,
              sensors=[Sensor("watch", {"y": t - s}, R=1)])
"""
INT96 = {"use_deprecated_int96_timestamps": True}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("clock.py").write_text(CLOCK)
    Path("parts").mkdir()


def new_years(*years):
    return [datetime.datetime(year, 1, 1) for year in years]


def table_of(when):
    return pa.table({"when": when, "y": np.zeros(len(when))})


def periods(counts, frequency):
    """As pandas stores them, with no help from pandas."""
    marks = {
        "ARROW:extension:name": "pandas.period",
        "ARROW:extension:metadata": json.dumps({"freq": frequency}),
    }
    schema = pa.schema([pa.field("when", pa.int64(), metadata=marks), ("y", "f8")])
    return table_of(counts).cast(schema)


def assert_clock(dates, *data):
    flags = "--time", "when", "--keep", "innovation"
    table = run("clock.py", *data, *flags).table
    written = [datetime.datetime.fromisoformat(text) for text in table["when"]]
    assert [moment.replace(tzinfo=None) for moment in written] == dates
    assert table["s"].tolist() == [(date - dates[0]).total_seconds() for date in dates]
    assert not table["y_innovation"].any()
    for scale in (), ("--time-scale", 1):
        assert not run("clock.py", *data, *flags, *scale, "-o", "out.parquet").error
        stored = pq.read_table("out.parquet")
        assert stored["when"].cast(pa.timestamp("us")).to_pylist() == dates
        assert stored["s"].to_pylist() == table["s"].tolist()


@pytest.mark.parametrize(
    ("kind", "years", "options"),
    [
        (pa.timestamp("s"), (1659, 1660, 2020), INT96),
        (pa.timestamp("us"), (2020, 2021, 2300), INT96),
        (pa.timestamp("ns"), (1700, 1701, 2020), INT96),
        (pa.timestamp("ns"), (1700, 1850, 2200), {}),
        (pa.timestamp("ms"), (622, 1582, 9999), {}),
        (pa.timestamp("us", "UTC"), (622, 1659, 2020), {}),
        (pa.date32(), (2, 1659, 2020), {}),
        (pa.date64(), (622, 1659, 2020), {}),
    ],
    ids=str,
)
def test_dates_of_any_century(kind, years, options):
    dates = new_years(*years)
    table = table_of(pa.array(dates, pa.timestamp("us")).cast(kind))
    pq.write_table(table, "log.parquet", **options)
    pq.write_table(table[:2], "parts/0.parquet", **options)
    pq.write_table(table[2:], "parts/1.parquet", **options)
    assert_clock(dates, "log.parquet")
    assert_clock(dates, "parts")
    assert_clock(dates, "parts/1.parquet", "parts/0.parquet")


def test_int96_keeps_its_nanoseconds():
    stamps = np.datetime64("2020-01-01", "ns") + np.arange(3)
    pq.write_table(table_of(stamps), "log.parquet", **INT96)
    assert (read_log(["log.parquet"], measurements="y", time="when").t == stamps).all()


@pytest.mark.parametrize(
    ("counts", "frequency", "starts"),
    [
        ([-311, 31], "Y-DEC", ["1659-01-01", "2001-01-01"]),
        ([31, 32], "A-JUN", ["2000-07-01", "2001-07-01"]),
        ([1, 2], "Q-DEC", ["1970-04-01", "1970-07-01"]),
        ([1, 14], "M", ["1970-02-01", "1971-03-01"]),
        ([2, 3], "W-SUN", ["1970-01-05", "1970-01-12"]),
        ([0, 15], "15T", ["1970-01-01T00:00", "1970-01-01T00:15"]),
    ],
)
def test_periods_count_from_their_starts(counts, frequency, starts):
    pq.write_table(periods(counts, frequency), "parts/log.parquet")
    for data in ("parts/log.parquet", "parts"):
        assert_clock(list(map(datetime.datetime.fromisoformat, starts)), data)


def test_a_period_index_as_pandas_writes_it():
    index = pd.period_range("2001", periods=3, freq="Y", name="when")
    pd.DataFrame({"y": 0.0}, index).to_parquet("log.parquet")
    assert_clock(new_years(2001, 2002, 2003), "log.parquet")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (periods([1, None], "M"), "row 2.*the time is missing"),
        (periods([1, 9000], "Y-DEC"), "outside the years 1 to 9999"),
    ],
)
def test_periods_that_are_no_times(table, message):
    pq.write_table(table, "log.parquet")
    with pytest.raises(TableError, match=message):
        read_log(["log.parquet"], measurements="y", time="when")


def test_old_dates_beside_nanoseconds_are_refused():
    for name, unit, year in ("a", "us", 1500), ("b", "ns", 2020):
        when = pa.array(new_years(year), pa.timestamp(unit))
        pq.write_table(table_of(when), f"parts/{name}.parquet")
    assert "Use one type" in run("clock.py", "parts", "--time", "when").error
