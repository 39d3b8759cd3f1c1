"""Finding the peers that are installed."""

import functools
import importlib
from collections.abc import Callable, Iterable

from benchmarks.contest import Entry
from benchmarks.problems import Problem, Skipped
from benchmarks.settings import Size

PEERS = {
    "numpy": "with_numpy",
    "numba": "with_numba",
    "filterpy": "with_filterpy",
    "pykalman": "with_pykalman",
    "simdkalman": "with_simdkalman",
    "statsmodels": "with_statsmodels",
    "dynamax": "with_dynamax",
    "fast-kalman": "with_fast_kalman",
    "Eigen": "with_eigen",
}


def _entries(peer: str, work: str, problem: Problem, size: Size) -> list[Entry]:
    try:
        module = importlib.import_module(f"benchmarks.peers.{PEERS[peer]}")
    except ModuleNotFoundError as error:
        raise Skipped(f"{error.name} is not installed") from error
    return getattr(module, work)(problem, size)


def rivals(
    peers: Iterable[str], work: str, problem: Problem, size: Size
) -> dict[str, Callable[[], list[Entry]]]:
    return {
        peer: functools.partial(_entries, peer, work, problem, size) for peer in peers
    }
