"""The checks of the extended and the unscented filter, side by side."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass

from kfgen.tools.check.report import MOST_ROWS, Report, laid_out, number
from kfgen.tools.wording import printable


@dataclass(frozen=True)
class Comparison:
    """Reports by method, on the same runs or readings."""

    reports: Mapping[str, Report]

    @property
    def flagged(self) -> bool:
        return all(report.flagged for report in self.reports.values())

    def as_json(self) -> str:
        parts = {method: report.as_dict() for method, report in self.reports.items()}
        return json.dumps(parts | {"verdict": self.verdict()}, indent=2)

    def as_text(self, encoding: str = "utf-8") -> str:
        reports = list(self.reports.values())
        found = [{(f.name, f.subject): f for f in own.findings} for own in reports]
        tests = {key: finding for own in found for key, finding in own.items()}
        rows = [["test", "of", "expected", *self.reports]]
        for key, finding in list(tests.items())[:MOST_ROWS]:
            values = (
                number(own[key].value) + " FLAGGED" * own[key].flagged
                if key in own
                else "-"
                for own in found
            )
            rows.append(
                [key[0], printable(key[1], encoding), number(finding.expected), *values]
            )
        figures = [own.figures for own in reports]
        for label in list(dict.fromkeys(k for own in figures for k in own))[:MOST_ROWS]:
            name, _, subject = printable(label, encoding).partition(" of ")
            values = (f"{own[label]:.6g}" if label in own else "-" for own in figures)
            rows.append([name, subject, "", *values])
        notes = list(dict.fromkeys(note for own in reports for note in own.notes))
        if len(tests) > MOST_ROWS:
            notes.append(
                f"{MOST_ROWS} of {len(tests)} tests are shown; --json has all."
            )
        title = f"{reports[0].model}: {reports[0].source}"
        return laid_out(title, rows, notes, self.verdict(), encoding)

    def verdict(self) -> list[str]:
        sentences = [
            f"With the {method} method: {report.verdict[0]}"
            for method, report in self.reports.items()
        ]
        passing = [m for m, report in self.reports.items() if not report.flagged]
        if len(passing) > 1:
            return [*sentences, "Both pass, and the extended filter is the faster."]
        if passing:
            return [*sentences, f"Only the {passing[0]} filter passes."]
        first, second = map(_misfit, self.reports.values())
        if abs(first - second) < 0.05 or first == second:
            last = "Neither passes, and the method makes little difference."
            return [*sentences, last]
        nearer = list(self.reports)[second < first]
        return [*sentences, f"Neither passes, but the {nearer} filter is nearer."]


def _misfit(report: Report) -> float:
    """How far the squared errors are from what the filter says, as a logarithm."""
    sizes = [f for f in report.findings if f.name in ("NEES", "NIS") and f.value > 0]
    return max((abs(math.log(f.value / f.expected)) for f in sizes), default=math.inf)
