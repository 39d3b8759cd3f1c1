"""One filter's predict and update, for any form, lowering and machine."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from kfgen.runtime.health import Checked
from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Group, Scheme
from kfgen.runtime.stages import new_owner, run_stage
from kfgen.symbolic.algorithms.functions import (
    present,
    wrapped,
)
from kfgen.symbolic.algorithms.joint import covariance_under_gain
from kfgen.symbolic.algorithms.ops import (
    Array,
    Scalar,
    machine,
    only_if,
    span,
    variable,
    where,
)
from kfgen.symbolic.algorithms.storage import (
    Entries,
    arrays_of,
    assign,
    dense,
    each,
    snapshot,
    times,
    vector,
)


class Row(NamedTuple):
    """What is known of a row beside its readings."""

    u: Array
    dt: Scalar
    start: Scalar  # the time at which the step begins
    time: Scalar
    params: Array


class Outcome(NamedTuple):
    """What one group's update found."""

    group: Group
    z: Array
    surprises: Array
    spreads: Array
    used: Scalar


class Complete(Entries):
    """Readings that are all present."""


def total_of(values: Array, first: int = 0, stop: int | None = None) -> Scalar:
    stop = len(values) if stop is None else stop
    total = variable(values[first])
    for j in (range if isinstance(values, Entries) else span)(first + 1, stop):
        total.value = total.value + values[j]
    return total.value


def counted(z: Array) -> Array:
    """One for each component that is present."""
    return each(lambda reading: where(present(reading), 1.0, 0.0), z)


def any_present(z: Array) -> Scalar:
    if not isinstance(z, Entries):
        return total_of(counted(z)) > 0.0
    found = present(z[0])
    for j in range(1, len(z)):
        found = found | present(z[j])
    return found


def wrap_angles(values: Array, angles: tuple[int, ...]) -> None:
    for i in angles:
        values[i] = wrapped(values[i])


def wrap_components(values: Array) -> Array:
    """Wrap the angles in a vector over all components."""
    for group in MODEL.groups:
        wrap_angles(values, tuple(group.first + j for j in group.angles))
    return values


