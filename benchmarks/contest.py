"""Checking that contenders agree, and then timing them in turns."""

import dataclasses
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from benchmarks.goals import Goal
from benchmarks.problems import Skipped
from kfgen.tools.timing import Ratio, take_turns

Record = dict[str, Any]
"""One line of results, as it goes into the JSON."""

# In standard deviations. dynamax's jitter and the standard form's rounding need room.
TOLERANCE = 1e-4


class DisagreementError(ArithmeticError):
    """Two contenders gave different answers, so their times would mean nothing."""


class Answer(NamedTuple):
    """What a contender keeps. `x` and `P` may hold only the last rows."""

    x: np.ndarray
    P: np.ndarray | None = None
    loglik: float | None = None


def answer_of(estimate: Any) -> Answer:
    return Answer(estimate.x, estimate.P, estimate.loglik)


@dataclass(frozen=True)
class Entry:
    """One way to do the work. `call` is timed; `read` makes an Answer of its result."""

    call: Callable[[], Any]
    steps: int
    read: Callable[[Any], Answer] = lambda result: Answer(*result)
    setting: str = ""


def difference(answer: Answer, expected: Answer) -> float:
    """The largest, with means and covariances relative to the standard deviations."""
    x, P = expected.x[-len(answer.x) :], expected.P[-len(answer.x) :]
    deviations = np.sqrt(np.diagonal(P, axis1=-2, axis2=-1))
    apart = [np.abs((answer.x - x) / deviations).max()]
    if answer.P is not None:
        scales = deviations[..., :, None] * deviations[..., None, :]
        apart.append(np.abs((answer.P - P) / scales).max())
    if answer.loglik is not None:
        apart.append(abs(answer.loglik - expected.loglik) / len(expected.x))
    return float(np.max(apart))


def check(who: str, answer: Answer, expected: Answer) -> float:
    apart = difference(answer, expected)
    if not apart <= TOLERANCE:
        raise DisagreementError(f"{who} differs from kfgen by {apart:.1e} deviations")
    return apart


def compared(
    case: str, rival: str, ours: list[float], theirs: list[float], goal: Goal | None
) -> Record:
    """From the seconds of each round. The ratio runs the way that its goal does."""
    at_most = goal is not None and goal.at_most
    ratio = Ratio.between(ours, theirs) if at_most else Ratio.between(theirs, ours)
    return {
        "case": case,
        "rival": rival,
        "kfgen_seconds": statistics.median(ours),
        "rival_seconds": statistics.median(theirs),
        "ratio_is": "times as long" if at_most else "times faster",
        "ratio": dataclasses.asdict(ratio),
        "goal": goal and goal.bound,
        "met": goal and goal.is_met_by(ratio.median),
    }


def skipped(case: str, rival: str, reason: object) -> Record:
    return {"case": case, "rival": rival, "skipped": str(reason)}


def race(
    case: str,
    ours: Entry,
    rivals: Mapping[str, Callable[[], list[Entry]]],
    expected: Callable[[int], Answer],
    goals: Mapping[str, Goal],
    rounds: int,
) -> list[Record]:
    """Seconds a step against each rival's fastest entry.

    `expected` gives kfgen's full answer for an entry of so many steps.
    """
    entries, records, differences = {"kfgen": [ours]}, {}, {}
    for name, enter in rivals.items():
        try:
            entries[name] = enter()
        except Skipped as reason:
            records[name] = skipped(case, name, reason)
    calls = {}
    for name, own in entries.items():
        for entry in own:  # this is the warm-up too
            label = f"{name} {entry.setting}"
            answer = entry.read(entry.call())
            differences[entry] = check(
                f"{case}: {label}", answer, expected(entry.steps)
            )
            calls[label] = entry.call
    seconds = take_turns(calls, rounds)

    def a_step(name: str, entry: Entry) -> list[float]:
        return [turn / entry.steps for turn in seconds[f"{name} {entry.setting}"]]

    for name in rivals.keys() - records.keys():
        best = min(entries[name], key=lambda e: statistics.median(a_step(name, e)))
        times = a_step("kfgen", ours), a_step(name, best)
        records[name] = compared(case, name, *times, goals.get(name)) | {
            "setting": best.setting,
            "steps": best.steps,
            "difference": differences[best],
        }
    return [records[name] for name in rivals]
