"""Kernels: the smoother of an IMM, which is Rauch-Tung-Striebel's over pairs of modes.

Mode j's smoothed state in the next row, over its prior, is the likelihood of all later
readings if j comes next. Applied to the prediction from each mode i, it gives that pair
a density and a state, which a Rauch-Tung-Striebel step takes back. Given j, the pair
has a weight in proportion to p[i] switching[i, j] density. A mode's smoothed state is
the mixture of its pairs.
"""

from collections.abc import Sequence

import numpy as np

from kfgen.algorithms.anchoring import about_own_mean
from kfgen.algorithms.bounds import project
from kfgen.algorithms.modes.mixing import (
    Gaussian,
    Weights,
    arrivals,
    merged,
    never,
)
from kfgen.algorithms.modes.two_filter import LaterReadings, backward_step
from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite
from kfgen.machines.ops import copied, only_if, sandwich, span, variable, where, zeros
from kfgen.machines.protocols import Array, Condition, Index, Stored
from kfgen.machines.storage import assign, dense, vector
from kfgen.runtime.spec import ANY_GAIN, Row, Spec
from kfgen.runtime.step.modes import ModeStates
from kfgen.runtime.step.packing import put, put_variances, unpack
from kfgen.runtime.step.switching import frame_of, switching_at
from kfgen.runtime.step.track import Track


