"""Live: the filter that takes readings as they come."""

import numpy as np

from kfgen.algorithms.diffuse.augmented import IS_OPEN, PROGRESS
from kfgen.runtime.host.arguments import as_count, as_params, require_inputs, shaped
from kfgen.runtime.host.clock import as_seconds
from kfgen.runtime.host.doubts import warn_of_ticks
from kfgen.runtime.host.results import BaseEstimate
from kfgen.runtime.host.start import (
    as_covariance,
    as_mean,
    for_noise,
    make_start,
    scheme_for,
)
from kfgen.runtime.kernels.live import (
    FAILED,
    PREDICT,
    ROUGH,
    TRY,
    UNUSED,
    UPDATE,
    USED,
    act_on_one,
    layout,
    row_size,
    smooth_earliest,
)
from kfgen.runtime.live.arguments import (
    Live,
    as_inputs,
    as_reading,
    as_step,
    check_live,
    live_failure,
    live_schemes,
    no_reading,
    set_inputs,
    without_doubts,
)
from kfgen.runtime.live.history import History, Snapshot
from kfgen.runtime.live.last import Update, last_update, results_of
from kfgen.runtime.live.rows import (
    blank_rows,
    empty_estimates,
    estimates_in,
    live_kernel,
    means_in,
    read_only,
    run_live,
    with_states,
)
from kfgen.runtime.live.stored import (
    check_signature,
    exported,
    imported,
    scheme_of,
    signature,
)

ARRAY, FLOAT64, BOTH = np.ndarray, np.dtype(np.float64), PREDICT | UPDATE


