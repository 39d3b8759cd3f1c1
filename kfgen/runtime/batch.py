"""One call over whole series: checking its options, running it, shaping its results."""

import copy
from collections.abc import Collection
from typing import Any

import numpy as np

from kfgen.runtime.arguments import (
    alike,
    as_count,
    as_params,
    as_rows,
    refuse_rows,
    require_inputs,
)
from kfgen.runtime.clock import (
    BEGINS,
    ENDS,
    MOVES,
    STEP,
    make_clock,
    moving_rows,
    typical_step,
)
from kfgen.runtime.failures import failure
from kfgen.runtime.jit import simd_width
from kfgen.runtime.joint_results import JOINT_RESULTS
from kfgen.runtime.keeping import blank_failed, new_results, warn_failed
from kfgen.runtime.launch import Extent, launch
from kfgen.runtime.readings import refuse_infinite
from kfgen.runtime.results import Estimate
from kfgen.runtime.schedule import gain_schedule
from kfgen.runtime.series import Job, Series
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import make_start, require_diffuse, scheme_for
from kfgen.runtime.track import Row

PLAIN_RUN = Extent()


class Batch:
    """The checked arrays of one call, each with an axis for series and one for rows."""

    def __init__(
        self,
        z: np.ndarray,
        many: bool,
        u: Any,
        dt: Any,
        t: Any,
        t0: Any,
        x0: Any,
        P0: Any,
        params: Any,
        start: Any,
        blind: bool = False,
    ) -> None:
        self.many, self.blind, self.z = many, blind, z
        self.series, self.rows = z.shape[:2]
        self.shapes: list[Any] = [(self.rows,), z.shape[:2]] if many else [(self.rows,)]
        self.clock = make_clock(dt, t, t0, start, self.shapes)
        self.u = self.checked_inputs(u)
        series = self.series if many else None
        self.params = as_params(params, series)
        if not len(self.params):  # no series
            self.params = as_params(None)
        self.step = typical_step(self.clock)
        self.x0, self.P0 = make_start(x0, P0, self.params, self.step, series)
        self.diffuse = bool(np.count_nonzero(np.isinf(self.P0)))
        self.extra: dict[str, np.ndarray] = {}
        self.on_failure: Any = warn_failed  # told the row of each series, or -1

    def checked_inputs(self, u: Any) -> np.ndarray:
        names = MODEL.inputs
        if u is None and (
            not names or (self.blind and "u" not in MODEL.uses["matrices"])
        ):
            return np.zeros((1, self.rows, len(names)), MODEL.dtype)
        require_inputs(u, True)
        array = as_rows(u, names, "u", *self.shapes)
        array = array[None] if array.ndim == 2 else array
        if not np.isfinite(array).all():
            for i, name in enumerate(names):
                readers = [j for j, used in MODEL.component_inputs.items() if i in used]
                used = ~np.isnan(self.z[..., readers]).all(axis=2)
                if i in MODEL.motion_inputs:
                    used = used | moving_rows(self.clock, self.rows)
                fault = (
                    f"u must be finite where it is used, but {name!r} is not in {{row}}"
                )
                refuse_rows(used & ~np.isfinite(array[..., i]), fault)
        return array

    def fix_gain(self, gain: Any) -> None:
        self.extra["schedule"] = gain_schedule(self, gain)

    def filter_scheme(self, kept: Collection[str]) -> str:
        if "schedule" in self.extra:
            gated = any(g.gates or g.continuous for g in MODEL.groups)
            return (
                "mean"
                if {"x", "x_prior", "innovation"}.issuperset(kept) and not gated
                else "any gain"
            )
        merged = len(MODEL.groups) < len(MODEL.sensors)
        if "nis" in kept and merged and MODEL.form == "information":
            return "any gain"  # the information form cannot tell merged sensors apart
        finite = np.where(np.isinf(self.P0), 0.0, self.P0) if self.diffuse else self.P0
        return scheme_for("filter", finite)

    def lanes(self, scheme: str, kept: Collection[str]) -> int:
        """As many series as a register holds, if a step is all scalar operations."""
        if self.series <= 1:
            return 1
        abreast = (
            MODEL.lanes
            and MODEL.schemes[scheme].blocks is not None
            and not (self.diffuse or JOINT_RESULTS.intersection(kept))
            and (len(MODEL.states) <= 16 or {"P", "P_prior"}.isdisjoint(kept))
            and alike(self.clock[..., MOVES])
        )
        return simd_width() if abreast else 1

    def run(
        self,
        task: Any,
        scheme: str,
        kept: Collection[str],
        extent: Extent = PLAIN_RUN,
        threads: Any = 1,
        kind: Any = None,
        known: Any = (),
    ) -> dict[str, Any]:
        """The results that are kept, and `failed` if there are many series.

        `known` holds further results, which are the same in all series.
        """
        if self.diffuse:
            require_diffuse()
        threads = None if threads is None else as_count(threads, "threads", 1)
        results = new_results(kept, self.series, self.rows)
        failed_at = np.empty((self.series, 1, 1))
        failed_at.fill(-1.0)
        arrays = {
            "z": self.z,
            "u": self.u,
            "clock": self.clock,
            "params": np.ascontiguousarray(self.params[:, None], MODEL.dtype),
            "x0": np.ascontiguousarray(self.x0[:, None], MODEL.dtype),
            "P0": np.ascontiguousarray(self.P0[:, None], MODEL.dtype),
            "failed_at": failed_at,
            **self.extra,
            **results,
        }
        linked = MODEL.schemes[scheme].belief.linked
        uniform, lanes = self.clock.shape[1] == 1, self.lanes(scheme, kept)
        job = Job(
            task,
            scheme,
            tuple(arrays),
            uniform,
            self.diffuse and not linked,
            self.blind,
            lanes,
            kind,
            self.common_arrays(arrays) if lanes > 1 else (),
        )
        if MODEL.schemes[scheme].blocks is None:  # else the kernel looks as it goes
            refuse_infinite(self.z)
        if self.series and self.rows:
            launch(job, tuple(arrays.values()), self.series, self.rows, extent, threads)
            if (failed_at.max() if self.many else failed_at.item()) >= 0:
                refuse_infinite(self.z)
                if not self.many:
                    raise self.failure(int(failed_at.item()), results["x"][0])
        if "loglik" in results:
            results["loglik"] = results["loglik"][:, 0, 0]
        for name in known:
            results |= new_results([name], self.series, self.rows)
            results[name][:] = known[name]
        if self.many:
            whole = bool(extent.tape_rows)  # smoothed
            results["failed"] = blank_failed(results, failed_at[:, 0, 0], whole)
            if results["failed"].any():
                self.on_failure(failed_at[:, 0, 0])
        if "rejected" in results:
            results["rejected"] = results["rejected"] > 0
        return (
            results
            if self.many
            else {name: array[0] for name, array in results.items()}
        )

    def shared(self, *work: Any) -> Any:
        """As `run`, with one covariance for all series; false if they have none."""
        return self.many and MODEL.sharing and MODEL.sharing(self, *work)

    def common_arrays(self, arrays: dict[str, np.ndarray]) -> tuple[str, ...]:
        """Those that are read in every row, and are given once for all series."""
        return tuple(n for n in ("clock", *self.extra) if len(arrays[n]) == 1)

    def first_alone(self) -> "Batch":
        alone = copy.copy(self)
        alone.many, alone.series = False, 1
        for name in ("z", "u", "clock", "params", "x0", "P0"):
            setattr(alone, name, getattr(self, name)[:1])
        return alone

    def failure(self, k: int, means: np.ndarray) -> Exception:
        tick = self.clock[0, min(k, self.clock.shape[1] - 1)]
        row = Row(self.u[0, k], tick[STEP], tick[BEGINS], tick[ENDS], self.params[0])
        moves = moving_rows(self.clock, self.rows)[0, k]
        return failure(
            f"row {k}", means[k - 1] if k else self.x0[0], row, moves, self.z[0, k]
        )

    def estimate(self, results: dict[str, Any], z: Any, t: Any) -> Estimate:
        if not self.many:
            if "loglik" in results:
                results["loglik"] = float(results["loglik"])
            index = getattr(z, "index", None) if t is None else t
            if index is not None and not callable(index):
                results["_index"] = (
                    index.copy() if hasattr(index, "copy") else list(index)
                )
        return Estimate(**results)

    def filter(
        self, gain: Any, kept: Collection[str], threads: Any = 1
    ) -> dict[str, Any]:
        if gain is not None:
            self.fix_gain(gain)
        work = Series.filter, self.filter_scheme(kept), kept, PLAIN_RUN, threads
        return (gain is None and self.shared(*work)) or self.run(*work)
