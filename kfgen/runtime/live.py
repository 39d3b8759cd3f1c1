"""The live filter."""

from typing import Any

import numpy as np

from kfgen.runtime.arguments import (
    as_count,
    as_params,
    as_seconds,
    require_inputs,
    shaped,
)
from kfgen.runtime.history import History
from kfgen.runtime.live_arguments import (
    Live,
    as_reading,
    as_step,
    as_vector,
    check_live,
    live_failure,
    live_scheme,
    no_reading,
)
from kfgen.runtime.lookback import Sweep
from kfgen.runtime.memory import (
    PREDICT,
    TRY,
    UNUSED,
    UPDATE,
    USED,
    act_on_one,
    blank_rows,
    covariances_in,
    layout,
    live_kernel,
    means_in,
    run_live,
    with_beliefs,
)
from kfgen.runtime.results import Estimate
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import as_covariance, as_mean, make_start
from kfgen.runtime.stored import (
    check_signature,
    exported,
    imported,
    scheme_of,
    signature,
)
from kfgen.symbolic.algorithms.ops import Array, span

ARRAY, FLOAT64, BOTH = np.ndarray, np.dtype(np.float64), PREDICT | UPDATE


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def estimate_earliest(scheme: str, memory: Array, x: Array, P: Array) -> None:
    tape, last = memory[:, layout().belief :], memory.shape[0] - 1
    sweep = Sweep(MODEL.schemes[scheme], {"x": x[0], "P": P[0]})
    sweep.begin(tape[last])
    for k in span(last, -1, -1):
        sweep.pass_over(tape[k], 0, k == 0)