class BaseFilter(Live):
    """A filter that takes readings as they come. After an error it is as it was before.

    `innovation`, `innovation_cov`, `gain` and `nis` are those of the last update, as in
    a row of an `Estimate`, or None before the first.

    Args:
        x0, P0, params: As for `filter`.
        lag: Keep this many steps, so that `lagged` gives a smoothed estimate.
        history: How many seconds late a reading may come to `observe`.
    """

    _estimate: type[BaseEstimate]
    _earlier: Update | None = None  # the last update, if another scheme made it

    def __init__(
        self,
        x0: object = None,
        P0: object = None,
        params: object = None,
        *,
        lag: int = 0,
        history: float = 0.0,
    ) -> None:
        spec = self._spec
        seconds = float(shaped(as_seconds(history, "history"), "history", ()))
        if not 0 <= seconds < np.inf:
            raise ValueError(
                f"history must be finite and not negative, but is {history}"
            )
        self._lag, self._history = as_count(lag, "lag"), History(seconds)
        values = as_params(spec, params)
        x, P = make_start(spec, x0, P0, values, spec.dt or 1.0)
        self._restart(blank_rows(spec, values)[0], x, P)

    def _restart(self, memory: np.ndarray, x: np.ndarray, P: np.ndarray) -> None:
        self._earlier = self._last() if hasattr(self, "_memory") else None
        scheme = scheme_for(live_schemes(self._spec, self._lag > 0), P)
        memory = with_states(self._spec, scheme, memory[None], x, P)[0]
        self._resume(Snapshot(scheme, memory, (), False))

    def _state(self) -> Snapshot:
        return Snapshot(self._scheme, self._memory.copy(), self._past, self._has_row)

    def _resume(self, state: Snapshot) -> None:
        spec = self._spec
        scheme, memory, past, has_row = state
        # Not by `vars(self)`, after which Python is slower to find every attribute.
        if spec.may_be_exact and spec is type(self)._spec:
            spec = self._spec = for_noise(spec, memory)
        self._kernel = live_kernel(
            act_on_one, spec, scheme, (memory, no_reading(spec), 0.0, 0)
        )
        self._scheme, size = scheme, 2 * row_size(spec, scheme) + 2
        self._memory = np.zeros(size + len(spec.measurements))
        self._memory[: len(memory)] = memory
        self._past, self._has_row = past, has_row
        simple = not (
            self._lag
            or self._history.seconds
            or spec.inputs
            or scheme.form.diffuse
            or spec.turned_readings
        )
        timeless = "dt" not in spec.uses.model
        self._plain_step = (spec.dt or (1.0 if timeless else None)) if simple else None

    @property
    def x(self) -> np.ndarray:
        """The estimate, as a read-only copy. Assign to it to change it."""
        return read_only(means_in(self._spec, self._scheme, self._memory[None])[0])

    @x.setter
    def x(self, value: object) -> None:
        x, at = as_mean(self._spec, value, "x", None)[0], layout(self._spec).x
        if self._scheme.form.diffuse:  # which holds the mean with its unknowns at zero
            x += self._memory[at] - self.x
        self._memory[at] = x
        self._history.forget()

    @property
    def P(self) -> np.ndarray:
        """Its covariance, as a read-only copy. Assigning to it starts `lagged` anew."""
        P = estimates_in(self._spec, self._scheme, self._memory[None])[1]
        return read_only(P[0])

    @P.setter
    def P(self, value: object) -> None:
        self._restart(self._memory, self.x, as_covariance(self._spec, value, "P", None))
        self._history.forget()

    @property
    def lagged(self) -> BaseEstimate | None:
        """The smoothed x and P of the row `lag` steps back; None until there is one."""
        if not self._lag:
            return self._estimate(x=self.x, P=self.P)
        if len(self._past) < self._lag:
            return None
        size = row_size(self._spec, self._scheme)
        x, P = empty_estimates(self._spec, 1)
        rows = np.array([memory[:size] for memory in (*self._past, self._memory)])
        run_live(smooth_earliest, self._spec, self._scheme, rows, x, P)
        return self._estimate(x=x[0, 0], P=P[0, 0])

    def _last(self) -> Update | None:
        return last_update(self._spec, self._scheme, self._memory) or self._earlier

    def _result(self, name: str) -> np.ndarray | None:
        last = None if self._spec.flow else self._last()
        return last and read_only(results_of(self._spec, last)[name])

    innovation = property(lambda self: self._result("innovation"))
    innovation_cov = property(lambda self: self._result("innovation_cov"))
    gain = property(lambda self: self._result("gain"))
    nis = property(lambda self: self._result("nis"))

    @property
    def loglik(self) -> float | None:
        """The log-likelihood of all the readings so far."""
        at = layout(self._spec)
        total = self._memory[at.deviance] + np.log(self._memory[at.product])
        return None if self._spec.flow else 0.0 - 0.5 * float(total)

    def predict(self, u: object = None, dt: object = None) -> None:
        """Take one step with no reading."""
        self._act(PREDICT, no_reading(self._spec), u, float(as_step(self._spec, dt)))
        self._history.forget()

    def update(self, z: object, sensor: str | None = None, u: object = None) -> bool:
        """Take the readings of one sensor, or of all. Returns whether any was used.

        Without `u`, the inputs are the last ones given.
        """
        used = self._act(UPDATE, as_reading(self._spec, z, sensor), u, 0.0)
        self._history.forget()
        return used

    def step(self, z: object, u: object = None, dt: object = None) -> bool:
        """Predict and update. Returns whether any reading was used."""
        step = self._plain_step
        if step and u is None and dt is None:
            # The kernel checks the length and the values. On a fault it changes
            # nothing, and the long way round says what is wrong.
            if not (type(z) is ARRAY and z.dtype is FLOAT64 and z.strides == (8,)):
                z = as_reading(self._spec, z, None)
            status = self._kernel((self._memory, z, step, BOTH))
            if status == USED:
                return True
            if status == UNUSED:
                return False
            if status >= ROUGH:
                return without_doubts(self._spec, status, z) == USED
        spec = self._spec
        used = self._act(BOTH, as_reading(spec, z, None), u, float(as_step(spec, dt)))
        self._history.forget()
        return used

    def distance(self, z: object, sensor: str | None = None, u: object = None) -> float:
        """The squared Mahalanobis distance of a reading. It changes nothing."""
        before = self._memory  # `_act` puts new inputs in a copy
        self._act(UPDATE | TRY, as_reading(self._spec, z, sensor), u, 0.0)
        tried, self._memory = self._memory, before
        return float(tried[layout(self._spec).distance])

    def observe(
        self, t: object, z: object, sensor: str | None = None, u: object = None
    ) -> bool:
        """Predict to time t and update. The start holds at the first t.

        A reading up to `history` seconds late is put in its place, and the later ones
        are replayed. Without `u`, the inputs are the last ones given.
        """
        spec = self._spec
        require_inputs(spec, u, False)
        inputs = None if u is None else as_inputs(spec, u).copy()
        return self._history.insert(self, t, as_reading(spec, z, sensor).copy(), inputs)

    def _now(self) -> float:
        return float(self._memory[layout(self._spec).time])

    def _observe(self, first: bool, time: float, z: np.ndarray, u: object) -> bool:
        spec = self._spec
        step = 0.0 if first else time - self._now()
        warn_of_ticks(spec, time, step)
        if spec.flow and step <= 0:
            z = z.copy()
            for group in (g for g in spec.groups if g.continuous):
                z[group.first : group.stop] = np.nan  # held over no time at all
        if first:
            self._memory[layout(spec).time] = time
        used = self._act(UPDATE | (PREDICT if step > 0 else 0), z, u, step, held=True)
        self._memory[layout(spec).time] = time
        return used

    def _act(
        self, action: int, z: np.ndarray, u: object, dt: float, held: bool = False
    ) -> bool:
        spec = self._spec
        memory, at = self._memory, layout(spec)
        require_inputs(spec, u, action & PREDICT and spec.motion_inputs and not held)
        if u is not None or (self._lag and action & PREDICT):
            memory = memory.copy()
        if u is not None:
            set_inputs(spec, memory, as_inputs(spec, u))
        check_live(spec, memory[at.u : at.dt], z, action)
        status = self._kernel((memory, z, dt, action))
        if status < 0 or FAILED <= status < ROUGH:
            raise live_failure(spec, status, memory, z, dt, action)
        if self._lag and action & PREDICT and self._has_row:
            self._past = (*self._past, self._memory)[-self._lag :]
        self._memory, self._has_row = memory, self._has_row or not action & TRY
        opening = self._scheme is spec.filter.diffuse and not action & TRY
        if (
            opening
            and not memory[row_size(spec, self._scheme) - len(PROGRESS) + IS_OPEN]
        ):
            self._restart(memory, self.x, self.P[None])
        return without_doubts(spec, status, z) == USED

    def __getstate__(self) -> dict:
        def export(state: Snapshot) -> dict:
            scheme, memory, past, has_row = state
            rows = [exported(self._spec, scheme, m) for m in (*past, memory)]
            return {"rows": rows, "has_row": has_row}

        history, last = self._history.exported(export), self._last()
        return signature(self._spec) | {
            "lag": self._lag,
            "now": export(self._state()),
            "history": history,
            "last": last and (exported(self._spec, last.scheme, last.row), last.call),
        }

    def __setstate__(self, stored: dict) -> None:
        spec = self._spec

        def restore(state: dict) -> Snapshot:
            scheme = scheme_of(spec, state["rows"])
            *past, memory = (imported(spec, scheme, row) for row in state["rows"])
            return Snapshot(scheme, memory, tuple(past), state["has_row"])

        check_signature(spec, stored)
        self._lag = stored["lag"]
        self._history = History.imported(stored["history"], restore)
        self._resume(restore(stored["now"]))
        if stored.get("last"):
            row, call = stored["last"]
            scheme = scheme_of(spec, [row])
            self._earlier = Update(scheme, imported(spec, scheme, row), call)

    def __copy__(self) -> "BaseFilter":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _history=self._history.copy())
        twin._resume(self._state())
        return twin

    def __repr__(self) -> str:
        return f"<{self._spec.name}.Filter at x={self.x}>"
