"""The minimal module of a model."""

import functools
from typing import NamedTuple, cast

import numpy as np

from kfgen.algorithms.attitudes import UNIT_SLACK
from kfgen.compiler import Compiled
from kfgen.emit.identifiers import public_names
from kfgen.emit.layout import block
from kfgen.emit.render import constants_of_model, rendered
from kfgen.machines.functions import log, summed
from kfgen.machines.ops import named, span, variable
from kfgen.machines.protocols import Array
from kfgen.machines.source.statements import Storage, storages_in
from kfgen.machines.storage import total_of, within_blocks
from kfgen.runtime.spec import Spec
from kfgen.runtime.step.motions import at_rest
from kfgen.targets.minimal.syntax import PythonPrinter
from kfgen.targets.planning import Planner, Written
from kfgen.targets.remarks import blocks_in_words, operations_in, remarks_for
from kfgen.targets.steps import Moment, Step, argument, spec_for
from kfgen.version import SIGNATURE, VERSION


class Function(NamedTuple):
    name: str
    body: str
    operations: str
    arrays: list[str]


def refuse_joined(step: Step, storage: Storage) -> None:
    P = step.writer.view(storage)
    outside = np.triu(~within_blocks(len(P), step.layout.blocks))
    stray = summed(abs(P[i, j]) for i, j in np.argwhere(outside).tolist())
    step.remark("blocks")
    step.leave_if(stray != 0.0, "JOINED")


class Bodies:
    """What each function does around a `Step`."""

    def __init__(self, spec: Spec) -> None:
        self.spec, size = spec, spec.space.errors
        u = argument("u", len(spec.inputs))
        params = argument("params", len(spec.params))
        self.moment = Moment(u, argument("dt"), argument("t"), params)
        self.x = Storage((spec.space.size,), "x", outside=True)
        self.P = Storage((size, size), "P", outside=True)

    def predict(self, step: Step) -> None:
        if kept := step.layout.fields.get("P"):
            refuse_joined(step, kept.storage)
        step.predict_from(self.moment)

    def update(self, index: int, step: Step) -> None:
        group = self.spec.groups[index]
        z = argument("z", group.stop - group.first)
        outcome = step.update_by(index, z, self.moment)
        normalisers, deviance = outcome.normalisers, variable(total_of(outcome.nis))
        for j in span(2, len(normalisers)):  # a product of more might overflow
            deviance.value = deviance.value + log(normalisers[j])
        factor = normalisers[0] * (normalisers[1] if len(normalisers) > 1 else 1.0)
        step.leave("OK", named("deviance", deviance.value), factor)

    def default_start(self, step: Step) -> None:
        row = step.row(self.moment)
        x, P = at_rest(self.spec, row.dt, row.params, *self.spec.start(row.params))
        step.writer.view(self.x)[:], step.writer.view(self.P)[:] = x, P

    def factor_covariance(self, step: Step) -> None:
        refuse_joined(step, self.P)
        step.load_covariance(cast("Array", step.writer.view(self.P)))

    def expand_covariance(self, step: Step) -> None:
        step.write_covariance(self.P)


def minimal_files(compiled: Compiled) -> dict[str, str]:
    spec, model = spec_for(compiled, "minimal"), compiled.system.model
    bodies, planner = Bodies(spec), Planner(compiled, spec, packs=False, prefix="")
    updates = [functools.partial(bodies.update, i) for i in range(len(spec.groups))]
    layout, steps = planner.steps([bodies.predict, *updates], compiled.structure.blocks)
    printer = PythonPrinter(planner.library, remarks_for(compiled))
    shapes = {name: field.storage.shape for name, field in layout.fields.items()}
    carry = [name for name in layout.fields if name not in layout.form]
    form = layout.form[1:]
    taken = [*layout.fields, "z", "u", "dt", "t", "params", "carry"]

    def printed(name: str, written: Written, *others: str) -> Function:
        body = printer.body(written.body, written.hints, [*taken, *others])
        arrays = [s.name for s in storages_in(written.body) if s.outside]
        return Function(name, body, operations_in(written.body), arrays)

    others = [bodies.default_start]
    if compiled.program.form.factored:
        others += [bodies.factor_covariance, bodies.expand_covariance]
    names = public_names(spec.sensors, "sensor")
    text = rendered(
        "minimal.py",
        spec=spec,
        signature=f"{SIGNATURE} {VERSION}",
        constants=[block(f"{k} = ", v) for k, v in constants_of_model(model).items()],
        form=", ".join(form),
        shapes={name: shapes[name] for name in form},
        carry={name: (shapes[name], name == "step_dt") for name in carry},
        stationary=any(spec.rest),
        unit_slack=UNIT_SLACK,
        blocks=blocks_in_words(compiled, layout.blocks),
        predict=printed("predict", steps[0]),
        sensors=[
            (printed(name, written), group)
            for name, written, group in zip(names, steps[1:], spec.groups, strict=True)
        ],
        others={
            body.__name__: printed("", planner.shortest(body, layout), "P").body
            for body in others
        },
        subroutines=list(printer.subroutine_bodies()),
        tables=[printer.table(storage) for storage in printer.tables],
        helpers=printer.helpers,
    )
    return {f"{spec.name}.py": text}
