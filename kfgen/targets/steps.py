"""A `Track`'s predict and updates, run on the source machine as whole functions."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from kfgen.algorithms.forms.covariance import Standard
from kfgen.algorithms.moments import Moments
from kfgen.compiler import AnyCompiled
from kfgen.emit.identifiers import distinct
from kfgen.errors import ModelError
from kfgen.lower.known import constants_of
from kfgen.machines.functions import is_finite, present, summed
from kfgen.machines.graph import Node
from kfgen.machines.ops import only_if, where
from kfgen.machines.protocols import Array, Condition, Scalar, Stored, Truth
from kfgen.machines.source.algebra import SourceMachine
from kfgen.machines.source.statements import Leave, Remark, Storage
from kfgen.machines.source.views import View
from kfgen.machines.source.writer import WIDEST_UNROLLED, Unrolling
from kfgen.machines.storage import (
    Entries,
    arrays_of,
    dense,
    entries_of,
    total_of,
    vector,
    within_blocks,
)
from kfgen.runtime.host.start import for_noise
from kfgen.runtime.spec import Group, Row, Spec, looped
from kfgen.runtime.step.gates import Gates
from kfgen.runtime.step.sensors import any_present
from kfgen.runtime.step.track import Outcome, Track
from kfgen.symbolic.system import DT
from kfgen.targets.layout import Field, Layout, carried_arrays


def spec_for(compiled: AnyCompiled, target: str) -> Spec:
    """With no host to check the params beforehand, each step checks its own noise."""
    for sensor in (sensor for sensor in compiled.model.sensors if sensor.continuous):
        raise ModelError(
            f"the {target} target has no continuous sensors; declare {sensor.name!r} "
            "as sampled, with R / dt as its noise, or use the numba target"
        )
    spec, checking = compiled.spec, []
    spec = for_noise(spec, np.array([*spec.params.values()]), np.ones(len(spec.inputs)))
    specs = spec.modes.specs if spec.modes else [spec]
    for mode, own in zip(compiled.modes, specs, strict=True):
        start, Q = mode.program.start.results["P0"], mode.structure.noises.get("Q")
        if np.isinf(constants_of(start)).any():
            raise ModelError(
                f"the {target} target has no diffuse start; give P0 a large finite "
                "variance in place of inf, or use the numba target"
                + "; for parts, that is .model(..., diffuse=1e6)"
                * bool(mode.system.model._blocks)
            )
        varies = Q is not None and bool(Q.free_symbols - {DT})
        checking.append(dataclasses.replace(own, varying_Q=varies))
    if not spec.modes:
        return checking[0]
    return dataclasses.replace(spec, modes=spec.modes._replace(specs=tuple(checking)))


def argument(name: str, *shape: int) -> Storage:
    """One that a function only reads."""
    return Storage(shape, name, outside=True, read_only=True)


class Moment(NamedTuple):
    """Where a function finds what a `Row` holds. For a predict, t is its start."""

    u: Storage
    dt: Storage
    t: Storage
    params: Storage


class LeavingGates(Gates):
    """The function ends at a rejection, so nothing has to be undone."""

    def __init__(self, spec: Spec, step: "Step") -> None:
        super().__init__(spec)
        self.step = step

    def rejects(self, index: int, group: Group, z: Stored, nis: Stored) -> Truth:
        self.step.remark("gate")
        distance = self.step.writer.named("nis", total_of(nis))
        for _ in only_if(rejected := super().rejects(index, group, z, nis)):
            self.step.keep("rejections")
            self.step.report(distance)
            self.step.leave("REJECTED")
        return rejected


class Step(Track):
    """One function in the making. It works on copies, and keeps them if all is well."""

    def __init__(
        self, compiled: AnyCompiled, spec: Spec, layout: Layout, writer: SourceMachine
    ) -> None:
        super().__init__(spec, looped(spec.filter.usual.form))
        self.names, self.layout, self.writer = compiled.names, layout, writer
        self.adapt(self)
        self.gating = LeavingGates(spec, self)
        self.report: Callable[[Scalar], None] = lambda nis: None
        self.arrays = carried_arrays(self)

    def adapt(self, track: Track) -> None:
        """One triangle of P, and names for the checks' variables."""
        if isinstance(track.state, Standard):
            size = track.space.errors
            track.state.P = cast("Array", self.writer.zeros(size, size, symmetric=True))
        for name, value in vars(track.health).items():
            if isinstance(value, View):
                value.storage.name = name

    def recall(self) -> None:
        self.remark("recall")
        for name, field in self.layout.fields.items():
            self.recall_array(name, field)
        self.writer.listing.scopes[0].written.clear()

    def recall_array(self, name: str, field: Field) -> None:
        array, kept = self.arrays[name], self.writer.view(field.storage)
        if field.cells is None:
            array[:] = kept
        else:
            for k, place in enumerate(field.cells.cells):
                array[place] = kept[k if self.layout.packs else place]
            for place, value in field.cells.entries.items():
                if isinstance(value, float):
                    array[place] = value
        if name in self.layout.form:
            self.writer.named(name, array)
        elif isinstance(array, View):
            array.storage.name = name

    def keep(self, *names: str) -> None:
        """Those that may have changed; by default, of all."""
        changed = {entry.storage for entry in self.writer.listing.scopes[0].written}
        for name in (n for n in self.layout.fields if n in names or not names):
            array, (storage, cells) = self.arrays[name], self.layout.fields[name]
            if isinstance(array, View) and array.storage not in changed:
                continue
            kept = self.writer.view(storage)
            if cells is None:
                kept[:] = array
            elif self.layout.packs:
                for k, place in enumerate(cells.cells):
                    kept[k] = array[place]
            else:
                for place in sorted(cells.entries):
                    kept[place] = array[place]

    def read(self, storage: Storage, labels: Sequence[str]) -> Entries:
        values = self.writer.view(storage)
        return self.labelled("", vector(values[i] for i in range(len(values))), labels)

    def labelled(self, name: str, array: Stored, *axes: Sequence[str]) -> Entries:
        """Its entries get names such as F_pos_vel."""
        is_table = isinstance(array, Entries) and all(
            type(v) is float for v in array.entries.values()
        )
        if isinstance(whole := dense(array) if is_table else array, View):
            whole.storage.name = name
        found = array.known() if isinstance(array, View) else entries_of(array)
        for place, node in found.items():
            parts = (a[i] for a, i in zip(axes, np.atleast_1d(place), strict=False))
            self.writer.named("_".join([name, *parts]).lstrip("_"), node)
        return cast("Entries", array)

    def within_blocks(self, matrix: Stored) -> Stored:
        """With the zeros that are known to lie between the blocks."""
        if len(self.layout.blocks or ()) < 2 or not isinstance(matrix, View):
            return matrix
        places = np.argwhere(within_blocks(len(matrix), self.layout.blocks)).tolist()
        return Entries(matrix.shape, {(i, j): matrix[i, j] for i, j in places})

    def remark(self, about: str) -> None:
        self.writer.listing.add(Remark(about))

    def leave(self, status: str, *values: Scalar) -> None:
        listing = self.writer.listing
        listing.add(Leave(status, [listing.lifted(value) for value in values]))

    def leave_if(self, condition: Condition, status: str) -> None:
        for _ in only_if(condition):
            self.leave(status)

    def next_state(self, row: Row) -> Moments:
        self.remark("motion")
        (f, F, Q, G), errors = super().next_state(row), self.names.errors
        self.labelled("next", f, self.names.states)
        F = self.labelled("F", self.within_blocks(F), errors, errors)
        Q = self.labelled("Q", self.within_blocks(Q), errors, errors)
        self.remark("predict")
        return Moments(f, F, Q, G)

    def innovation(self, group: Group, x: Stored, z: Stored, row: Row) -> Moments:
        self.remark(f"sensor {group.sensors[0]}")
        moments, rows = super().innovation(group, x, z, row), self.names.components
        self.labelled("e", moments.mean, rows[group.rows])
        self.labelled("H", moments.jacobian, rows[group.rows], self.names.errors)
        self.labelled("R", moments.noise, rows[group.rows], rows[group.rows])
        self.remark("update")
        return moments

    def reset_errors(self, before: Stored) -> None:
        self.remark("reset")
        super().reset_errors(before)

    def keep_in_bounds(self, is_update: bool = True) -> None:
        self.remark("bounds")
        super().keep_in_bounds(is_update)

    def write_covariance(self, P: Storage) -> None:
        self.recall()
        self.writer.view(P)[:] = self.covariance()

    def load_covariance(self, P: Stored) -> None:
        self.writer.listing.scopes[0].written.clear()
        self.state.load(dense(self.within_blocks(P)))
        self.keep(*self.layout.form)

    def row(self, moment: Moment) -> Row:
        u = self.read(moment.u, self.names.inputs)
        params = self.read(moment.params, self.names.params)
        dt, t = (
            self.writer.named(name, self.writer.view(storage).value)
            for name, storage in (("dt", moment.dt), ("t", moment.t))
        )
        return Row(u, cast("Scalar", dt), cast("Scalar", t), cast("Scalar", t), params)

    def predict_from(self, moment: Moment) -> None:
        self.recall()
        if (P := self.layout.fields.get("P")) and P.storage.symmetric:
            # A predict only reads the old P, so that needs no copy.
            cast("View", self.arrays["P"]).storage = P.storage
        row = self.row(moment)
        self.check_inputs([row.u[i] for i in self.spec.motion_inputs])
        self.remark("noise")
        self.predict(row, vector([]))
        self.finish()

    def update_by(self, index: int, readings: Storage, moment: Moment) -> Outcome:
        group, outcomes = self.spec.groups[index], list[Outcome]()
        own = self.spec.measurements[group.first : group.stop]
        labels = distinct(own, "component", set())
        z = self.read(readings, [f"z_{label}" for label in labels])
        self.remark("gap")
        marks = group.space.marks(z)
        for j, label in enumerate(self.names.components[group.rows]):
            self.writer.named(f"has_{label}", present(marks[j]))
        self.leave_if(~cast("Node", any_present(marks)), "NO_READING")
        for j in range(len(z)) if group.gates else ():  # which would only reject it
            self.leave_if(present(z[j]) & ~cast("Node", is_finite(z[j])), "FAILED")
        self.recall()
        row, readers = self.row(moment), dict[int, list[Condition]]()
        for j in range(len(z)):
            for i in self.spec.component_inputs.get(group.first + j, ()):
                readers.setdefault(i, []).append(present(z[j]))
        needed = {i: functools.reduce(operator.or_, own) for i, own in readers.items()}
        self.check_inputs([where(own, row.u[i], 0.0) for i, own in needed.items()])
        self.update_group(index, z, row, outcomes.append)
        self.finish()
        return outcomes[0]

    def check_inputs(self, inputs: Sequence[Scalar]) -> None:
        """The results may not show a NaN among them, as a choice can drop it."""
        if inputs:
            self.leave_if(~cast("Node", is_finite(summed(inputs))), "FAILED")

    def finish(self) -> None:
        for name, array in arrays_of(self.state).items():
            self.writer.named(name, array)
        self.remark("check")
        writer = self.writer
        if self.layout.blocks:  # loops would need all of P in memory
            writer.in_rare_paths = Unrolling.EVERYTHING
        elif self.space.size <= WIDEST_UNROLLED:
            writer.unrolling = Unrolling.SPANS
        for _ in self.health.faults():
            self.leave("FAILED")
        self.remark("keep")
        self.keep()
