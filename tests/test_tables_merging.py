"""Several files as one log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kfgen.tools.tables import TableError, read_log

nan = np.nan


@pytest.fixture
def merge(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def merge(*contents, names="ab", time="t", **options):
        paths = [Path(f"f{at}.csv") for at in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content.replace(" ", "\n"))
        return read_log(paths, measurements=list(names), time=time, **options)

    return merge


def test_equal_times_share_a_row(merge):
    log = merge("t,a 0,1 2,2 2,3", "t,b 1,4 2,5")
    assert_array_equal(log.t, [0, 1, 2, 2])
    assert_array_equal(log.z, [[1, nan], [nan, 4], [2, 5], [3, nan]])
    assert log.where(2) == "f0.csv, line 3 and f1.csv, line 3"
    assert log.where(3) == "f0.csv, line 4"
    assert dict(log.key_columns())["t"].tolist() == [0, 1, 2, 2]


def test_a_header_in_two_files_must_be_settled(merge):
    files = "t,a 0,1 1,2", "t,a,b 1,3,4 2,5,6"
    with pytest.raises(TableError, match=r"a=f0.csv:a.*a=f1.csv:a.*a=\*:a"):
        merge(*files)
    log = merge(*files, names="abc", columns={"a": "f0.csv:a", "c": "f1:a"})
    assert_array_equal(log.z, [[1, nan, nan], [2, 4, 3], [nan, 6, 5]])
    log = merge(*files, columns={"a": "*:a"})
    assert_array_equal(log.z, [[1, nan], [2, nan], [3, 4], [5, 6]])


def test_files_that_take_turns_are_one_sensor(merge):
    log = merge("t,a 2,3", "t,a 0,1 1,2", names="a")
    assert_array_equal(log.z.T, [[1, 2, 3]])
    assert "2 files that do not overlap" in log.notes[0]


def test_inputs_hold(merge):
    log = merge("t,a 0,1 2,2 4,3", "t,u 1,10 3,20 5,", names="a", inputs=["u"])
    assert_array_equal(log.u.T, [[10, 10, 10, 20, 20, 20]])
    assert "f0.csv, line 2: the input 'u' has no value yet" in log.notes[0]
    assert "f1.csv, line 4: the input 'u' is empty" in log.notes[1]


def test_series_are_merged_apart(merge):
    files = "id,t,a p,1,1 q,0,2 q,2,3", "id,t,u q,1,20 p,1,10"
    log = merge(*files, names="a", inputs=["u"], by="id")
    assert pd.DataFrame(dict(log.key_columns())).to_dict("list") == {
        "id": list("pqqq"),
        "t": [1, 0, 1, 2],
    }
    assert_array_equal(log.u.T, [[10, 20, 20, 20]])
    with pytest.raises(TableError, match="f0.csv, line 2: the input 'u' has no value"):
        merge(files[0], "id,t,u q,1,20", names="a", inputs=["u"], by="id")


def test_files_may_differ_in_time_header_and_zone(merge):
    files = "t,a 2024-01-01T01:00+01:00,1", "stamp,t,b 2024-01-01T00:00Z,9,2"
    log = merge(*files, time=["t", "f1.csv:stamp"])
    assert log.z.tolist() == [[1, 2]]
    assert str(dict(log.key_columns())["t"][0]) == "2024-01-01 00:00:00+00:00"


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("t,b 0,1", {"time": None}, "--time"),
        ("t,b 0,1", {"time": "f0:t"}, "f1.csv has no time column"),
        ("t,b 2024-01-01,1", {}, "f1.csv, line 2.*f0.csv are numbers"),
        ("t,x 0,1", {}, "f1.csv, line 1: there is no column"),
        ("t,b 0,1", {"inputs": ["u"]}, "input 'u'"),
        ("t,b 0,1", {"columns": {"a": "f9.csv:a"}}, "f9.csv:a"),
    ],
)
def test_faults(merge, second, options, message):
    with pytest.raises(TableError, match=message):
        merge("t,a 0,1", second, **options)


def test_a_file_given_twice():
    with pytest.raises(TableError, match="twice"):
        read_log(["a.csv", "./a.csv"], measurements=["a"], time="t")
