"""Step: one filter's predict and update, for any form, lowering and machine."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

from kfgen.algorithms.anchoring import AnchoredPass
from kfgen.algorithms.attitudes import WithRotations
from kfgen.algorithms.bounds import project, project_with_link
from kfgen.algorithms.coupling import Coupling
from kfgen.algorithms.diffuse.augmented import Diffuse
from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.forms.covariance import Standard
from kfgen.algorithms.joint import covariance_under_gain
from kfgen.algorithms.moments import Moments
from kfgen.algorithms.smoothing import ForwardPass
from kfgen.algorithms.unscented import predict_indefinitely
from kfgen.machines.contract import machine
from kfgen.machines.functions import present
from kfgen.machines.ops import only_if, span
from kfgen.machines.protocols import Array, Condition, Scalar, Stored
from kfgen.machines.storage import (
    Entries,
    arrays_of,
    assign,
    combined,
    dense,
    snapshot,
    times,
    vector,
)
from kfgen.runtime.spec import Group, Row, Scheme, Spec
from kfgen.runtime.step.gates import Gates
from kfgen.runtime.step.health import Health
from kfgen.runtime.step.redundancy import exact_update
from kfgen.runtime.step.sensors import (
    any_present,
    readings_of,
    sensors_at,
    zero_in_gaps,
)
from kfgen.runtime.step.stages import new_owner, run_stage
from kfgen.runtime.step.unscented import Sampler


class Outcome(NamedTuple):
    """What one group's update found. `Form.update` says what the terms are."""

    group: Group
    z: Stored
    nis: Stored
    normalisers: Stored
    used: Condition
    excess: Scalar = -0.0  # of the deviance, over those terms


class AllPresent(Entries):
    """Readings that are known to have no gap."""


