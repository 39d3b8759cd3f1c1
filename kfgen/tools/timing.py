"""Timing rivals fairly on a noisy machine."""

import platform
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import cpuinfo
from threadpoolctl import threadpool_limits

SHORTEST_TURN = 0.02


@dataclass(frozen=True)
class Ratio:
    """How many times as long one took as another: the median and range over rounds."""

    median: float
    least: float
    most: float

    @classmethod
    def between(cls, slower: list[float], faster: list[float]) -> "Ratio":
        ratios = [a / b for a, b in zip(slower, faster, strict=True)]
        return cls(statistics.median(ratios), min(ratios), max(ratios))


def take_turns(
    calls: Mapping[str, Callable[[], object]], rounds: int
) -> dict[str, list[float]]:
    """Seconds a call in each round, on one BLAS thread. Warm the calls up first."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    with threadpool_limits(1):
        for _ in range(rounds):
            for name, call in calls.items():
                seconds[name].append(_one_turn(call))
    return seconds


def _one_turn(call: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < SHORTEST_TURN:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def cpu_name() -> str:
    return cpuinfo.get_cpu_info().get("brand_raw") or platform.machine()
