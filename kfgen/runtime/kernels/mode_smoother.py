"""Kernels: the smoother of an IMM, which is Barber's expectation correction.

For each mode i of a row and j of the next, a Rauch-Tung-Striebel step leads from j's
smoothed state back to i's filtered one. Given j, the pair has a weight in proportion to

    p[i] switching[i, j] N(j's smoothed mean; the pair's prediction)

and a mode's smoothed state is the mixture of its pairs. With no last factor, that would
be Kim's smoother. It is exact if the modes are equal, or forget the state.
"""

import functools

import numpy as np

from kfgen.algorithms.bounds import project
from kfgen.algorithms.mixing import (
    Gaussian,
    Weights,
    backward_step,
    log_chance,
    merged,
    never,
)
from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite
from kfgen.machines.ops import copied, only_if, sandwich, span, variable, zeros
from kfgen.machines.protocols import Array, Condition, Index, Stored
from kfgen.machines.storage import assign, dense, vector
from kfgen.runtime.spec import ANY_GAIN, Row, Spec
from kfgen.runtime.step.modes import ModeStates
from kfgen.runtime.step.packing import put, unpack
from kfgen.runtime.step.switching import frame_of, switching_at
from kfgen.runtime.step.track import Track


def selection(own: tuple[str, ...], names: tuple[str, ...]) -> np.ndarray:
    """The matrix that picks one's own entries from all."""
    return np.equal.outer(np.array(own, object), np.array(names, object)) * 1.0


class ModeSweep:
    """A `BackwardSweep` over `ModeStates`. Its arrays have all the IMM's states."""

    def __init__(self, spec: Spec, params: Stored, data: dict[str, Array]) -> None:
        self.spec, self.params, self.data = spec, params, data
        self.frame, self.row = frame_of(spec), ModeStates(spec)
        self.frames = [frame_of(track.spec) for track in self.row.tracks]
        count, size, n = len(self.frames), spec.space.size, spec.space.errors
        self.x, self.P, self.logs = zeros(count, size), zeros(count, n, n), zeros(count)
        self.step, self.is_last = zeros(len(self.row.step)), variable(1.0)

    def begin(self, packed: Stored) -> None:
        self.is_last.value = 1.0

    def pass_over(self, packed: Stored, k: Index, wanted: Condition = True) -> None:
        machine().checkpoint()
        unpack([self.row], packed)
        X, P = zeros(*self.x.shape), zeros(*self.P.shape)
        for i, estimate in enumerate(self.row.estimates()):
            X[i], P[i] = map(dense, estimate.within(self.frame))
        for _ in only_if(self.is_last.value > 0.0):
            for mode in span(len(X)):
                self.x[mode], self.P[mode] = X[mode], P[mode]
            self.logs[:], self.step[0] = dense(self.row.logs), 0.0
        for _ in only_if(self.step[0] > 0.0):
            self.step_back(X, P)
        self.step[:], self.is_last.value = dense(self.row.step), 0.0
        for _ in only_if(wanted):
            weights = Weights(self.logs[i] for i in range(len(X)))
            parts = [self.part(i, self.x[i], self.P[i]) for i in range(len(X))]
            results = *merged(self.frame, parts, weights), vector(weights.shares())
            for name, result in zip(("x", "P", "probabilities"), results, strict=True):
                if name in self.data:
                    put(self.data[name][k], result)

    def part(self, mode: int, x: Stored, P: Stored) -> Gaussian:
        """Of these, just the states that the mode has."""
        frame = self.frames[mode]
        return Gaussian(frame, *Gaussian(self.frame, x, P).within(frame))

    def later_row(self) -> Row:
        step, wide = self.step, machine().number
        start = wide(step[2], wide=True) + wide(step[3], wide=True)
        u = vector(step[i] for i in range(4, len(step)))
        return Row(u, step[1], start, start + step[1], self.params)

    def step_back(self, X: Array, P: Array) -> None:
        """X and P are the filter's."""
        modes, row = range(len(X)), self.later_row()
        switching = switching_at(self.spec, row.dt, self.params)
        pairs, logs = [self.pairs_with(j, X, P, row) for j in modes], []
        for j, (*_, densities) in enumerate(pairs):
            origins = Weights(densities[i] for i in modes).log_shares()
            given = Weights(
                origins[i] + self.row.logs[i] + log_chance(switching[i, j])
                for i in modes
            )
            logs.append([self.logs[j] + share for share in given.log_shares()])
        totals = []
        for i, (frame, track) in enumerate(
            zip(self.frames, self.row.tracks, strict=True)
        ):
            weights = Weights(logs[j][i] for j in modes)
            parts = [self.part(i, pairs[j][0][i], pairs[j][1][i]) for j in modes]
            x, C = merged(frame, parts, weights)
            if track.spec.bounds:
                project(
                    frame.space,
                    x := copied(dense(x)),
                    functools.partial(dense, C),
                    track.spec.bounds,
                )
            self.x[i], self.P[i] = map(dense, Gaussian(frame, x, C).within(self.frame))
            totals.append(weights.log_total())
        assign(self.logs, vector(Weights(totals).log_shares()))

    def pairs_with(self, j: int, X: Array, P: Array, row: Row) -> tuple[Array, ...]:
        """For each mode i, its smoothed x and P if j is next, and the density.

        What i lacks is filled from j, as it was for the mixing.
        """
        table, whole, own = machine().table, self.frame, self.frames[j]
        points, errors = (
            table(selection(tuple(a), tuple(b)))
            for a, b in ((own.states, whole.states), (own.errors, whole.errors))
        )
        lacks = np.array(
            [[e not in f.errors for e in whole.errors] for f in self.frames]
        )
        fills = table(lacks[:, :, None] * lacks[:, None] * 1.0)
        gaps = table(
            np.array([[s not in f.states for s in whole.states] for f in self.frames])
            * 1.0
        )
        track = Track(self.row.tracks[j].spec, ANY_GAIN)
        means, covariances, densities = zeros(*X.shape), zeros(*P.shape), zeros(len(X))
        later = sandwich(errors, self.P[j])
        for i in span(len(X)):
            x, C = X[i] + gaps[i] * X[j], P[i] + fills[i] * P[j]
            track.load(points @ x, sandwich(errors, C))
            f, F, Q = map(dense, track.next_state(row)[:3])
            e = dense(own.space.local(points @ self.x[j], f))
            shift, covariances[i], densities[i] = backward_step(
                C, F @ errors, Q, e, later
            )
            means[i] = whole.space.retract(x, shift)
            for _ in only_if(~is_finite(shift @ shift), rare=True):  # j cannot follow i
                means[i], covariances[i], densities[i] = x, C, never()
        return means, covariances, densities