class Filter(Live):
    """A filter that takes readings as they come. After an error it is as it was before.

    Args:
        x0, P0, params: As for `filter`.
        lag: Keep this many steps, so that `lagged` gives a smoothed estimate.
        history: How many seconds late a reading may come to `observe`.
    """

    def __init__(
        self,
        x0: Any = None,
        P0: Any = None,
        params: Any = None,
        *,
        lag: int = 0,
        history: float = 0.0,
    ) -> None:
        seconds = float(shaped(as_seconds(history, "history"), "history", ()))
        if not 0 <= seconds < np.inf:
            raise ValueError(
                f"history must be finite and not negative, but is {history}"
            )
        self._lag, self._history = as_count(lag, "lag"), History(seconds)
        values = as_params(params)
        x, P = make_start(x0, P0, values, MODEL.dt or 1.0)
        self._restart(blank_rows(values)[0], x, P)

    def _restart(self, memory: np.ndarray, x: np.ndarray, P: np.ndarray) -> None:
        scheme = live_scheme(P, self._lag > 0)
        self._resume((scheme, with_beliefs(scheme, memory[None], x, P)[0], (), False))

    def _state(self) -> tuple[Any, ...]:
        return self._scheme, self._memory.copy(), self._past, self._has_row

    def _resume(self, state: tuple[Any, ...]) -> None:
        """Take a scheme, a memory, those of past rows, and whether a row has begun."""
        scheme, memory, past, has_row = state
        self._kernel = live_kernel(act_on_one, scheme, (memory, no_reading(), 0.0, 0))
        self._scheme, self._memory, self._past, self._has_row = (
            scheme,
            memory.copy(),
            past,
            has_row,
        )
        simple = not (
            self._lag or self._history.seconds or MODEL.inputs or "diffuse" in scheme
        )
        timeless = "dt" not in MODEL.uses["model"]
        self._plain_step = (MODEL.dt or (1.0 if timeless else None)) if simple else None

    @property
    def x(self) -> np.ndarray:
        """The estimate, as a read-only copy. Assign to it to change it."""
        return read_only(means_in(self._memory).astype(MODEL.dtype))

    @x.setter
    def x(self, value: Any) -> None:
        means_in(self._memory)[:] = as_mean(value, "x", None)[0]
        self._history.forget()

    @property
    def P(self) -> np.ndarray:
        """Its covariance, as a read-only copy. Assigning to it starts `lagged` anew."""
        return read_only(covariances_in(self._scheme, self._memory[None])[0])

    @P.setter
    def P(self, value: Any) -> None:
        self._restart(
            self._memory, means_in(self._memory), as_covariance(value, "P", None)
        )
        self._history.forget()

    @property
    def lagged(self) -> Estimate | None:
        """The smoothed x and P of the row `lag` steps back; None until there is one."""
        if not self._lag:
            return Estimate(x=self.x, P=self.P)
        if len(self._past) < self._lag:
            return None
        n = len(MODEL.states)
        x, P = np.empty((1, 1, n), MODEL.dtype), np.empty((1, 1, n, n), MODEL.dtype)
        run_live(
            estimate_earliest, self._scheme, np.array([*self._past, self._memory]), x, P
        )
        return Estimate(x=x[0, 0], P=P[0, 0])

    def predict(self, u: Any = None, dt: Any = None) -> None:
        """Take one step with no reading."""
        self._act(PREDICT, no_reading(), u, as_step(dt))
        self._history.forget()

    def update(self, z: Any, sensor: str | None = None, u: Any = None) -> bool:
        """Take the readings of one sensor, or of all. Returns whether any was used.

        Without `u`, the inputs are the last ones given.
        """
        used = self._act(UPDATE, as_reading(z, sensor), u, 0.0)
        self._history.forget()
        return used

    def step(self, z: Any, u: Any = None, dt: Any = None) -> bool:
        """Predict and update. Returns whether any reading was used."""
        step = self._plain_step
        if step and u is None and dt is None:
            # The kernel checks the length and the values. On a fault it changes
            # nothing, and the long way round says what is wrong.
            if not (type(z) is ARRAY and z.dtype is FLOAT64 and z.strides == (8,)):
                z = as_reading(z, None)
            status = self._kernel((self._memory, z, step, BOTH))
            if status == USED:
                return True
            if status == UNUSED:
                return False
        used = self._act(BOTH, as_reading(z, None), u, as_step(dt))
        self._history.forget()
        return used

    def distance(self, z: Any, sensor: str | None = None, u: Any = None) -> float:
        """The squared Mahalanobis distance of a reading. It changes nothing."""
        before = self._memory  # `_act` puts new inputs in a copy
        self._act(UPDATE | TRY, as_reading(z, sensor), u, 0.0)
        tried, self._memory = self._memory, before
        return float(tried[layout().distance])

    def observe(self, t: Any, z: Any, sensor: str | None = None, u: Any = None) -> bool:
        """Predict to time t and update. The start holds at the first t.

        A reading up to `history` seconds late is put in its place, and the later ones
        are replayed. Without `u`, the inputs are the last ones given.
        """
        require_inputs(u, False)
        inputs = None if u is None else as_vector(u, MODEL.inputs, "u").copy()
        return self._history.insert(self, t, as_reading(z, sensor).copy(), inputs)

    def _now(self) -> float:
        return float(self._memory[layout().time])

    def _observe(self, first: bool, time: float, z: np.ndarray, u: Any) -> bool:
        step = 0.0 if first else time - self._now()
        if step <= 0 and any(group.continuous for group in MODEL.groups):
            z = z.copy()
            for group in (g for g in MODEL.groups if g.continuous):
                z[group.first : group.stop] = np.nan  # held over no time at all
        if first:
            self._memory[layout().time] = time
        used = self._act(UPDATE | (PREDICT if step > 0 else 0), z, u, step, held=True)
        self._memory[layout().time] = time
        return used

    def _act(
        self, action: int, z: np.ndarray, u: Any, dt: float, held: bool = False
    ) -> bool:
        memory, at = self._memory, layout()
        require_inputs(u, action & PREDICT and MODEL.motion_inputs and not held)
        if u is not None or (self._lag and action & PREDICT):
            memory = memory.copy()
        if u is not None:
            memory[at.u : at.dt] = as_vector(u, MODEL.inputs, "u")
        check_live(memory[at.u : at.dt], z, action)
        status = self._kernel((memory, z, dt, action))
        if status not in (UNUSED, USED):
            raise live_failure(status, memory, z, dt, action)
        if self._lag and action & PREDICT and self._has_row:
            self._past = (*self._past, self._memory)[-self._lag :]
        self._memory, self._has_row = memory, self._has_row or not action & TRY
        if (
            self._scheme == "diffuse"
            and not action & TRY
            and np.isfinite(P := self.P).all()
        ):
            self._restart(memory, means_in(memory), P[None])
        return status == USED

    def __getstate__(self) -> dict[str, Any]:
        def export(state: tuple[Any, ...]) -> dict[str, Any]:
            scheme, memory, past, has_row = state
            return {
                "rows": [exported(scheme, m) for m in (*past, memory)],
                "has_row": has_row,
            }

        history = self._history.exported(export)
        return signature() | {
            "lag": self._lag,
            "now": export(self._state()),
            "history": history,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        def restore(state: dict[str, Any]) -> tuple[Any, ...]:
            scheme = scheme_of(state["rows"])
            *past, memory = (imported(scheme, row) for row in state["rows"])
            return scheme, memory, tuple(past), state["has_row"]

        check_signature(stored)
        self._lag, self._history = (
            stored["lag"],
            History.imported(stored["history"], restore),
        )
        self._resume(restore(stored["now"]))

    def __copy__(self) -> "Filter":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _history=self._history.copy())
        twin._resume(self._state())
        return twin

    def __repr__(self) -> str:
        return f"<{MODEL.name}.Filter at x={self.x}>"
