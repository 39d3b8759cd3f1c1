"""What a check found, as a table that ends in plain words or as JSON."""

import dataclasses
import json
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kfgen.tools.check.statistics import Finding
from kfgen.tools.wording import printable

MOST_ROWS = 40


@dataclass(frozen=True)
class Report:
    """`scales` holds the factors on Q or a sensor's R that would fit better.

    `figures` test nothing, but serve to compare filters.
    """

    model: str
    source: str
    findings: Sequence[Finding]
    notes: Sequence[str]
    verdict: Sequence[str]
    flagged: bool
    scales: Mapping[str, float] = field(default_factory=dict)
    figures: Mapping[str, float] = field(default_factory=dict)

    def as_json(self) -> str:
        return json.dumps(self.as_dict(), indent=2)

    def as_dict(self) -> dict:
        findings = [
            {
                key: None if isinstance(v, float) and not math.isfinite(v) else v
                for key, v in dataclasses.asdict(finding).items()
            }
            | {"flagged": finding.flagged}
            for finding in self.findings
        ]
        return vars(self) | {"findings": findings}

    def as_text(self, encoding: str = "utf-8") -> str:
        shown, notes = self.findings, list(self.notes)
        if len(shown) > MOST_ROWS:
            shown = [f for f in shown if f.flagged or f.name == "NEES"][:MOST_ROWS]
            notes.append(
                f"{len(shown)} of {len(self.findings)} tests are shown; --json has all."
            )
        rows = [("test", "of", "value", "expected", "bounds", "")]
        rows += [_cells(finding, encoding) for finding in shown]
        return laid_out(
            f"{self.model}: {self.source}", rows, notes, self.verdict, encoding
        )


def laid_out(
    title: str,
    rows: Sequence[Sequence[str]],
    notes: Sequence[str],
    verdict: Sequence[str],
    encoding: str,
) -> str:
    """The first of the rows is their heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    parts = [
        [title],
        table if rows[1:] else [],
        [_filled(f"Note: {note}", encoding) for note in notes],
        [_filled(sentence, encoding) for sentence in verdict],
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def number(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 1e4 else f"{value:.2e}"


def _filled(text: str, encoding: str) -> str:
    return textwrap.fill(printable(text, encoding), 88, break_on_hyphens=False)


def _cells(finding: Finding, encoding: str) -> tuple[str, str, str, str, str, str]:
    low = "up" if finding.low is None else number(finding.low)
    return (
        finding.name,
        printable(finding.subject, encoding),
        number(finding.value),
        number(finding.expected),
        f"{low} to {number(finding.high)}",
        "FLAGGED" if finding.flagged else "ok",
    )
