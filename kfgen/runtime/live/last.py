"""Live: a filter's last update, which is run again when its results are asked for."""

from typing import NamedTuple

import numpy as np

from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.runtime.host.keeping import new_results
from kfgen.runtime.host.launch import Extent, Launch
from kfgen.runtime.kernels.live import PREDICT, layout, replay, row_in, row_size
from kfgen.runtime.kernels.series import Job
from kfgen.runtime.live.rows import estimates_in, with_states
from kfgen.runtime.spec import ANY_GAIN, Scheme, Spec


class Update(NamedTuple):
    scheme: Scheme
    row: np.ndarray  # as it was before
    call: np.ndarray  # the action, the step and the readings


def last_update(spec: Spec, scheme: Scheme, memory: np.ndarray) -> Update | None:
    size = row_size(spec, scheme)
    own = Update(scheme, memory[size : 2 * size].copy(), memory[2 * size :].copy())
    return own if own.call[0] else None


def results_of(spec: Spec, update: Update, *more: str) -> dict[str, np.ndarray]:
    (scheme, memory, call), at = update, layout(spec)
    if not scheme.form.sequential:  # it cannot tell merged sensors apart
        x, P = estimates_in(spec, scheme, memory[None])
        scheme, memory = ANY_GAIN, with_states(spec, ANY_GAIN, memory[None], x, P)[0]
    with running_on(NumpyMachine()):
        row = row_in(spec, memory, call[1], moves := int(call[0]) & PREDICT)
    given = {"z": call[2:], "u": memory[at.u : at.dt], "params": memory[: at.u]}
    arrays = {name: a.astype(spec.dtype)[None, None] for name, a in given.items()}
    arrays["clock"] = np.array([[[row.dt, row.start, row.time, moves]]], float)
    arrays |= {"memory": memory[None, None], "failed_at": np.zeros((1, 1, 1))}
    kept = "innovation", "innovation_cov", "gain", "nis", *more
    results = new_results(spec, kept, 1, 1)
    if spec.modes:
        del results["gain"]
    job = Job(spec, replay, scheme, (*arrays, *results), True)
    Launch(job, (*arrays.values(), *results.values()), 1, 1, Extent(), 1)()
    return {name: array[0, 0] for name, array in results.items()}
