"""Algorithms: Gaussian mixtures and Markov chains, for interacting multiple models.

A mixture with the weights w has the mean x = sum(w[i] x[i]) and the covariance
sum(w[i] (P[i] + (x[i] - x) (x[i] - x)')). A part that lacks some states takes those of
the parts that have them, as independent of its own (Yuan and others' unbiased mixing).
Weights are logarithms, so that a mode comes back from any depth.
"""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import exp, larger, log, summed
from kfgen.machines.ops import (
    where,
)
from kfgen.machines.protocols import Number, Scalar, Stored
from kfgen.machines.storage import Entries, vector

Holders = tuple[int, ...]


def never() -> float:
    """The logarithm of zero. It is finite, and so is the sum of a few."""
    return float(np.finfo(machine().dtype.name).min) / 16


def log_chance(chance: Scalar) -> Scalar:
    if type(chance) is float:
        return float(np.log(chance)) if chance > 0.0 else never()
    return where(chance > 0.0, log(chance), never())


class Shares(NamedTuple):
    of: dict[int, Scalar]
    largest: Number  # logarithm
    total: Scalar  # of the weights, over the largest


class Weights:
    """From their logarithms, which need not be normalised."""

    def __init__(self, logs: Iterable[Scalar]) -> None:
        self.logs = [machine().number(value) for value in logs]
        self.among = functools.cache(self.shares_among)
        self.everyone = tuple(range(len(self.logs)))

    def shares_among(self, holders: Holders) -> Shares:
        largest = functools.reduce(larger, (self.logs[i] for i in holders))
        if len(holders) == 1:
            return Shares({holders[0]: 1.0}, largest, 1.0)
        weights = {i: exp(self.logs[i] - largest) for i in holders}
        scale = 1.0 / (total := summed(weights.values()))
        return Shares({i: w * scale for i, w in weights.items()}, largest, total)

    def shares(self) -> list[Scalar]:
        return list(self.among(self.everyone).of.values())

    def log_total(self) -> Number:
        _, largest, total = self.among(self.everyone)
        return largest + log(machine().number(total))

    def log_shares(self) -> list[Number]:
        _, largest, total = self.among(self.everyone)
        offset = log(machine().number(total))
        return [larger((v - largest) - offset, 2 * never()) for v in self.logs]


def arrivals(
    logs: Sequence[Number], chances: Sequence[Scalar]
) -> tuple[Weights, Number]:
    """The weights of the modes from which one is entered, and their total's logarithm.

    One that cannot be entered follows the others, so that its numbers stay sound.
    """
    joint = [v + log_chance(chance) for v, chance in zip(logs, chances, strict=True)]
    if all(type(chance) is float and chance > 0.0 for chance in chances):
        return (weights := Weights(joint)), weights.log_total()
    is_dead = functools.reduce(larger, joint) < 0.5 * never()
    weights = Weights(where(is_dead, *pair) for pair in zip(logs, joint, strict=True))
    return weights, where(is_dead, never(), weights.log_total())


class Frame(NamedTuple):
    """A space, with names by which its entries are matched to another's."""

    space: Space
    states: Sequence[str]

    @property
    def errors(self) -> Sequence[str]:
        return self.space.error_names(self.states)


class Gaussian:
    """A mean and a covariance by name, as they were when this was made."""

    def __init__(self, frame: Frame, x: Stored, P: Stored) -> None:
        self.x = {name: x[i] for i, name in enumerate(frame.states)}
        self.P: dict[Hashable, Scalar] = {}
        self.errors = errors = frame.errors
        for j, column in enumerate(errors):
            for i, row in enumerate(errors[: j + 1]):
                self.P[row, column] = self.P[column, row] = P[i, j]

    def within(self, frame: Frame) -> tuple[Entries, Entries]:
        """Its x and P in that frame, with zeros for the states that it lacks."""
        rows = list(enumerate(frame.errors))
        P = {(i, j): self.P[a, b] for i, a in rows for j, b in rows if (a, b) in self.P}
        x = vector(self.x.get(name, 0.0) for name in frame.states)
        return x, Entries((len(rows),) * 2, P)


def merged(
    frame: Frame, parts: Sequence[Gaussian], weights: Weights
) -> tuple[Stored, Entries]:
    """The mixture's mean and covariance, by way of the offsets from its heaviest part.

    So angles mix across their seam, and parts that agree lose no digits.
    """

    def heaviest(name: str) -> Scalar:
        first, *others = holders = tuple(i for i, p in enumerate(parts) if name in p.x)
        value, largest = parts[first].x[name], weights.among(holders).largest
        for i in others:
            value = where(weights.logs[i] >= largest, parts[i].x[name], value)
        return machine().number(value)

    space, origin = frame.space, vector(map(heaviest, frame.states))
    offsets = [
        space.local(
            vector(part.x.get(name, origin[i]) for i, name in enumerate(frame.states)),
            origin,
        )
        for part in parts
    ]
    errors = frame.errors
    holders = [tuple(i for i, p in enumerate(parts) if e in p.errors) for e in errors]
    shift = vector(
        summed(w * offsets[i][row] for i, w in weights.among(own).of.items())
        for row, own in enumerate(holders)
    )
    spreads = [[own[row] - shift[row] for row in range(len(errors))] for own in offsets]
    P = Entries((len(errors),) * 2, {})
    for b, column in enumerate(errors):
        for a, row in enumerate(errors[: b + 1]):
            among = holders[a] if holders[a] == holders[b] else weights.everyone
            P[a, b] = P[b, a] = summed(
                w * parts[i].P[row, column] + (w * spreads[i][a]) * spreads[i][b]
                for i, w in weights.among(among).of.items()
                if (row, column) in parts[i].P
            )
    space.normalise(x := space.retract(origin, shift))
    return x, P


def stationary_chances(switching: Stored) -> list[Scalar]:
    """Those that a step leaves as they are, by Grassmann, Taksar and Heyman's method.

    It takes the modes out one by one, and subtracts nothing. Modes that never meet
    share alike.
    """
    count, number = len(switching), machine().number
    rest = {(i, j): number(switching[i, j]) for i in range(count) for j in range(count)}
    exits = {}
    for k in range(count - 1, 0, -1):
        exits[k] = leaving = summed(rest[k, j] for j in range(k))
        for j in range(k):
            onward = where(leaving > 0.0, rest[k, j] / leaving, 0.0)
            for i in range(k):
                rest[i, j] = rest[i, j] + rest[i, k] * onward
    chances: list[Scalar] = [1.0]
    for k in range(1, count):
        entering = summed(chance * rest[i, k] for i, chance in enumerate(chances))
        both = entering + exits[k]
        others = where(both > 0.0, exits[k] / both, k / (k + 1))
        own = where(both > 0.0, entering / both, 1 / (k + 1))
        chances = [*(chance * others for chance in chances), own]
    return chances
