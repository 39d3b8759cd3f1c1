"""Step: the interacting-multiple-model filter of Blom and Bar-Shalom.

A predict starts mode j from the mixture of all modes i, weighted by p[i] times the
chance of switching from i to j, and the sum of those weights is the new p[j]. An update
multiplies each p[j] by that mode's density of the reading.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import cast

from kfgen.algorithms.joint import innovation_covariance
from kfgen.algorithms.modes.mixing import (
    Frame,
    Gaussian,
    Weights,
    arrivals,
    log_chance,
    merged,
    never,
)
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, smaller, sqrt, summed
from kfgen.machines.ops import only_if, where
from kfgen.machines.protocols import Array, Condition, Scalar, Stored, Truth
from kfgen.machines.storage import (
    arrays_of,
    assign,
    dense,
    new_symmetric,
    new_vector,
    total_of,
    vector,
)
from kfgen.runtime.spec import Row, Scheme, Spec
from kfgen.runtime.step.likelihood import Likelihood
from kfgen.runtime.step.switching import (
    all_of,
    are_chances,
    default_step_of,
    first_chances,
    frame_of,
    mixed_start,
    modes_of,
    own_starts,
    switching_at,
)
from kfgen.runtime.step.track import Outcome, Track


class ModeStates:
    """What the modes carry from row to row. All zeros say that they have not begun."""

    def __init__(self, spec: Spec) -> None:
        specs, whole = modes_of(spec).specs, spec.filter.usual.blocks
        self.probabilities = new_vector(len(specs), whole)
        self.logs = new_vector(len(specs), whole)
        # The mixture as it was left, to tell whether a caller has changed it.
        self.x = new_vector(spec.space.size, whole)
        self.P = new_symmetric(spec.space.errors, whole)
        # For a smoother: whether the row predicted, its dt, its start as a sum, and u.
        self.step = new_vector(4 + len(spec.inputs), whole)
        if spec.exact_readings:
            specs = tuple(dataclasses.replace(s, exact_readings=True) for s in specs)
        self.tracks = [Track(mode, mode.filter.usual, gates=False) for mode in specs]
        self.gather()

    def gather(self) -> None:
        """The modes' arrays are its own too, so that they are packed with it."""
        for j, track in enumerate(self.tracks):
            arrays = arrays_of(track.state) | arrays_of(track.motion)
            vars(self).update({f"mode{j}_{name}": a for name, a in arrays.items()})

    def estimates(self) -> list[Gaussian]:
        return [
            Gaussian(frame_of(track.spec), track.state.x, track.covariance())
            for track in self.tracks
        ]

    def weights(self) -> Weights:
        return Weights(self.logs[i] for i in range(len(self.logs)))


def agreement(given: Gaussian, known: Gaussian, slack: float) -> tuple[Truth, Truth]:
    """Whether the means agree to rounding, and the covariances to this fraction."""
    number, rounding = machine().number, 16 * machine().eps
    sd = {e: sqrt(abs(number(known.P[e, e]))) for e in known.errors}
    means = (
        abs(number(given.x[name]) - value)
        <= rounding * (abs(value) + sd.get(name, 1.0))
        for name, value in known.x.items()
    )
    covariances = (
        abs(number(given.P[a, b]) - known.P[a, b]) <= slack * sd[a] * sd[b]
        for i, a in enumerate(known.errors)
        for b in known.errors[i:]
    )
    return all_of(means), all_of(covariances)


