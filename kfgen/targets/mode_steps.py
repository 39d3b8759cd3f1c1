"""The `Step` of an IMM, which holds a track for each mode."""

import contextlib
from collections.abc import Callable, Iterator

from kfgen.algorithms.modes.mixing import Gaussian
from kfgen.compiler import AnyCompiled
from kfgen.machines.functions import log, summed
from kfgen.machines.protocols import Scalar, Stored
from kfgen.machines.source.algebra import SourceMachine
from kfgen.machines.storage import total_of
from kfgen.runtime.spec import Row, Spec
from kfgen.runtime.step.modes import Interacting
from kfgen.runtime.step.track import Outcome, Track
from kfgen.targets.layout import Layout, carried_arrays
from kfgen.targets.steps import Step


class InteractingStep(Step, Interacting):
    """Its modes have begun, since the start is worked out as it is built."""

    def __init__(
        self, compiled: AnyCompiled, spec: Spec, layout: Layout, writer: SourceMachine
    ) -> None:
        super().__init__(compiled, spec, layout, writer)
        self.own_names = [mode.names for mode in compiled.modes]
        for track in self.modes.tracks:
            self.adapt(track)
        self.modes.gather()
        self.arrays, self.sensor = carried_arrays(self), ""

    def follow(self, row: Row) -> None:
        self.remark("follow")
        super().follow(row)

    def start_again(self, given: Gaussian, row: Row) -> None:
        self.load_modes(given)

    def combine(self) -> None:
        self.remark("combine")
        super().combine()

    @contextlib.contextmanager
    def checking(self, track: Track) -> Iterator[None]:
        index = self.modes.tracks.index(track)
        self.remark(f"mode {index}{self.sensor}")
        names = self.own_names[index]
        with self.writer.labelling(names.errors, names.states), super().checking(track):
            yield

    def update_group(
        self, index: int, z: Stored, row: Row, report: Callable[[Outcome], None]
    ) -> None:
        self.sensor = f" sensor {index}"
        self.follow(row)
        super().update_group(index, z, row, report)
        self.combine()

    def log_density(self, outcome: Outcome) -> Scalar:
        """With no product of normalisers, for which float32 has too little range."""
        terms = (log(outcome.normalisers[j]) for j in range(len(outcome.normalisers)))
        return -0.5 * (total_of(outcome.nis) + summed(terms))
