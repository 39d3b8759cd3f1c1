"""Live: timestamped readings, kept so that a late one can be put in its place."""

import collections
import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from kfgen.runtime.host.arguments import shaped
from kfgen.runtime.host.clock import as_seconds, as_times
from kfgen.runtime.spec import Scheme

MOST_REMEMBERED = 1_000_000


class Snapshot(NamedTuple):
    """All of a `Filter` that a step changes."""

    scheme: Scheme
    memory: np.ndarray
    past: tuple[np.ndarray, ...]  # the rows that a lag keeps
    has_row: bool  # whether a row has begun


class Replayed(Protocol):
    def _state(self) -> Snapshot: ...
    def _resume(self, state: Snapshot) -> None: ...
    def _now(self) -> float: ...
    def _observe(self, first: bool, time: float, z: np.ndarray, u: object) -> bool: ...


class Observed(NamedTuple):
    time: float
    rank: int  # of the first component; equal times keep the sensors' declared order
    z: np.ndarray
    u: np.ndarray | dict | None
    first: bool = False  # whether the start holds at this reading
    before: Any = None  # the filter's `Snapshot`, or its stored form


class History:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.entries: collections.deque[Observed] = collections.deque()
        self.origin: Any = None  # 0.0, or the first datetime64; None before any reading

    def forget(self) -> None:
        """The filter was changed in some way that a replay would undo."""
        self.entries.clear()

    def seconds_at(self, t: object) -> tuple[object, float]:
        """The origin, and the time since then."""
        if type(t) is float and type(self.origin) is float and math.isfinite(t):
            return 0.0, t
        moment = shaped(as_times(t, "t"), "t", ())
        if not np.isfinite(moment):
            raise ValueError(f"t must be finite, but is {t}")
        is_date = moment.dtype.kind == "M"
        origin = (
            (moment[()] if is_date else 0.0) if self.origin is None else self.origin
        )
        if is_date != isinstance(origin, np.datetime64):
            raise ValueError(
                f"t must be of the same kind as the first one, but is {t!r}"
            )
        return origin, float(as_seconds(moment - origin if is_date else moment, "t"))

    def insert(
        self, live: Replayed, t: object, z: np.ndarray, u: np.ndarray | dict | None
    ) -> bool:
        origin, time = self.seconds_at(t)
        new = Observed(time, int(np.isnan(z).argmin()) if self.seconds else 0, z, u)
        later = []
        for entry in reversed(self.entries):
            if entry[:2] <= new[:2]:
                break
            later.append(entry)
        first = later[-1].first if later else self.origin is None
        now = live._state()
        try:
            if later:
                self.check_lateness(
                    time, live._now(), time < live._now() - self.seconds
                )
                live._resume(later[-1].before)
            if not first and time < live._now():
                live._resume(now)
                self.check_lateness(time, live._now(), True)
            if len(self.entries) >= MOST_REMEMBERED:
                raise ValueError(
                    f"history={self.seconds:g} s holds {MOST_REMEMBERED:,} readings, "
                    "which is the limit; use a shorter one"
                )
            replayed, outcomes = [], []
            for entry in (new, *reversed(later)):
                before = live._state() if self.seconds else None
                replayed.append(entry._replace(first=first, before=before))
                outcomes.append(live._observe(first, entry.time, entry.z, entry.u))
                first = False
        except BaseException:
            live._resume(now)
            raise
        self.origin = origin
        for _ in later:
            self.entries.pop()
        self.entries.extend(replayed if self.seconds else ())
        while self.entries and self.entries[0].time < live._now() - self.seconds:
            self.entries.popleft()
        return outcomes[0]

    def check_lateness(self, time: float, now: float, refused: bool) -> None:
        if refused:
            raise ValueError(
                f"t is {now - time:g} s before the filter's time, further back than it "
                f"remembers (history={self.seconds:g}); make the Filter with a longer "
                "history, and feed it through observe alone"
            )

    def copy(self) -> "History":
        twin = copy.copy(self)
        twin.entries = self.entries.copy()
        return twin

    def exported(self, export: Callable[[Snapshot], dict]) -> dict:
        entries = [e._replace(before=export(e.before))._asdict() for e in self.entries]
        return {"seconds": self.seconds, "origin": self.origin, "entries": entries}

    @classmethod
    def imported(cls, stored: dict, restore: Callable[[dict], Snapshot]) -> "History":
        history = cls(stored["seconds"])
        history.origin = stored["origin"]
        for entry in stored["entries"]:
            history.entries.append(
                Observed(**entry | {"before": restore(entry["before"])})
            )
        return history
