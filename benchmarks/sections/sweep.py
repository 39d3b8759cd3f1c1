"""From 1 to 100 states, dense and sparse, to show where the lowering switches."""

from collections.abc import Iterator

import numpy as np

from benchmarks import models, problems
from benchmarks.contest import Entry, Record, race
from benchmarks.peers.registry import rivals
from benchmarks.sections.speed import answers, entry
from benchmarks.settings import Settings
from kfgen import Model

NEAR = 2  # a factor in states; unrolling far past the switch takes minutes to compile
MOST_ENTRIES = 2_000_000  # of all the covariances; larger models get fewer rows


def chain(states: int, components: int) -> models.Matrices:
    """Each state is coupled to its neighbours, so F is sparse and yet P fills in."""
    rng = np.random.default_rng(states)
    F = np.triu(np.tril(rng.normal(size=(states, states)), 1), -1)
    return {
        "F": F * 0.95 / np.abs(np.linalg.eigvals(F)).max(),
        "H": np.eye(states)[np.arange(components) * states // components],
        "Q": np.diag(rng.uniform(0.5, 1.5, states)),
        "R": np.eye(components),
    }


FAMILIES = {"dense": models.dense, "sparse": chain}


class _Point:
    def __init__(self, family: str, states: int) -> None:
        self.family, self.states = family, states
        self.matrices = FAMILIES[family](states, max(1, states // 4))
        self.model = Model.linear(f"sweep_{family}{states}", **self.matrices)
        self.built = problems.build(self.model)

    def measure(self, both_lowerings: bool, settings: Settings) -> Record:
        size, module, lowering = settings.size, self.built.module, self.built.lowering
        rows = min(size.rows, MOST_ENTRIES // self.states**2)
        problem = problems.linear_problem(self.matrices, rows)
        # The numpy loop always runs, as the independent check of the answers.
        others = rivals(["numpy"], "filter", problem, size)
        other = "looped" if lowering == "unrolled" else "unrolled"

        def forced() -> list[Entry]:
            return [entry(problems.build(self.model, other).module.filter, problem.z)]

        case = f"{self.family} {self.states}"
        records = race(
            case,
            entry(module.filter, problem.z),
            others | ({other: forced} if both_lowerings else {}),
            answers(module.filter, problem.z),
            {},
            size.rounds,
        )
        return {
            "case": case,
            "family": self.family,
            "states": self.states,
            "rows": rows,
            "lowering": lowering,
            "operations": self.built.program.operations,
            "seconds": {lowering: records[0]["kfgen_seconds"]}
            | {record["rival"]: record["rival_seconds"] for record in records},
            "ratios": {record["rival"]: record["ratio"] for record in records},
        }


def sweep(settings: Settings) -> Iterator[Record]:
    for family in FAMILIES:
        points = [_Point(family, states) for states in settings.size.sweep_states]
        for point in points:
            nearby = [p for p in points if 1 / NEAR <= p.states / point.states <= NEAR]
            near_switch = len({other.built.lowering for other in nearby}) > 1
            yield point.measure(near_switch, settings)