def selection(own: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """The matrix that picks one's own entries from all."""
    return np.equal.outer(np.array(own, object), np.array(names, object)) * 1.0


class ModeSweep:
    """A `BackwardSweep` over `ModeStates`. Its arrays have all the IMM's states."""

    def __init__(self, spec: Spec, params: Stored, data: dict[str, Array]) -> None:
        self.spec, self.params, self.data = spec, params, data
        self.frame, self.row = frame_of(spec), ModeStates(spec)
        self.specs = [track.spec for track in self.row.tracks]
        self.frames = list(map(frame_of, self.specs))
        count, size, n = len(self.frames), spec.space.size, spec.space.errors
        self.x, self.P, self.logs = zeros(count, size), zeros(count, n, n), zeros(count)
        self.step, self.is_last = zeros(len(self.row.step)), variable(1.0)

    def begin(self, packed: Stored) -> None:
        self.is_last.value = 1.0

    def pass_over(self, packed: Stored, k: Index, wanted: Condition = True) -> None:
        machine().checkpoint()
        unpack([self.row], packed)
        count, estimates = len(self.frames), self.row.estimates()
        X, P = (zeros(count + 1, *array.shape[1:]) for array in (self.x, self.P))
        for i, estimate in enumerate(estimates):
            X[i], P[i] = map(dense, estimate.within(self.frame))
        for _ in only_if(self.is_last.value > 0.0):
            for mode in span(count):
                self.x[mode], self.P[mode] = X[mode], P[mode]
            self.logs[:], self.step[0] = dense(self.row.logs), 0.0
        for _ in only_if(self.step[0] > 0.0):
            self.step_back(estimates, X, P)
        self.step[:], self.is_last.value = dense(self.row.step), 0.0
        for _ in only_if(wanted):
            weights = Weights(self.logs[i] for i in range(count))
            parts = [self.estimate(i) for i in range(count)]
            results = *merged(self.frame, parts, weights), vector(weights.shares())
            for name, result in zip(("x", "P", "probabilities"), results, strict=True):
                if name in self.data:
                    put(self.data[name][k], result)
            if "variances" in self.data:
                put_variances(self.spec, self.data["variances"][k], results[1])

    def part(self, mode: int, x: Stored, P: Stored) -> Gaussian:
        """Of these, just the states that the mode has."""
        frame = self.frames[mode]
        return Gaussian(frame, *Gaussian(self.frame, x, P).within(frame))

    def estimate(self, mode: int) -> Gaussian:
        frame = self.frames[mode]
        x, P = Gaussian(self.frame, self.x[mode], self.P[mode]).within(frame)
        return Gaussian(frame, self.in_bounds(mode, x, P), P)

    def in_bounds(self, mode: int, x: Stored, P: Stored) -> Stored:
        if bounds := self.specs[mode].bounds:
            project(self.frames[mode].space, x := copied(dense(x)), lambda: P, bounds)
        return x

    def later_row(self) -> Row:
        step, wide = self.step, machine().number
        start = wide(step[2], wide=True) + wide(step[3], wide=True)
        u = vector(step[i] for i in range(4, len(step)))
        return Row(u, step[1], start, start + step[1], self.params)

    def step_back(self, estimates: list[Gaussian], X: Array, P: Array) -> None:
        """X and P hold the filter's estimates too, with a last row to spare."""
        modes, row = range(len(self.frames)), self.later_row()
        switching = switching_at(self.spec, row.dt, self.params)
        pairs, logs = [], []
        for j, frame in enumerate(self.frames):
            chances = [switching[i, j] for i in modes]
            before = arrivals(self.row.weights().logs, chances)[0]
            mixed = Gaussian(frame, *merged(frame, estimates, before))
            X[len(modes)], P[len(modes)] = map(dense, mixed.within(self.frame))
            *pair, densities = self.pairs_with(j, X, P, row)
            after = Weights(v + densities[i] for i, v in enumerate(before.log_shares()))
            logs.append([self.logs[j] + share for share in after.log_shares()])
            pairs.append(pair)
        totals = []
        for i, frame in enumerate(self.frames):
            weights = Weights(logs[j][i] for j in modes)
            parts = [self.part(i, pairs[j][0][i], pairs[j][1][i]) for j in modes]
            x, C = merged(frame, parts, weights)
            self.x[i], self.P[i] = map(dense, Gaussian(frame, x, C).within(self.frame))
            totals.append(weights.log_total())
        assign(self.logs, vector(Weights(totals).log_shares()))

    def pairs_with(self, j: int, X: Array, P: Array, row: Row) -> tuple[Array, ...]:
        """For each mode i, its smoothed x and P if j is next, and the density.

        The last row of X and P is j's mixed start, which also fills in what i lacks.
        """
        table, whole, own = machine().table, self.frame, self.frames[j]
        count, last = len(X), len(X) - 1
        points = table(selection(own.states, whole.states))
        errors = table(selection(own.errors, whole.errors))
        frames = [*self.frames, whole]
        gaps = table(
            1 - np.array([selection(f.states, whole.states).sum(0) for f in frames])
        )
        lacks = 1 - np.array([selection(f.errors, whole.errors).sum(0) for f in frames])
        fills, n = table(lacks[:, :, None] * lacks[:, None]), len(errors)
        track, densities = Track(self.specs[j], ANY_GAIN), zeros(count)
        means, covariances = zeros(*X.shape), zeros(*P.shape)
        f, F = zeros(count, len(points)), zeros(count, *errors.shape)
        Q, priors = zeros(count, n, n), zeros(count, n, n)
        for i in span(count):
            means[i] = X[i] + gaps[i] * X[last]
            covariances[i] = P[i] + fills[i] * P[last]
            track.load(points @ means[i], sandwich(errors, covariances[i]))
            f[i], slope, Q[i] = map(dense, track.next_state(row)[:3])
            F[i] = slope @ errors
            priors[i] = sandwich(slope, dense(track.covariance()), Q[i])
            f[i] = self.in_bounds(j, f[i], priors[i])
        x_next, P_next = points @ self.x[j], sandwich(errors, self.P[j])
        if self.spec.rotations and own.space.rotations:
            P_next = about_own_mean(own.space, f[last], P_next, x_next)
        offset = dense(own.space.local(x_next, f[last]))
        later = LaterReadings(priors[last], offset, P_next)
        for i in span(last):
            *ahead, density = later.applied(
                dense(own.space.local(f[i], f[last])), priors[i]
            )
            shift, smoothed = backward_step(covariances[i], F[i], Q[i], *ahead)
            densities[i] = where(abs(density) < -never(), density, never())
            for _ in only_if(is_finite(shift @ shift)):  # or else j cannot follow i
                x = whole.space.retract(means[i], shift)
                if self.spec.rotations:
                    smoothed = about_own_mean(whole.space, x, smoothed, means[i])
                means[i], covariances[i] = x, smoothed
        return means, covariances, densities