class Track(Checked):
    """A belief, and the model that moves it.

    A `blind` track follows the covariance alone, as if every reading were as expected.
    """

    def __init__(self, scheme: Scheme, blind: bool = False, gates: bool = True) -> None:
        self.scheme, self.blind, self.gates = scheme, blind, gates
        super().__init__(new_owner(scheme, scheme.belief))
        self.motion = MODEL.motion()
        self.coupling = MODEL.coupling and MODEL.coupling(
            self.belief.size, MODEL.noises
        )

    def run(self, stage: str, *arguments: Any) -> Any:
        return run_stage(self.scheme, self.belief, stage, *arguments)

    def load(self, x: Array, P: Array) -> None:
        assign(self.belief.x, x)
        self.run("load", P)
        self.begin_row()

    def begin_row(self) -> None:
        if self.belief.linked:
            self.run("begin_row")

    def predict(self, row: Row, z: Array, gain: Array = None) -> None:
        """Only a continuous sensor has a use for z and the gain."""
        self.check_process_noise(row)
        self.motion.advance(self, row, z, gain)
        if self.blind:
            assign(self.belief.x, Entries((self.belief.size,), {}))
        wrap_angles(self.belief.x, MODEL.angles)

    def part(self, z: Array, group: Group) -> Array:
        if self.scheme.blocks is None:
            return dense(z[group.first : group.stop])
        return vector(machine().number(z[j]) for j in range(group.first, group.stop))

    def measure(self, group: Group, x: Array, z: Array, row: Row) -> list[Array]:
        """The innovation of a group's readings z at x, then H, R and perhaps S."""
        h, *matrices = group.measure(x, row.u, row.dt, row.time, row.params)
        e = each(operator.sub, z, z if self.blind else h)
        wrap_angles(e, group.angles)
        return [e, *matrices]

    def update(self, z: Array, row: Row, report: Callable[[Outcome], None]) -> None:
        """Apply each sensor that has a reading, at the estimate the last one left."""
        for index, group in enumerate(MODEL.groups):
            if group.continuous:
                continue
            for readings in self.cases(self.part(z, group)):
                before = snapshot(self.belief.x) if self.coupling else None
                outcome = self.apply(index, readings, row)
                report(outcome)
                if self.coupling:
                    self.coupling.follow(dense(self.belief.x) - dense(before))
                    for _ in only_if(outcome.used):
                        self.couple(group, readings, row)
                wrap_angles(self.belief.x, MODEL.angles)

    def cases(self, z: Array) -> Iterator[Array]:
        """One pass if any reading is present, and quicker code if they all are."""
        some = any_present(z)
        if isinstance(z, Entries) and 1 < len(z) <= 8 and machine().lanes == 1:
            every = functools.reduce(operator.and_, map(present, z.entries.values()))
            for _ in only_if(every):
                yield Complete(z.shape, z.entries)
            some = some & ~every
        for _ in only_if(some):
            yield z

    def apply(self, index: int, z: Array, row: Row) -> Outcome:
        group, x = MODEL.groups[index], self.belief.x
        gated = self.gates and bool(group.gates)
        prior = self.saved() if gated or group.iterations > 1 else {}
        e, H, R, *_ = self.measure(group, x, z, row)
        marks = (
            vector([machine().number(1.0)] * len(z)) if isinstance(z, Complete) else z
        )
        surprises, spreads = self.condition(index, e, H, R, marks)
        self.check_update(R, spreads)
        for _ in span(group.iterations - 1):
            about = snapshot(x)
            self.restore(prior)
            e, H, *_ = self.measure(group, about, z, row)
            e = each(operator.add, e, times(H, each(operator.sub, about, x)))
            self.check_update(R, self.condition(index, e, H, R, z)[1])
        used = any_present(z)
        if gated:
            count, limit = total_of(counted(z)), group.gates[0]
            for seen, quantile in enumerate(group.gates[1:], 1):
                limit = where(count > seen, quantile, limit)
            rejected = total_of(surprises) > limit
            self.restore(prior, rejected)
            used = used & ~rejected
        return Outcome(group, z, surprises, spreads, used)

    def condition(self, index: int, e: Array, H: Array, R: Array, z: Array) -> Any:
        """The belief's update by one group. Returns the surprises and the spreads."""
        return self.run(f"update {index}", e, H, R, z)

    def update_with_gain(self, K: Array, z: Array, row: Row) -> None:
        """x += K e, over the components present in z."""
        belief, shift = self.belief, None
        for group in (g for g in MODEL.groups if not g.continuous):
            readings = self.part(z, group)
            e = self.measure(group, belief.x, readings, row)[0]
            e = each(lambda e, z: where(present(z), e, 0.0), e, readings)
            move = times(K[:, group.first : group.stop], e)
            shift = move if shift is None else each(operator.add, shift, move)
        if shift is None:
            return
        if hasattr(belief, "P"):
            _, H, R, _ = stacked_sensors(belief.x, row)
            sampled = readings_of(z, continuous=False)
            belief.load(covariance_under_gain(belief.P, dense(K), H, R, sampled))
        assign(belief.x, each(operator.add, belief.x, shift))
        if self.coupling:
            self.coupling.follow(dense(shift))
            for group in MODEL.groups:
                self.couple(group, self.part(z, group), row)
        wrap_angles(belief.x, MODEL.angles)

    def couple(self, group: Group, z: Array, row: Row) -> None:
        measured = self.measure(group, self.belief.x, z, row)
        if len(measured) > 3:
            self.coupling.observe(*map(dense, measured), dense(z))

    def saved(self) -> dict[str, Array]:
        return {name: snapshot(a) for name, a in arrays_of(self.belief).items()}

    def restore(self, saved: dict[str, Array], when: Scalar = None) -> None:
        for name, array in saved.items():
            assign(getattr(self.belief, name), array, when)


def readings_of(z: Array, *, continuous: bool) -> Array:
    """Those of one kind of sensor, with the others missing."""
    result = snapshot(dense(z))
    for group in (g for g in MODEL.groups if g.continuous != continuous):
        for j in range(group.first, group.stop):
            result[j] = math.nan
    return result


def stacked_sensors(x: Array, row: Row, averaged: bool = False) -> list[Array]:
    """h, H, R and S of all sensors. `averaged` takes a density R over the step."""
    n, m = len(MODEL.states), len(MODEL.measurements)
    h, H, R = Entries((m,), {}), Entries((m, n), {}), Entries((m, m), {})
    S = Entries((MODEL.noises or n, m), {})
    for group in MODEL.groups:
        values, slopes, noise, *cross = group.measure(
            x, row.u, row.dt, row.time, row.params
        )
        at = group.first
        h.entries |= {at + j: values[j] for j in range(len(values))}
        H.entries |= {(at + i, j): v for (i, j), v in slopes.entries.items()}
        for place, value in noise.entries.items():
            i, j = place if isinstance(place, tuple) else (place, place)
            R[at + i, at + j] = (
                value / row.dt if averaged and group.continuous else value
            )
        for part in cross:
            S.entries |= {(i, at + j): v for (i, j), v in part.entries.items()}
    return [dense(array) for array in (h, H, R, S)]
