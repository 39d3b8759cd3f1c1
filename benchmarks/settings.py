"""What a run covers, how large it is, and where it writes."""

from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "build" / "benchmarks"


@dataclass(frozen=True)
class Size:
    rows: int
    python_rows: int
    """For peers that loop in Python. Their cost a row is constant, and high."""
    series: int
    rows_a_series: int
    rounds: int
    cold_rounds: int
    sweep_states: tuple[int, ...]


FULL = Size(
    rows=10_000,
    python_rows=200,
    series=2_000,
    rows_a_series=100,
    rounds=5,
    cold_rounds=2,
    sweep_states=(1, 2, 3, 4, 6, 7, 8, 10, 12, 16, 24, 50, 100),
)
QUICK = Size(
    rows=400,
    python_rows=40,
    series=32,
    rows_a_series=40,
    rounds=2,
    cold_rounds=1,
    sweep_states=(1, 5, 10),
)


@dataclass(frozen=True)
class Settings:
    size: Size
    models: tuple[str, ...]
    peers: tuple[str, ...]

    def models_among(self, *names: str) -> list[str]:
        return [name for name in names if name in self.models]

    def peers_among(self, *names: str) -> list[str]:
        return [name for name in names if name in self.peers]
