"""Host: one call over whole series, from checking its options to its results."""

import copy
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from kfgen.runtime.host.arguments import (
    alike,
    as_count,
    as_params,
    as_rows,
    refuse_rows,
    require_inputs,
)
from kfgen.runtime.host.clock import make_clock, moving_rows, typical_step
from kfgen.runtime.host.doubts import (
    substeps_message,
    warn,
    warn_of_degrees,
    warn_of_lockout,
    warn_of_restart,
    warn_of_ticks,
)
from kfgen.runtime.host.failures import failure
from kfgen.runtime.host.jit import simd_width
from kfgen.runtime.host.keeping import blank_failed, new_results, warn_failed
from kfgen.runtime.host.launch import Extent, Launch
from kfgen.runtime.host.readings import may_converge, refuse_infinite
from kfgen.runtime.host.start import diffuse_scheme, for_noise, make_start
from kfgen.runtime.kernels.converging import ConvergingSeries
from kfgen.runtime.kernels.joint_results import JOINT_RESULTS
from kfgen.runtime.kernels.series import BEGINS, ENDS, MOVES, STEP, Job, Series
from kfgen.runtime.quaternions import norms_in
from kfgen.runtime.spec import Row, Scheme, Spec

PLAIN_RUN = Extent()
Results = dict[str, np.ndarray]


class Options(NamedTuple):
    """What every function of whole series takes, as the caller gave it."""

    u: object = None
    dt: object = None
    t: object = None
    t0: object = None
    x0: object = None
    P0: object = None
    params: object = None
    start: object = None


