"""Tables written exactly, safely and whole."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kfgen.tools.tables import TableError, read_log, write_table


@pytest.mark.parametrize("name", ["out.csv", "out.TSV", "out.parquet"])
def test_numbers_survive_to_the_last_bit(tmp_path, name):
    values = np.frombuffer(np.random.default_rng(0).bytes(8 * 40_000))
    values = np.append(values[np.isfinite(values)], [np.nan, 5e-324, 0.1, 1.0])
    write_table(pd.DataFrame({"t": range(len(values)), "a": values}), tmp_path / name)
    log = read_log([tmp_path / name], measurements=["a"], time="t")
    assert_array_equal(log.z[:, 0], values)


def test_standard_output_gets_csv(capsys):
    write_table(pd.DataFrame({"id": ["007", "é,"], "x": [-0.1, np.nan]}), None)
    assert capsys.readouterr().out == 'id,x\n007,-0.1\n"é,",\n'


def test_text_cannot_become_a_formula(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", '=a("b")']
    safe = ["-5", "-1.5e3", "a=b", "a\rb"]
    write_table(pd.DataFrame({"=id": risky + safe, "x": -1.5}), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=id", "x"]
    assert rows == [[text, "-1.5"] for text in ["'" + text for text in risky] + safe]


@pytest.mark.parametrize(
    "text", ["2024-01-31", "2024-01-31 09:05:00.250", "2024-01-31 00:00:00-03:30"]
)
def test_times_keep_their_digits_and_zone(capsys, text):
    write_table(pd.DataFrame({"t": pd.to_datetime([text, None])}), None)
    assert capsys.readouterr().out == f't\n{text}\n""\n'


def test_an_interrupt_leaves_the_old_file(tmp_path):
    def interrupt(done):
        raise KeyboardInterrupt

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_table(pd.DataFrame({"x": [1.0]}), path, progress=interrupt)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_permissions_are_ordinary(tmp_path):
    (tmp_path / "plain").touch()
    write_table(pd.DataFrame({"x": [1.0]}), tmp_path / "out.csv")
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.xlsx", ".parquet"), ("none/out.csv", "no folder"), ("", "is a folder")],
)
def test_paths_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(TableError, match=message):
        write_table(pd.DataFrame({"x": [1.0]}), tmp_path / name)


def test_two_columns_of_one_name():
    with pytest.raises(TableError, match="two columns called 't'"):
        write_table(pd.DataFrame([[1, 2]], columns=["t", "t"]), None)