class Track:
    """A filter's state, and the model that moves it.

    With `covariance_only` the mean stays zero, as if every reading were as expected.
    """

    def __init__(
        self,
        spec: Spec,
        scheme: Scheme,
        covariance_only: bool = False,
        gates: bool = True,
    ) -> None:
        self.spec, self.scheme, self.space = spec, scheme, spec.space
        self.covariance_only, self.gates = covariance_only, gates
        self.state = new_owner(spec, scheme, scheme.form)
        self.health, self.motion = Health(spec, self.state), spec.motion(spec)
        self.run = functools.partial(run_stage, spec, scheme)
        self.coupling: Coupling | None = None
        if spec.correlated:
            self.coupling = Coupling(spec.space.errors, spec.correlated)
        if spec.gated:
            self.gating = Gates(spec)
        if spec.unscented:
            self.sampler = Sampler(spec, self.covariance)

    @property
    def carried(self) -> list[object]:
        """What goes from row to row beside the state and the motion."""
        return [self.coupling, self.gating if self.spec.patient else None]

    def load(self, x: Stored, P: Stored) -> None:
        assign(self.state.x, x)
        if self.spec.rotations:
            self.space.normalise(self.state.x)
        self.run(self.state.load, P)
        self.begin_row()

    def covariance(self) -> Stored:
        return self.run(self.state.covariance)

    def begin_row(self) -> None:
        if isinstance(self.state, ForwardPass):
            self.run(self.state.begin_row)

    def next_state(self, row: Row) -> Moments:
        if self.spec.unscented:
            return self.sampler.of_motion(self.motion, self.state.x, row)
        return self.motion.step(self.state.x, row)

    def expected(self, group: Group, x: Stored, row: Row) -> Moments:
        if self.spec.unscented:
            return self.sampler.of_sensor(group, x, row)
        return group.at(x, row)

    def all_expected(self, x: Stored, row: Row) -> list[Array]:
        if self.spec.unscented:
            return self.sampler.of_all_sensors(x, row)
        return sensors_at(self.spec, x, row)

    def decorrelated(self, step: Moments) -> Sequence[Stored]:
        """f, F and Q, less what the last readings have told of the noise."""
        if self.spec.correlated and self.coupling and step.cross is not None:
            F, Q, G = map(dense, (step.jacobian, step.noise, step.cross))
            known, F, Q = self.coupling.release(F, Q, G)
            return self.space.retract(dense(step.mean), known), F, Q
        return step.mean, step.jacobian, step.noise

    def predict(self, row: Row, z: Stored, gain: Array | None = None) -> None:
        """x = f(x), P = F P F' + Q. Only continuous sensors need z and the gain."""
        state = self.state
        if self.spec.varying_Q:
            self.health.check_process_noise(row)
        if self.spec.flow:
            flow = self.spec.flow(self.spec)
            flow.advance(state, row, z, gain, not self.covariance_only)
        else:
            f, F, Q = self.decorrelated(self.next_state(row))
            assign(state.x, f)
            if self.spec.unscented and self.spec.unscented.may_break:
                total = self.health.total
                total.value += predict_indefinitely(state, dense(F), dense(Q))
            else:
                self.run(state.predict, F, Q)
        if self.covariance_only:
            assign(state.x, Entries(state.x.shape, {}))
        self.space.normalise(state.x)
        if self.spec.anchored:
            self.keep_in_bounds(is_update=False)
            if isinstance(state, AnchoredPass):
                state.anchor()

    def keep_in_bounds(self, is_update: bool = True) -> None:
        if self.spec.bounds and not self.covariance_only:
            if isinstance(self.state, ForwardPass | Diffuse):
                project_with_link(self.state, self.spec.bounds, is_update)
                self.space.normalise(self.state.x)
            project(self.space, self.state.x, self.covariance, self.spec.bounds)

    def reset_errors(self, before: Stored) -> None:
        """From now on the errors are about the x that an update has left."""
        space = cast("WithRotations", self.space)
        if type(self.state) is not Form:
            self.run(
                self.state.reset_errors, space.reset(space.local(self.state.x, before))
            )

    def part(self, z: Stored, group: Group) -> Stored:
        if self.scheme.blocks is None:
            return dense(z[group.first : group.stop])
        return vector(machine().number(z[j]) for j in range(group.first, group.stop))

    def innovation(self, group: Group, x: Stored, z: Stored, row: Row) -> Moments:
        """The sensors' moments about x, with z - h in place of their mean h."""
        expected = self.expected(group, x, row)
        h = z if self.covariance_only else expected.mean
        return expected._replace(mean=group.space.local(z, h))

    def update(self, z: Stored, row: Row, report: Callable[[Outcome], None]) -> None:
        """Apply each sensor that has a reading, at the estimate the last one left."""
        for index, group in enumerate(self.spec.groups):
            for readings in () if group.continuous else cases(self.part(z, group)):
                self.update_group(index, readings, row, report)

    def update_group(
        self, index: int, z: Stored, row: Row, report: Callable[[Outcome], None]
    ) -> None:
        if self.spec.correlated and self.coupling:
            self.apply_coupled(self.coupling, index, z, row, report)
        else:
            report(self.apply(index, z, row))
        self.space.normalise(self.state.x)
        if self.spec.bounds:
            self.keep_in_bounds()

    def apply(self, index: int, z: Stored, row: Row) -> Outcome:
        if self.spec.gated and self.gates and self.spec.groups[index].gates:
            prior = self.saved()
            outcome = self.apply_ungated(index, z, row)
            rejected = self.gating.rejects(index, outcome.group, outcome.z, outcome.nis)
            self.restore(prior, rejected)
            return outcome._replace(used=outcome.used & ~rejected)
        return self.apply_ungated(index, z, row)

    def apply_ungated(self, index: int, z: Stored, row: Row) -> Outcome:
        group = self.spec.groups[index]
        if self.spec.iterated and group.iterations > 1:
            prior = self.saved()
        if self.spec.rotations:
            before = snapshot(self.state.x)
        e, H, R, _ = self.innovation(group, self.state.x, z, row)
        is_whole, seen = isinstance(z, AllPresent), group.space.marks(z)
        marks = vector([machine().number(1.0)] * len(e)) if is_whole else seen
        update: Callable = functools.partial(self.condition, index, e, H, R, marks)
        if self.spec.may_be_exact and self.spec.exact_readings:
            update = self.wary(update, H, R, marks)
        nis, normalisers = update()
        self.health.check_update(R, normalisers)
        if self.spec.iterated and group.iterations > 1:
            self.iterate(index, prior, R, z, row)
        if self.spec.rotations:
            self.reset_errors(before)
        return Outcome(group, seen, nis, normalisers, any_present(seen))

    def wary(self, update: Callable, H: Stored, R: Stored, z: Stored) -> Callable:
        """The update, for readings that may be redundant. Other forms see to that."""
        state = self.state
        if state.diffuse or not state.sequential or type(state) is Form:
            return update
        return functools.partial(
            exact_update, update, state, self.covariance(), H, R, z
        )

    def condition(
        self, index: int, e: Stored, H: Stored, R: Stored, z: Stored
    ) -> Sequence[Stored]:
        """The form's update by one group."""
        state = self.state
        terms = self.run(state.update, e, H, R, z, group=index)
        if self.spec.nonlinear and isinstance(state, Diffuse):
            state.correct(state.recentred())  # so that it is linearised at its mean
        return terms

    def settle(self, is_regular: Condition) -> "Scalar | None":
        """End a row of a diffuse start. Returns what that adds to the deviance."""
        state = self.state
        if not isinstance(state, Diffuse):
            return None
        if self.spec.correlated and self.coupling:
            before, deviance = snapshot(state.x), state.settle(is_regular)
            self.coupling.follow(dense(self.space.local(state.x, before)))
            return deviance
        return state.settle(is_regular)

    def iterate(
        self, index: int, prior: dict[str, Stored], R: Stored, z: Stored, row: Row
    ) -> None:
        """Gauss-Newton: update the prior x by z - h(a) + H (a - x), for the last a."""
        group, x = self.spec.groups[index], self.state.x
        for _ in span(group.iterations - 1):
            about = snapshot(x)
            self.restore(prior)
            e, H, *_ = self.innovation(group, about, z, row)
            e = combined(operator.add, e, times(H, self.space.local(about, x)))
            terms = self.condition(index, e, H, R, group.space.marks(z))
            self.health.check_update(R, terms[1])

    def update_with_gain(self, K: Array, z: Stored, row: Row) -> None:
        """x += K e, over the components present in z."""
        spec, state, moves = self.spec, self.state, []
        for group in (g for g in spec.groups if not g.continuous):
            readings = self.part(z, group)
            e = self.innovation(group, state.x, readings, row).mean
            e = zero_in_gaps(e, group.space.marks(readings))
            moves.append(times(K[:, group.rows], e))
        if not moves:
            return
        correction = functools.reduce(functools.partial(combined, operator.add), moves)
        if isinstance(state, Standard):
            _, H, R, _ = self.all_expected(state.x, row)
            sampled = dense(
                spec.reading_space.marks(readings_of(spec, z, continuous=False))
            )
            state.load(covariance_under_gain(state.P, dense(K), H, R, sampled))
        if spec.rotations:
            before = snapshot(state.x)
        assign(state.x, self.space.retract(state.x, correction))
        if spec.rotations:
            self.reset_errors(before)
        if spec.correlated and self.coupling:
            self.coupling.follow(dense(correction))
            for group in spec.groups:
                self.couple(self.coupling, group, self.part(z, group), row)
        self.space.normalise(state.x)
        if spec.bounds:
            self.keep_in_bounds()

    def apply_coupled(
        self,
        coupling: Coupling,
        index: int,
        z: Stored,
        row: Row,
        report: Callable[[Outcome], None],
    ) -> None:
        before = snapshot(self.state.x)
        report(outcome := self.apply(index, z, row))
        coupling.follow(dense(self.space.local(dense(self.state.x), before)))
        for _ in only_if(outcome.used):
            self.couple(coupling, outcome.group, z, row)

    def couple(self, coupling: Coupling, group: Group, z: Stored, row: Row) -> None:
        e, H, R, S = self.innovation(group, self.state.x, z, row)
        if S is not None:
            coupling.observe(*map(dense, (e, H, R, S, group.space.marks(z))))

    def changing(self) -> dict[str, Stored]:
        return arrays_of(self.state)

    def saved(self) -> dict[str, Stored]:
        return {name: snapshot(a) for name, a in self.changing().items()}

    def restore(
        self, saved: dict[str, Stored], when: "Condition | None" = None
    ) -> None:
        for name, array in saved.items():
            assign(self.changing()[name], array, when)


def cases(z: Stored) -> Iterator[Stored]:
    """One pass if any reading is present, and quicker code if they all are."""
    some = any_present(z)
    if isinstance(z, Entries) and 1 < len(z) <= 8 and machine().lanes == 1:
        every = functools.reduce(operator.and_, map(present, z.entries.values()))
        for _ in only_if(every):
            yield AllPresent(z.shape, z.entries)
        some = some & ~every
    for _ in only_if(some):
        yield z
