"""Keeping results as JSON, and showing them in a page with charts."""

import importlib.util
import json
import sys
from pathlib import Path
from typing import Any

from benchmarks import summary
from benchmarks.contest import Record
from benchmarks.suite import SECTIONS, UNLISTED

Run = dict[str, Any]
"""A section's `records`, with the `environment` and `size` that they came from."""


def _key(record: Record) -> tuple[str, str | None]:
    return record["case"], record.get("rival")


def _setup(run: Run) -> str:
    where, size = run["environment"], run["size"]
    versions = ", ".join(f"{name} {v}" for name, v in where["versions"].items())
    return (
        f"{where['cpu']} ({where['cores']} cores, {where['simd']}), {where['system']}, "
        f"BLAS kernel {where['blas']}. {versions}. One series has {size['rows']:,} "
        f"rows ({size['python_rows']} for peers that loop in Python); many series "
        f"are {size['series']:,} of {size['rows_a_series']} rows."
    )


def fill(page: Path, blocks: dict[str, str]) -> None:
    """Replace what stands between each pair of marks that the page has."""
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        begin, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        before, opened, rest = text.partition(begin)
        _, closed, after = rest.partition(end)
        if opened and not closed:
            raise SystemExit(f"{page} has {begin} but no {end} after it")
        if opened:
            text = f"{before}{begin}\n\n{block}\n\n{end}{after}"
    page.write_text(text, encoding="utf-8")


class Report:
    """The files in one folder. Sections that are not rerun keep their results."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.data, self.page = folder / "benchmarks.json", folder / "performance.md"
        self.runs: dict[str, Run] = {}
        if self.data.exists():
            self.runs = json.loads(self.data.read_text(encoding="utf-8"))

    def add(self, section: str, run: Run, partial: bool) -> None:
        """A partial run updates the records of an earlier one of the same setup."""
        earlier = self.runs.get(section)
        if partial and earlier and _setup(earlier) == _setup(run):
            merged = {_key(r): r for r in (*earlier["records"], *run["records"])}
            run = run | {"records": list(merged.values())}
        self.runs[section] = run
        self.runs = {name: self.runs[name] for name in SECTIONS if name in self.runs}
        self.folder.mkdir(parents=True, exist_ok=True)
        self.data.write_text(json.dumps(self.runs, indent=1) + "\n", encoding="utf-8")
        blocks = self.blocks()
        if not self.page.exists():
            marks = (f"<!-- {name} --><!-- /{name} -->\n" for name in blocks)
            self.page.write_text("\n".join(["# Performance\n", *marks]))
        fill(self.page, blocks)

    def blocks(self) -> dict[str, str]:
        results = {name: run["records"] for name, run in self.runs.items()}
        return {
            "headlines": summary.headlines(results),
            "losses": summary.losses(results),
            "benchmarks": self._sections(),
        }

    def _sections(self) -> str:
        parts, setups = [], {}
        for name in (name for name in self.runs if name not in UNLISTED):
            section, run = SECTIONS[name], self.runs[name]
            parts += [f"### {section.title}", section.show(run["records"])]
            setups.setdefault(_setup(run), []).append(section.title)
        parts.append("### Hardware and versions")
        for setup, titles in setups.items():
            parts.append(
                f"*{'; '.join(titles)}:* {setup}" if len(setups) > 1 else setup
            )
        return "\n\n".join(parts)

    def draw(self) -> None:
        if importlib.util.find_spec("matplotlib") is None:
            print("skipped the charts: matplotlib is not installed", file=sys.stderr)
            return
        from benchmarks import charts

        for section, chart in (("single", charts.speed), ("sweep", charts.sweep)):
            if run := self.runs.get(section):
                path = self.folder / f"{chart.__name__}.png"
                chart(run["records"], run["environment"]["cpu"], path)
