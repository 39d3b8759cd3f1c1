"""The contenders of the benchmarks agree. Nothing here asserts a time."""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.contest import Answer, DisagreementError, check
from benchmarks.environment import describe
from benchmarks.peers import numba_filter
from benchmarks.report import Report
from benchmarks.sections.speed import one_series
from benchmarks.settings import QUICK, ROOT, Settings

IN_THE_DEV_EXTRA = ("numpy", "numba", "filterpy", "statsmodels")


def test_peers_agree_and_a_missing_one_is_skipped(
    monkeypatch: pytest.MonkeyPatch, tmp_path: Path
) -> None:
    monkeypatch.setitem(sys.modules, "pykalman", None)  # as if it were not installed
    for name in ("linear", "update", "store"):  # compiling these takes many seconds
        monkeypatch.setattr(numba_filter, name, getattr(numba_filter, name).py_func)
    settings = Settings(QUICK, ("cv4",), (*IN_THE_DEV_EXTRA, "pykalman"))
    records = {record["rival"]: record for record in one_series(settings)}
    assert all(records[peer]["difference"] < 1e-9 for peer in IN_THE_DEV_EXTRA)
    assert records["pykalman"]["skipped"] == "pykalman is not installed"

    page = tmp_path / "performance.md"
    page.write_text("before\n<!-- benchmarks -->stale<!-- /benchmarks -->\nafter\n")
    setup = {"environment": describe(), "size": dataclasses.asdict(QUICK)}
    for peer in ("numpy", "pykalman"):
        Report(tmp_path).add("single", setup | {"records": [records[peer]]}, True)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("before\n") and text.endswith("\nafter\n")
    assert "a step | numpy |" in text and "Skipped pykalman" in text
    assert "stale" not in text


def test_the_published_figures_are_the_measured_ones() -> None:
    blocks = Report(ROOT / "docs").blocks()
    page = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    assert all(block and block in page for block in blocks.values())
    assert blocks["headlines"] in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("field", Answer._fields)
@pytest.mark.parametrize("factor", [1.01, float("nan")])
def test_a_wrong_answer_is_refused(field: str, factor: float) -> None:
    right = Answer(np.ones((3, 2)), np.tile(np.eye(2), (3, 1, 1)), -5.0)
    wrong = right._replace(**{field: getattr(right, field) * factor})
    with pytest.raises(DisagreementError):
        check("a peer", wrong, right)
