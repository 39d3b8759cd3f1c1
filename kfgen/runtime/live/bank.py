"""Live: filters for a changing set of tracks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kfgen.runtime.host.arguments import (
    Shape,
    as_params,
    as_rows,
    column_names,
    in_order,
    require_inputs,
)
from kfgen.runtime.host.start import for_noise, make_start, scheme_for
from kfgen.runtime.kernels.live import (
    FAILED,
    PREDICT,
    ROUGH,
    UPDATE,
    USED,
    act_on_each,
    layout,
    try_each_pair,
)
from kfgen.runtime.live.arguments import (
    Live,
    as_step,
    check_live,
    components_of,
    live_failure,
    named_inputs,
    set_inputs,
    without_doubts,
)
from kfgen.runtime.live.rows import (
    blank_rows,
    estimates_in,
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
from kfgen.runtime.spec import Scheme


class BaseBank(Live):
    """Tracks that share a model. Each operation is one compiled call over all of them.

    A track keeps the id that `add` gave it. `x`, `P` and the rows of `distance` are in
    the order of `ids`. After an error the bank is as it was before.
    """

    def __init__(self, params: object = None) -> None:
        self._take(as_params(self._spec, params))
        self._ids, self._next = np.zeros(0, np.int64), 0
        self._scheme, self._memory = self._spec.filter.usual, np.zeros((0, 0))

    def _take(self, params: np.ndarray) -> None:
        self._params = params
        if self._spec.may_be_exact:
            self._spec = for_noise(self._spec, params)

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def ids(self) -> np.ndarray:
        """The tracks' ids (K,), which increase and are never used again."""
        return read_only(self._ids.copy())

    @property
    def x(self) -> np.ndarray:
        """The estimates (K, n), as a read-only copy."""
        spec = self._spec
        x = means_in(spec, self._scheme, self._memory)
        return read_only(x.reshape(len(self), len(spec.states)))

    @property
    def P(self) -> np.ndarray:
        """Their covariances (K, n, n), as a read-only copy."""
        return read_only(estimates_in(self._spec, self._scheme, self._memory)[1])

    def add(self, x0: Any = None, P0: object = None) -> Any:
        """Start a track and return its id; for x0 (K, n), K tracks and their ids."""
        spec = self._spec
        if x0 is not None:
            x0 = in_order(x0, spec.states)
            x0 = (
                as_rows(x0, spec.states, "x0", (), ("K",), dtype=spec.dtype)
                if np.ndim(x0) or column_names(x0)
                else x0
            )
        many = np.ndim(x0) == 2
        count = len(x0) if many else 1
        x, P = make_start(
            spec, x0, P0, self._params, spec.dt or 1.0, count if many else None
        )
        schemes = [scheme_for(spec.filter, P), *[self._scheme][: len(self)]]
        scheme = max(schemes, key=lambda s: (s.form.diffuse, s.blocks is None))
        rows = [
            with_states(
                spec, scheme, blank_rows(spec, self._params.repeat(count, 0)), x, P
            )
        ]
        if len(self):
            rows.insert(0, self._held_as(scheme))
        ids = np.arange(self._next, self._next + count)
        self._scheme, self._memory = scheme, np.concatenate(rows)
        self._ids, self._next = np.concatenate([self._ids, ids]), self._next + count
        return ids if many else int(ids[0])

    def _held_as(self, scheme: Scheme) -> np.ndarray:
        if scheme is self._scheme:
            return self._memory
        return with_states(self._spec, scheme, self._memory, self.x, self.P)

    def remove(self, ids: ArrayLike) -> None:
        """End one track or several."""
        places = self._places(ids)
        self._ids = np.delete(self._ids, places)
        self._memory = np.delete(self._memory, places, 0)

    def predict(self, u: object = None, dt: object = None) -> None:
        """Step every track. u (K, p) and dt (K,) may be for each or for all."""
        z = np.full((len(self), len(self._spec.measurements)), np.nan)
        self._act(
            PREDICT, np.arange(len(self)), z, u, as_step(self._spec, dt, (len(self),))
        )

    def update(
        self, ids: ArrayLike, z: object, sensor: str | None = None, u: object = None
    ) -> Any:
        """Give each of these tracks its row of z. Returns whether each was used."""
        places = self._places(ids)
        readings = self._readings(z, sensor, (len(places),) if np.ndim(ids) else ())
        used = self._act(UPDATE, places, readings, u, 0.0)
        return used if np.ndim(ids) else bool(used[0])

    def distance(
        self, z: object, sensor: str | None = None, u: object = None
    ) -> np.ndarray:
        """Squared Mahalanobis distances (K, M) from every track to every row of z.

        u (M, p) may be for each reading or for all; by default, each track's last.
        """
        spec = self._spec
        require_inputs(spec, u, False)
        readings = self._readings(z, sensor, ("M",))
        distances = np.zeros((len(self), len(readings)))
        memory, given = self._memory.copy(), np.zeros((0, len(spec.inputs)))
        if u is not None:
            given = as_rows(u, spec.inputs, "u", (), (len(readings),), dtype=spec.dtype)
            given = np.zeros((len(readings), 1)) + given
        if distances.size:
            held = memory[:, layout(spec).u : layout(spec).dt]
            check_live(spec, held if u is None else given, readings, UPDATE)
            run_live(
                try_each_pair, spec, self._scheme, memory, readings, given, distances
            )
        for i, j in np.argwhere(np.isnan(distances))[:1]:
            if u is not None:
                memory[i, layout(spec).u : layout(spec).dt] = given[j]
            raise live_failure(
                spec, FAILED, memory[i], readings[j], 0.0, UPDATE, self._of(i)
            )
        return distances

    def _of(self, place: int) -> str:
        return f" of track {self._ids[place]}"

    def _places(self, ids: ArrayLike) -> np.ndarray:
        wanted = np.asarray(ids).reshape(-1)
        if np.ndim(ids) > 1 or (wanted.size and wanted.dtype.kind not in "iu"):
            raise ValueError(f"ids must be whole numbers from `ids`, but are {ids!r}")
        places = np.searchsorted(self._ids, wanted)
        unknown = np.append(self._ids, -1)[places] != wanted
        if unknown.any():
            raise ValueError(f"the bank has no track with the id {wanted[unknown][0]}")
        if len(set(places.tolist())) < len(places):
            raise ValueError(f"ids must name each track once, but are {wanted}")
        return places

    def _readings(self, z: object, sensor: str | None, leading: Shape) -> np.ndarray:
        spec = self._spec
        part = components_of(spec, sensor)
        names = spec.measurements[part]
        given = as_rows(z, names, "z", leading).reshape(-1, len(names))
        if np.isinf(given).any():
            raise ValueError("z holds inf; mark a missing reading with NaN")
        readings = np.full((len(given), len(spec.measurements)), np.nan)
        readings[:, part] = given
        return readings

    def _act(
        self,
        action: int,
        places: np.ndarray,
        z: np.ndarray,
        u: object,
        dt: float | np.ndarray,
    ) -> np.ndarray:
        spec = self._spec
        require_inputs(spec, u, action & PREDICT and spec.motion_inputs)
        status, at = np.zeros(len(places), np.int64), layout(spec)
        if len(places):
            memory, steps = self._memory[places], np.zeros(len(places)) + dt
            if u is not None:
                named, shapes = named_inputs(spec, u), ((), (len(places),))
                if named is None:
                    rows = as_rows(u, spec.inputs, "u", *shapes, dtype=spec.dtype)
                set_inputs(spec, memory, rows if named is None else named)
            check_live(spec, memory[:, at.u : at.dt], z, action)
            run_live(act_on_each, spec, self._scheme, memory, z, steps, action, status)
            for i in np.flatnonzero(status % ROUGH > USED)[:1]:
                raise live_failure(
                    spec,
                    status[i],
                    memory[i],
                    z[i],
                    steps[i],
                    action,
                    self._of(places[i]),
                )
            self._memory[places] = memory
            for i in np.flatnonzero(status >= ROUGH):
                status[i] = without_doubts(spec, status[i], z[i])
        return status == USED

    def __getstate__(self) -> dict:
        spec = self._spec
        return signature(spec) | {
            "params": dict(zip(spec.params, self._params[0].tolist(), strict=True)),
            "ids": self._ids.tolist(),
            "next": self._next,
            "rows": [exported(spec, self._scheme, row) for row in self._memory],
        }

    def __setstate__(self, stored: dict) -> None:
        spec = self._spec
        check_signature(spec, stored)
        params = {k: v for k, v in stored["params"].items() if k in spec.params}
        self._take(as_params(spec, params))
        self._ids, self._next = np.array(stored["ids"], np.int64), stored["next"]
        self._scheme = scheme_of(spec, stored["rows"])
        rows = [imported(spec, self._scheme, row) for row in stored["rows"]]
        self._memory = np.array(rows) if rows else np.zeros((0, 0))

    def __repr__(self) -> str:
        return f"<{self._spec.name}.Bank of {len(self)} tracks>"