class Interacting(Track):
    """Its `state` is the mixture of the modes, which start again if that is changed."""

    def __init__(self, spec: Spec, scheme: Scheme, gates: bool = True) -> None:
        super().__init__(spec, scheme, gates=gates)
        self.modes, self.frame = ModeStates(spec), frame_of(spec)
        self.is_private = False  # whether no caller can reach the state

    @property
    def carried(self) -> list[object]:
        return [self.modes, *super().carried]

    def mixture(self) -> Gaussian:
        return Gaussian(self.frame, self.state.x, self.covariance())

    def start(self, row: Row) -> None:
        """From the state, but a default x0 or P0 stands for each mode's own."""
        spec, given, eps = self.spec, self.mixture(), machine().eps
        starts = own_starts(spec, row.params)
        default = Gaussian(self.frame, *mixed_start(spec, starts, row.params))
        defaults = agreement(given, default, eps**0.5)
        for track, start in zip(self.modes.tracks, starts, strict=True):
            frame = frame_of(track.spec)
            chosen, own = given.within(frame), start.within(frame)
            for array, other, is_default in zip(chosen, own, defaults, strict=True):
                for place in array.entries:
                    array[place] = where(is_default, other[place], array[place])
            track.load(*chosen)
            if "dt" in (kept := arrays_of(track.motion)):
                kept["dt"][0] = -1.0  # which no step has
        dt = where(row.dt > 0.0, row.dt, default_step_of(spec))
        self.require(are_chances(chances := first_chances(spec, dt, row.params)))
        assign(self.modes.logs, vector(map(log_chance, chances)))

    def follow(self, row: Row) -> None:
        """Take up what a caller has done to the state."""
        if self.is_private:
            return
        given, left = self.mixture(), Gaussian(self.frame, self.modes.x, self.modes.P)
        is_same = all_of(agreement(given, left, 16 * machine().eps))
        for _ in only_if(~(self.has_begun() & is_same), rare=True):
            self.start_again(given, row)
            self.combine()

    def has_begun(self) -> Truth:
        return total_of(self.modes.probabilities) > 0.0

    def start_again(self, given: Gaussian, row: Row) -> None:
        self.load_modes(given)
        for _ in only_if(~self.has_begun()):
            self.start(row)

    def load_modes(self, given: Gaussian) -> None:
        for track in self.modes.tracks:
            track.load(*given.within(frame_of(track.spec)))

    def combine(self) -> None:
        modes, weights = self.modes, self.modes.weights()
        x, P = merged(self.frame, modes.estimates(), weights)
        for mean, covariance in (self.state.x, self.covariance()), (modes.x, modes.P):
            assign(mean, x)
            assign(covariance, P)
        assign(modes.probabilities, vector(weights.shares()))

    def require(self, condition: Condition) -> None:
        self.health.lowest.value = where(condition, self.health.lowest.value, 0.0)

    @contextlib.contextmanager
    def checking(self, track: Track) -> Iterator[None]:
        track.health.begin()
        yield
        for lanes in track.health.faults():
            self.require(~cast("Truth", lanes))

    def begin_row(self) -> None:
        self.modes.step[0] = 0.0

    def predict(self, row: Row, z: Stored, gain: Array | None = None) -> None:
        self.follow(row)
        modes, number = self.modes, machine().number
        switching = switching_at(self.spec, row.dt, row.params)
        estimates, logs = modes.estimates(), modes.weights().logs
        everyone = range(len(logs))
        for j, track in enumerate(modes.tracks):
            self.require(are_chances([switching[j, i] for i in everyone]))
            weights, modes.logs[j] = arrivals(logs, [switching[i, j] for i in everyone])
            with self.checking(track):
                track.load(*merged(frame_of(track.spec), estimates, weights))
                track.predict(row, z)
            if self.spec.substeps:
                self.motion.is_rough = self.motion.is_rough | track.motion.is_rough
        start, u = number(row.start), (row.u[i] for i in range(len(self.spec.inputs)))
        assign(modes.step, vector([1.0, row.dt, start, number(row.start - start), *u]))
        self.combine()

    def update(self, z: Stored, row: Row, report: Callable[[Outcome], None]) -> None:
        self.follow(row)
        super().update(z, row, report)
        self.combine()

    def apply_ungated(self, index: int, z: Stored, row: Row) -> Outcome:
        """The NIS is the mean of the modes', by their probabilities after the reading.

        If the model is right, that has the chi-square's mean.
        """
        outcomes, densities = list[Outcome](), []
        for track in self.modes.tracks:
            with self.checking(track):
                track.update_group(index, z, row, outcomes.append)
            densities.append(larger(self.log_density(outcomes[-1]), never()))
        best = functools.reduce(larger, densities)
        weights = Weights(
            self.modes.logs[i] + (v - best) for i, v in enumerate(densities)
        )
        assign(self.modes.logs, vector(weights.log_shares()))
        nis = summed(
            share * smaller(total_of(outcome.nis), -2 * never())
            for share, outcome in zip(weights.shares(), outcomes, strict=True)
        )
        return outcomes[0]._replace(
            nis=vector([nis, *[0.0] * (len(outcomes[0].nis) - 1)]),
            normalisers=vector([1.0]),
            excess=-2.0 * (best + weights.log_total()) - nis,
        )

    def log_density(self, outcome: Outcome) -> Scalar:
        (likelihood := Likelihood()).add(outcome)
        return machine().number(likelihood.total())

    def expected_readings(self, row: Row) -> tuple[Array, Array]:
        """The mean and covariance of all components, over the modes."""
        self.follow(row)
        frame, parts = Frame(self.spec.reading_space, self.spec.measurements), []
        for track in self.modes.tracks:
            h, H, R, _ = track.all_expected(track.state.x, row)
            S = innovation_covariance(dense(track.covariance()), H, R)
            parts.append(Gaussian(frame, h, S))
        h, S = map(dense, merged(frame, parts, self.modes.weights()))
        return h, S

    def changing(self) -> dict[str, Stored]:
        arrays = {"logs": cast("Stored", self.modes.logs)}
        for j, track in enumerate(self.modes.tracks):
            arrays |= {f"{j} {name}": a for name, a in track.changing().items()}
        return arrays
