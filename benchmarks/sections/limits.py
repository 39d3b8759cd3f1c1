"""The least time that a row could take on this CPU, and our distance from it."""

import ctypes
import functools
import math
import statistics
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from benchmarks import models, native, problems
from benchmarks.contest import Record, skipped
from benchmarks.settings import Settings
from kfgen.compiler import compile_model
from kfgen.lower.program import Program
from kfgen.machines.graph import Node, reachable
from kfgen.tools.timing import take_turns

Costs = Mapping[str, float]

LATENCIES = ("add", "multiply", "multiply_add", "divide")
THROUGHPUTS = ("scalar_throughput", "vector_throughput")
OPERATIONS = 2_400_000
NEAR_ONE = 1 - 1e-9  # keeps every chain clear of overflow and of subnormal numbers
BEYOND_CACHES = 256 * 2**20
SETTLING_ROWS = 8
MOST_STATES_COUNTED = 16


def _least_seconds(calls: Mapping[str, Callable[[], object]], rounds: int) -> Costs:
    return {name: min(times) for name, times in take_turns(calls, rounds).items()}


def _machine(rounds: int) -> Costs:
    """Seconds an operation, and a byte written to main memory."""
    source = Path(__file__).with_name("probes.cpp")
    library, calls = native.library(source, "-fno-tree-vectorize"), {}
    for name in (*LATENCIES, *THROUGHPUTS):
        probe = library[name]
        probe.argtypes = (ctypes.c_long, ctypes.c_double)
        probe.restype = ctypes.c_double
        calls[name] = functools.partial(probe, OPERATIONS, NEAR_ONE)
    costs = {k: v / OPERATIONS for k, v in _least_seconds(calls, rounds).items()}
    writes = _least_seconds(_writes(BEYOND_CACHES), rounds)
    return costs | {name: seconds / BEYOND_CACHES for name, seconds in writes.items()}


def _writes(size: int) -> dict[str, Callable[[], object]]:
    """Filling memory that is already mapped, and memory that is newly allocated."""
    mapped = np.ones(size // 8)
    return {"write": lambda: mapped.fill(0.1), "new": lambda: np.full(size // 8, 0.1)}


def _finish(node: Node, ready: Mapping[int, float], costs: Costs) -> float:
    """When a node's value is known, given that of each earlier node."""
    latest = max(ready[argument.index] for argument in node.arguments)
    if node.kind in ("+", "-"):
        choices = [latest + costs["add"]]
        for product, term in (node.arguments, node.arguments[::-1]):
            if product.kind == "*":
                operands = (ready[n.index] for n in (*product.arguments, term))
                choices.append(max(operands) + costs["multiply_add"])
        return min(choices)
    return latest + {"*": costs["multiply"], "/": costs["divide"]}.get(node.kind, 0.0)


def _traced_chain(program: Program, costs: Costs) -> float:
    """How much later each row's covariance is ready, with unlimited execution units.

    Selects are free, and so are the model's own functions.
    """
    stages = [
        (routine.writes, reachable(routine.writes.values()))
        for stage, routine in program.filter.routines.items()
        if stage.partition(" ")[0] in ("predict", "update")
    ]
    carried: dict[str, float] = {}
    ends = []
    for _ in range(2 * SETTLING_ROWS):
        for writes, nodes in stages:
            ready: dict[int, float] = {}
            for node in nodes:
                if node.arguments:
                    ready[node.index] = _finish(node, ready, costs)
                else:
                    ready[node.index] = carried.get(node.value, 0.0)
            carried |= {place: ready[node.index] for place, node in writes.items()}
        ends.append(max(carried.values()))
    return (ends[-1] - ends[SETTLING_ROWS - 1]) / SETTLING_ROWS


def _estimated_chain(states: int, components: int, costs: Costs) -> float:
    """For the row loops, which have no graph; sums are taken to be trees.

    A predict is two products. An update is H P, H P H', a division and an elimination
    for each component, the gain, and Joseph's three products.
    """

    def product(terms: int) -> float:
        return costs["multiply"] + math.ceil(math.log2(terms)) * costs["add"]

    pivot = costs["divide"] + costs["multiply"] + costs["multiply_add"]
    return 5 * product(states) + 3 * product(components) + components * pivot


def _operations(name: str, states: int) -> int:
    """Those of the unrolled code, which has no zeros, where that is quick to count."""
    built = problems.built(name)
    if states > MOST_STATES_COUNTED:
        return built.program.operations
    unrolled = compile_model(models.model(name), lowering="unrolled").program
    return min(built.program.operations, unrolled.operations)


def _limit(name: str, costs: Costs, settings: Settings) -> Record:
    built, z = problems.built(name), problems.one_series(name, settings.size.rows).z
    estimate, unrolled = built.module.filter(z), built.lowering == "unrolled"
    calls = _writes(estimate.x.nbytes + estimate.P.nbytes)
    calls["kfgen"] = functools.partial(built.module.filter, z)
    seconds = take_turns(calls, settings.size.rounds)
    ours = statistics.median(seconds["kfgen"]) / len(z)
    operations = _operations(name, estimate.x.shape[1])
    multiply_adds = operations / 2
    bounds = {
        "latency": _traced_chain(built.program, costs)
        if unrolled
        else _estimated_chain(estimate.x.shape[1], z.shape[1], costs),
        "throughput": multiply_adds * costs["vector_throughput"],
        "memory": min(seconds["write"]) / len(z),
    }
    applies = max(bounds, key=bounds.__getitem__)
    return {
        "case": name,
        "lowering": built.lowering,
        "operations": operations,
        "kfgen_seconds": ours,
        "bound_seconds": bounds,
        "applies": applies,
        "distance": ours / bounds[applies],
        "scalar_seconds": multiply_adds * costs["scalar_throughput"],
        "new_memory_seconds": min(seconds["new"]) / len(z),
    }


def limits(settings: Settings) -> Iterator[Record]:
    try:
        costs = _machine(settings.size.rounds)
    except problems.Skipped as reason:
        yield skipped("every model", "the probes", reason)
        return
    yield {"case": "machine", "seconds": costs}
    for name in settings.models:
        yield _limit(name, costs, settings)
