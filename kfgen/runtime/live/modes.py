"""Live: what a filter and a bank have further, if they hold an IMM."""

import numpy as np

from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.runtime.host.results import BaseEstimate
from kfgen.runtime.kernels.live import layout, row_size, smooth_earliest
from kfgen.runtime.live.bank import BaseBank
from kfgen.runtime.live.filter import BaseFilter
from kfgen.runtime.live.rows import empty_estimates, read_only, run_live
from kfgen.runtime.spec import Spec
from kfgen.runtime.step.switching import default_step_of, first_chances, modes_of


def probabilities_in(spec: Spec, memory: np.ndarray) -> np.ndarray:
    at, count = layout(spec), len(modes_of(spec).names)
    found = memory[:, at.kept : at.kept + count].astype(spec.dtype).reshape(-1, count)
    if (fresh := ~found.any(axis=1)).any():
        with running_on(NumpyMachine()):
            params = memory[fresh, : at.u].T
            for j, own in enumerate(first_chances(spec, default_step_of(spec), params)):
                found[fresh, j] = own
    return read_only(found)


def probabilities_of_filter(live: BaseFilter) -> np.ndarray:
    return probabilities_in(live._spec, live._memory[None])[0]


def lagged_with_modes(live: BaseFilter) -> BaseEstimate | None:
    spec, scheme, chances = live._spec, live._scheme, probabilities_of_filter(live)
    if not live._lag:
        return live._estimate(x=live.x, P=live.P, probabilities=chances)
    if len(live._past) < live._lag:
        return None
    rows = np.array([m[: row_size(spec, scheme)] for m in (*live._past, live._memory)])
    x = np.empty((1, 1, spec.space.size + len(chances)), spec.dtype)
    run_live(smooth_earliest, spec, scheme, rows, x, P := empty_estimates(spec, 1)[1])
    mean, chances = np.split(x[0, 0], [spec.space.size])
    return live._estimate(x=mean, P=P[0, 0], probabilities=chances)


def no_gain(live: BaseFilter) -> None:
    return None


def probabilities_of_bank(bank: BaseBank) -> np.ndarray:
    return probabilities_in(bank._spec, bank._memory)


FILTER_WITH_MODES = {
    "probabilities": property(probabilities_of_filter, doc="Those of MODES."),
    "lagged": property(lagged_with_modes, doc=BaseFilter.lagged.__doc__),
    "gain": property(no_gain, doc="None, as each mode has its own."),
}
BANK_WITH_MODES = {
    "probabilities": property(probabilities_of_bank, doc="Those of MODES (K, modes).")
}
