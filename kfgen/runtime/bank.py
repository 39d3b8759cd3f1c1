"""Live filters for a changing set of tracks."""

from typing import Any

import numpy as np

from kfgen.runtime.arguments import (
    as_params,
    as_rows,
    column_names,
    in_order,
    require_inputs,
)
from kfgen.runtime.live import read_only
from kfgen.runtime.live_arguments import (
    Live,
    as_step,
    check_live,
    components_of,
    live_failure,
    live_scheme,
)
from kfgen.runtime.memory import (
    FAILED,
    PREDICT,
    UPDATE,
    USED,
    act_on_each,
    blank_rows,
    covariances_in,
    layout,
    means_in,
    run_live,
    try_each_pair,
    with_beliefs,
)
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import make_start
from kfgen.runtime.stored import (
    check_signature,
    exported,
    imported,
    scheme_of,
    signature,
)

BY_GENERALITY = ("filter", "general filter", "diffuse")


class Bank(Live):
    """Tracks that share a model. Each operation is one compiled call over all of them.

    A track keeps the id that `add` gave it. `x`, `P` and the rows of `distance` are in
    the order of `ids`. After an error the bank is as it was before.
    """

    def __init__(self, params: Any = None) -> None:
        self._params, self._ids, self._next = (
            as_params(params),
            np.zeros(0, np.int64),
            0,
        )
        self._scheme, self._memory = "filter", np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self._ids)

    @property
    def ids(self) -> np.ndarray:
        """The tracks' ids (K,), which increase and are never used again."""
        return read_only(self._ids.copy())

    @property
    def x(self) -> np.ndarray:
        """The estimates (K, n), as a read-only copy."""
        x = means_in(self._memory).reshape(len(self), len(MODEL.states))
        return read_only(x.astype(MODEL.dtype))

    @property
    def P(self) -> np.ndarray:
        """Their covariances (K, n, n), as a read-only copy."""
        return read_only(covariances_in(self._scheme, self._memory))

    def add(self, x0: Any = None, P0: Any = None) -> Any:
        """Start a track and return its id; for x0 (K, n), K tracks and their ids."""
        if x0 is not None:
            x0 = in_order(x0, MODEL.states)
            x0 = (
                as_rows(x0, MODEL.states, "x0", (), ("K",))
                if np.ndim(x0) or column_names(x0)
                else x0
            )
        many = np.ndim(x0) == 2
        count = len(x0) if many else 1
        x, P = make_start(
            x0, P0, self._params, MODEL.dt or 1.0, count if many else None
        )
        schemes = [live_scheme(P, False), *[self._scheme][: len(self)]]
        scheme = max(schemes, key=BY_GENERALITY.index)
        rows = [with_beliefs(scheme, blank_rows(self._params.repeat(count, 0)), x, P)]
        if len(self):
            rows.insert(0, self._held_as(scheme))
        ids = np.arange(self._next, self._next + count)
        self._scheme, self._memory = scheme, np.concatenate(rows)
        self._ids, self._next = np.concatenate([self._ids, ids]), self._next + count
        return ids if many else int(ids[0])

    def _held_as(self, scheme: str) -> np.ndarray:
        if scheme == self._scheme:
            return self._memory
        return with_beliefs(scheme, self._memory, means_in(self._memory), self.P)

    def remove(self, ids: Any) -> None:
        """End one track or several."""
        places = self._places(ids)
        self._ids, self._memory = (
            np.delete(self._ids, places),
            np.delete(self._memory, places, 0),
        )

    def predict(self, u: Any = None, dt: Any = None) -> None:
        """Step every track. u (K, p) and dt (K,) may be for each or for all."""
        z = np.full((len(self), len(MODEL.measurements)), np.nan)
        self._act(PREDICT, np.arange(len(self)), z, u, as_step(dt, (len(self),)))

    def update(self, ids: Any, z: Any, sensor: str | None = None, u: Any = None) -> Any:
        """Give each of these tracks its row of z. Returns whether each was used."""
        places = self._places(ids)
        readings = self._readings(z, sensor, (len(places),) if np.ndim(ids) else ())
        used = self._act(UPDATE, places, readings, u, 0.0)
        return used if np.ndim(ids) else bool(used[0])

    def distance(self, z: Any, sensor: str | None = None, u: Any = None) -> np.ndarray:
        """Squared Mahalanobis distances (K, M) from every track to every row of z.

        u (M, p) may be for each reading or for all; by default, each track's last.
        """
        require_inputs(u, False)
        readings = self._readings(z, sensor, ("M",))
        distances = np.zeros((len(self), len(readings)))
        memory, given = self._memory.copy(), np.zeros((0, len(MODEL.inputs)))
        if u is not None:
            given = as_rows(u, MODEL.inputs, "u", (), (len(readings),))
            given = np.zeros((len(readings), 1)) + given
        if distances.size:
            held = memory[:, layout().u : layout().dt]
            check_live(held if u is None else given, readings, UPDATE)
            run_live(try_each_pair, self._scheme, memory, readings, given, distances)
        for i, j in np.argwhere(np.isnan(distances))[:1]:
            if u is not None:
                memory[i, layout().u : layout().dt] = given[j]
            raise live_failure(FAILED, memory[i], readings[j], 0.0, UPDATE, self._of(i))
        return distances

    def _of(self, place: int) -> str:
        return f" of track {self._ids[place]}"

    def _places(self, ids: Any) -> np.ndarray:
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

    def _readings(self, z: Any, sensor: Any, leading: tuple[Any, ...]) -> np.ndarray:
        part = components_of(sensor)
        names = MODEL.measurements[part]
        given = as_rows(z, names, "z", leading, dtype=np.float64).reshape(
            -1, len(names)
        )
        if np.isinf(given).any():
            raise ValueError("z holds inf; mark a missing reading with NaN")
        readings = np.full((len(given), len(MODEL.measurements)), np.nan)
        readings[:, part] = given
        return readings

    def _act(
        self, action: int, places: np.ndarray, z: np.ndarray, u: Any, dt: Any
    ) -> np.ndarray:
        require_inputs(u, action & PREDICT and MODEL.motion_inputs)
        status, at = np.zeros(len(places), np.int64), layout()
        if len(places):
            memory, steps = self._memory[places], np.zeros(len(places)) + dt
            if u is not None:
                memory[:, at.u : at.dt] = as_rows(
                    u, MODEL.inputs, "u", (), (len(places),)
                )
            check_live(memory[:, at.u : at.dt], z, action)
            run_live(act_on_each, self._scheme, memory, z, steps, action, status)
            for i in np.flatnonzero(status > USED)[:1]:
                raise live_failure(
                    status[i], memory[i], z[i], steps[i], action, self._of(places[i])
                )
            self._memory[places] = memory
        return status == USED

    def __getstate__(self) -> dict[str, Any]:
        return signature() | {
            "params": dict(zip(MODEL.params, self._params[0].tolist(), strict=True)),
            "ids": self._ids.tolist(),
            "next": self._next,
            "rows": [exported(self._scheme, row) for row in self._memory],
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_signature(stored)
        self._params = as_params(
            {k: v for k, v in stored["params"].items() if k in MODEL.params}
        )
        self._ids, self._next = np.array(stored["ids"], np.int64), stored["next"]
        self._scheme = scheme_of(stored["rows"])
        rows = [imported(self._scheme, row) for row in stored["rows"]]
        self._memory = np.array(rows) if rows else np.zeros((0, 0))

    def __repr__(self) -> str:
        return f"<{MODEL.name}.Bank of {len(self)} tracks>"