class Batch:
    """The checked arrays of one call, each with an axis for series and one for rows."""

    def __init__(
        self,
        spec: Spec,
        z: np.ndarray,
        many: bool,
        options: Options,
        covariance_only: bool = False,
    ) -> None:
        u, dt, t, t0, x0, P0, params, start = options
        self.spec, self.many, self.covariance_only = spec, many, covariance_only
        self.z, (self.series, self.rows) = z, z.shape[:2]
        self.shapes = [z.shape[1:2], z.shape[:2]] if many else [z.shape[1:2]]
        self.clock = make_clock(spec, dt, t, t0, start, self.shapes)
        self.u = self.checked_inputs(u)
        if spec.reads_angles:
            warn_of_degrees(spec, z)
        if t is not None and x0 is not None and "t" in spec.uses.model:
            warn_of_restart(t, t0, P0)
        series = self.series if many else None
        self.params = as_params(spec, params, series)
        if not len(self.params):  # no series
            self.params = as_params(spec, None)
        self.step = typical_step(spec, self.clock)
        if t is not None:
            warn_of_ticks(spec, t, np.max(self.step))
        self.x0, self.P0 = make_start(spec, x0, P0, self.params, self.step, series)
        if spec.may_be_exact:
            self.spec = for_noise(spec, self.params, self.u)
        self.diffuse = bool(np.count_nonzero(np.isinf(self.P0)))
        self.extra: dict[str, np.ndarray] = {}
        # It is told the row at which each series failed, or -1.
        self.on_failure: Callable[[np.ndarray], object] = warn_failed
        if spec.gated:
            self.on_lockout: Callable[[Spec, np.ndarray], object] = warn_of_lockout

    def checked_inputs(self, u: object) -> np.ndarray:
        spec, names = self.spec, self.spec.inputs
        idle = self.covariance_only and "u" not in spec.uses.matrices
        if u is None and (idle or not names):
            return np.zeros((1, self.rows, len(names)), spec.dtype)
        require_inputs(spec, u, True)
        array = as_rows(u, names, "u", *self.shapes, dtype=spec.dtype)
        array = array[None] if array.ndim == 2 else array
        if spec.input_space:
            norms_in(spec.input_space, array, names, "u")
        for i, name in () if np.isfinite(array).all() else enumerate(names):
            readers = [j for j, used in spec.component_inputs.items() if i in used]
            used = ~np.isnan(self.z[..., readers]).all(axis=2)
            if i in spec.motion_inputs:
                used = used | moving_rows(self.clock, self.rows)
            fault = f"u must be finite where it is used, but {name!r} is not in {{row}}"
            refuse_rows(used & ~np.isfinite(array[..., i]), fault)
        return array

    def lanes(self, scheme: Scheme, kept: Collection[str]) -> int:
        """As many series as a register holds, if a step is all scalar operations."""
        if self.series <= 1:
            return 1
        side_by_side = (
            self.spec.lanes
            and scheme.blocks is not None
            and not (self.diffuse or JOINT_RESULTS.intersection(kept))
            and (self.spec.space.errors <= 16 or {"P", "P_prior"}.isdisjoint(kept))
            and alike(self.clock[..., MOVES])
        )
        lanes = simd_width(self.spec.dtype) if side_by_side else 1
        if self.spec.elementary and self.spec.operations < 150 and lanes > 1:
            lanes *= 2  # a second register has work while the first waits on a series
        return lanes

    def run(
        self,
        task: Callable[..., None],
        scheme: Scheme,
        kept: Collection[str],
        extent: Extent = PLAIN_RUN,
        threads: object = 1,
        kind: type[Series] | None = None,
        known: Results | None = None,
    ) -> Results:
        """The results that are kept, and `failed` if there are many series.

        `known` holds further results, which are the same in all series.
        """
        spec, lanes = self.spec, self.lanes(scheme, kept)
        schemes = spec.smoother if spec.smoother and scheme.form.linked else spec.filter
        opens = self.diffuse and not scheme.form.diffuse
        most = None if threads is None else as_count(threads, "threads", 1)
        results = new_results(spec, kept, self.series, self.rows)
        failed_at = np.empty((self.series, 1, 1))
        failed_at.fill(-1.0)
        arrays = {
            "z": self.z,
            "u": self.u,
            "clock": self.clock,
            "params": np.ascontiguousarray(self.params[:, None], spec.dtype),
            "x0": np.ascontiguousarray(self.x0[:, None], spec.dtype),
            "P0": np.ascontiguousarray(self.P0[:, None], spec.dtype),
            "failed_at": failed_at,
            **self.extra,
            **results,
        }
        if spec.substeps:
            arrays["rough_at"] = failed_at.copy()
        if spec.gated and "future" not in arrays:  # which says that more rows follow
            arrays["lockouts"] = np.zeros((self.series, 1, len(spec.groups)))
        converges = (
            lanes == 1 and kind is not None and issubclass(kind, ConvergingSeries)
        )
        converges = converges and may_converge(spec, self.z)
        job = Job(
            spec,
            task,
            scheme,
            tuple(arrays),
            self.clock.shape[1] == 1,
            diffuse_scheme(schemes) if opens else None,
            self.covariance_only,
            lanes,
            kind,
            self.common_arrays(arrays) if lanes > 1 else (),
            converges,
        )
        self.launched = job, arrays
        if scheme.blocks is None:  # else the kernel looks as it goes
            refuse_infinite(self.z)
        if self.series and self.rows:
            Launch(job, tuple(arrays.values()), self.series, self.rows, extent, most)()
            if spec.substeps and (k := arrays["rough_at"].max()) >= 0:
                warn(substeps_message(spec, f"row {k:.0f}"), RuntimeWarning)
            if (failed_at.max() if self.many else failed_at.item()) >= 0:
                refuse_infinite(self.z)
                if not self.many:
                    raise self.failure(int(failed_at.item()), results["x"][0])
        if spec.gated and "lockouts" in arrays:
            self.on_lockout(spec, arrays["lockouts"][:, 0])
        if "loglik" in results:
            results["loglik"] = results["loglik"][:, 0, 0]
        for name, values in known.items() if known else ():
            results |= new_results(spec, [name], self.series, self.rows)
            results[name][:] = values
        if self.many:
            whole = bool(extent.tape_rows)  # smoothed
            results["failed"] = blank_failed(results, failed_at[:, 0, 0], whole)
            if results["failed"].any():
                self.on_failure(failed_at[:, 0, 0])
        if "rejected" in results:
            results["rejected"] = results["rejected"] > 0
        return results if self.many else {name: a[0] for name, a in results.items()}

    def common_arrays(self, arrays: dict[str, np.ndarray]) -> tuple[str, ...]:
        """Those that are read in every row, and are given once for all series."""
        return tuple(n for n in ("clock", *self.extra) if len(arrays[n]) == 1)

    def first_alone(self) -> "Batch":
        alone = copy.copy(self)
        alone.many, alone.series = False, 1
        for name in ("z", "u", "clock", "params", "x0", "P0"):
            setattr(alone, name, getattr(self, name)[:1])
        return alone

    def first_rows(self, rows: int) -> "Batch":
        head = copy.copy(self)
        head.rows = rows
        for name in ("z", "u", "clock"):
            setattr(head, name, np.ascontiguousarray(getattr(self, name)[:, :rows]))
        return head

    def failure(self, k: int, means: np.ndarray) -> Exception:
        tick = self.clock[0, min(k, self.clock.shape[1] - 1)]
        row = Row(self.u[0, k], tick[STEP], tick[BEGINS], tick[ENDS], self.params[0])
        x, moves = means[k - 1] if k else self.x0[0], moving_rows(self.clock, self.rows)
        return failure(self.spec, f"row {k}", x, row, moves[0, k], self.z[0, k])
