"""What a filter keeps between calls, and how that is stored."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kfgen.compiler import AnyCompiled
from kfgen.lower.known import constants_of
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.protocols import Stored
from kfgen.machines.source.statements import Storage
from kfgen.machines.storage import Blocks, Cells, arrays_of
from kfgen.runtime.kernels.series import new_track
from kfgen.runtime.spec import Scheme, Spec
from kfgen.runtime.step.modes import Interacting
from kfgen.runtime.step.track import Track


def carried_arrays(track: Track) -> dict[str, Stored]:
    """The form's, then the rest of what lasts from one call to the next."""
    arrays = arrays_of(track.state)
    if track.spec.patient:
        arrays["rejections"] = track.gating.counts
    for prefix, owner in (("coupled", track.coupling), ("step", track.motion)):
        own = arrays_of(owner) if owner else {}
        arrays |= {f"{prefix}_{name}": array for name, array in own.items()}
    if isinstance(track, Interacting):
        own = arrays_of(track.modes)
        own["left_x"], own["left_P"] = own.pop("x"), own.pop("P")
        arrays |= {name: array for name, array in own.items() if name != "step"}
    return arrays


class Field(NamedTuple):
    """Where an array is kept. With `cells`, only those entries are."""

    storage: Storage
    cells: Cells | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a filter's arrays are kept between calls."""

    blocks: Blocks | None
    fields: Mapping[str, Field]
    form: tuple[str, ...]
    """Those of the fields that are the form's own, beginning with x."""
    packs: bool
    """Whether they lie end to end with no zeros, or whole as numpy has them."""


def layout_of(
    compiled: AnyCompiled, spec: Spec, blocks: Blocks | None, packs: bool, prefix: str
) -> Layout:
    with running_on(NumpyMachine()):
        track = new_track(spec, Scheme(spec.filter.usual.form, blocks))
    # A constant cannot differ from the one that the last step was worked out for.
    constant = {
        f"mode{j}_{name}" if spec.modes else f"step_{name}"
        for j, mode in enumerate(compiled.modes)
        for name, result in mode.program.dynamics.results.items()
        if name in "AQ" and not np.isnan(constants_of(result)).any()
    }
    fields = {}
    for name, array in carried_arrays(track).items():
        cells = array if isinstance(array, Cells) else None
        shape = (len(cells.cells),) if cells and packs else array.shape
        is_triangle = packs and name.rpartition("_")[2] == "P" and not cells
        if name not in constant:
            storage = Storage(shape, prefix + name, is_triangle, outside=True)
            fields[name] = Field(storage, cells)
    return Layout(blocks, fields, tuple(arrays_of(track.state)), packs)
