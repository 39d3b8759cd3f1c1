"""What each function of the C interface does around a `Step`."""

from typing import cast

import numpy as np

from kfgen.algorithms.validity import covariance_flaws
from kfgen.machines.functions import is_finite
from kfgen.machines.ops import span, where
from kfgen.machines.protocols import Array, Scalar, Variable
from kfgen.machines.source.statements import Storage
from kfgen.machines.source.writer import Unrolling
from kfgen.machines.storage import total_of
from kfgen.runtime.spec import Spec
from kfgen.targets.steps import Moment, Step, argument


class Interface:
    """The arguments and the struct's own fields, and the bodies that use them."""

    def __init__(self, spec: Spec, params: list[str]) -> None:
        size = spec.space.errors
        self.u, self.dt = argument("u", len(spec.inputs)), argument("dt")
        self.z = [argument("z", group.stop - group.first) for group in spec.groups]
        self.params = argument("f->params", len(params))
        self.params.spellings = [f"f->params.{name}" for name in params]
        self.t, self.nis, self.last_dt, self.t_lost = (
            Storage((), f"f->{name}", outside=True)
            for name in ("t", "nis", "dt", "t_lost")
        )
        self.given = argument("P", size, size)
        self.wanted = Storage((size, size), "P", outside=True)
        self.needs_dt = bool({"dt", "t"} & set(spec.uses.model))
        self.keeps_dt = "dt" in spec.uses.sensors
        self.compensates = spec.dtype == "float32"

    def predict(self, step: Step) -> None:
        view = step.writer.view
        dt, t, lost = (
            cast("Variable", view(s)) for s in (self.dt, self.t, self.t_lost)
        )
        is_step = (dt.value >= 0.0) & is_finite(dt.value)
        if self.needs_dt:
            step.leave_if(~is_step, "FAILED")
        step.predict_from(Moment(self.u, self.dt, self.t, self.params))
        start = t.value
        elapsed = step.writer.named("elapsed", where(is_step, dt.value, 0.0))
        if self.compensates:  # Kahan's sum, or float32 time would drift and then stop
            elapsed = step.writer.named("elapsed", elapsed - lost.value)
            lost.value = (step.writer.named("now", start + elapsed) - start) - elapsed
        t.value = start + elapsed
        if self.keeps_dt:
            view(self.last_dt).value = dt.value
        step.leave("OK")

    def update(self, index: int, step: Step) -> None:
        def report(nis: Scalar) -> None:
            step.writer.view(self.nis).value = nis

        step.report, moment = report, Moment(self.u, self.last_dt, self.t, self.params)
        report(total_of(step.update_by(index, self.z[index], moment).nis))
        step.leave("OK")

    def get_covariance(self, step: Step) -> None:
        step.write_covariance(self.wanted)

    def set_covariance(self, step: Step) -> None:
        writer, blocks = step.writer, step.layout.blocks or ()
        P = writer.view(self.given)
        with writer.unrolled_at_most(Unrolling.NOTHING):
            step.remark("valid")
            for flaw in covariance_flaws(cast("Array", P)):
                step.leave_if(flaw, "FAILED")
            step.remark("blocks")
            owners = {i: k for k, block in enumerate(blocks) for i in block}
            table = writer.table(np.array([owners[i] for i in sorted(owners)]))
            owner = writer.named("block_of", table)
            for i in span(len(P) * (len(blocks) > 1)):
                for j in span(i):
                    step.leave_if((owner[i] != owner[j]) & (P[j, i] != 0.0), "FAILED")
        step.remark("keep")
        step.load_covariance(P)
        step.leave("OK")
