"""Host: the log-likelihood and its gradient, as a function of some params."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from kfgen.algorithms.diffuse.opening import Opening
from kfgen.algorithms.forms.covariance import Joseph
from kfgen.runtime.host.adjoint import taped_extent
from kfgen.runtime.host.batch import Batch
from kfgen.runtime.host.launch import LONGEST_TAPE, Extent, Launch
from kfgen.runtime.host.plans import filter_scheme
from kfgen.runtime.host.readings import may_converge
from kfgen.runtime.host.rest import rest_in, resting
from kfgen.runtime.host.start import diffuse_scheme, make_start
from kfgen.runtime.kernels.duals import gradient_task
from kfgen.runtime.kernels.gradient import ScoredSeries, gradient_width
from kfgen.runtime.kernels.series import Job
from kfgen.runtime.kernels.taping import tape_width
from kfgen.runtime.spec import Scheme, Spec, looped

OPERATIONS_FOR_DIRECTIONS = 1000  # more directions at once only lengthen the compile
MOST_UNROLLED = 2500  # operations in a row, past which its adjoint is slow to compile
FAR_BELOW = 100.0  # the best log-likelihood, where lost digits mislead no search
Gradient = tuple[float, np.ndarray]


def has_adjoint(batch: Batch) -> bool:
    """Whether a step is the model's own functions, around a covariance form."""
    spec = batch.spec
    if spec.unscented:
        return False
    if spec.modes:
        return False
    is_plain = spec.motion.__name__ == "Stepped" and not (
        spec.correlated or spec.iterated
    )
    is_curved = (
        spec.anchored or spec.turned_readings or (batch.diffuse and spec.nonlinear)
    )
    return is_plain and not (is_curved or spec.filter.usual.form.factored)


@functools.cache
def scored_scheme(spec: Spec, scheme: Scheme) -> Scheme:
    form = scheme.form if scheme.form.sequential else Joseph
    is_unrolled = scheme.blocks is not None and spec.operations <= MOST_UNROLLED
    return Scheme(form, scheme.blocks) if is_unrolled else looped(form)


class Objective:
    """The log-likelihood of a batch and its slopes along the free params.

    They come from a reverse pass. Where there is none, or it is in doubt, the filter
    runs on dual numbers, once for every few params.
    """

    def __init__(
        self,
        batch: Batch,
        free: Sequence[int],
        x0: object,
        P0: object,
        burn: int,
        threads: int | None,
    ) -> None:
        self.batch, self.burn, self.threads = batch, burn, threads
        self.spec = resting(batch.spec, rest_in(batch.spec, x0, P0)[0])
        self.free, self.start, self.best = np.array(free), (x0, P0), -math.inf
        self.params, self.columns = batch.params[:, None].copy(), 3 + self.free
        self.arrays = {"z": batch.z, "u": batch.u, "clock": batch.clock}
        self.arrays |= {
            "step": np.reshape(batch.step, (-1, 1, 1)),
            "params": self.params,
        }
        self.arrays["failed_at"] = self.failed_at = np.empty((batch.series, 1, 1))
        if x0 is not None:
            self.arrays["x0"] = np.ascontiguousarray(batch.x0[:, None])
        if P0 is not None:
            self.arrays["P0"] = np.ascontiguousarray(batch.P0[:, None])
        self.scheme = filter_scheme(batch, ())
        self.is_uniform = batch.clock.shape[1] == 1
        self.parts: np.ndarray | None = None  # of the last slopes, by blocks of rows
        self.lengths = [batch.rows, min(burn, batch.rows)][: 1 + bool(burn)]
        self.converges = may_converge(batch.spec, batch.z)

    @functools.cached_property
    def passes(self) -> list[tuple[Launch, np.ndarray]]:
        return list(map(self.reverse_pass, self.lengths * has_adjoint(self.batch)))

    def reverse_pass(self, rows: int) -> tuple[Launch, np.ndarray]:
        series = self.batch.series
        blocks = min(rows, -(-(32 + 4 * len(self.free)) // series))
        totals = np.zeros((series, blocks, 3 + len(self.spec.params)))
        launch = self.launch(ScoredSeries, self.arrays | {"totals": totals}, rows)
        return launch, totals.reshape(-1, totals.shape[2])

    def launch(
        self,
        kind: type[ScoredSeries],
        arrays: dict[str, np.ndarray],
        rows: int,
        lanes: int = 1,
    ) -> Launch:
        spec, opens = self.spec, self.batch.diffuse and lanes == 1
        extent = taped_extent(spec, rows, gradient_width(spec))
        if opens:
            width = tape_width(spec) + gradient_width(spec, True)
            room = width * min(rows, max(4 * spec.space.errors, LONGEST_TAPE // width))
            further = 1 + room // (extent.tape_width or 1)
            extent = extent._replace(tape_rows=extent.tape_rows + further)
        job = Job(
            spec,
            kind.score,
            scored_scheme(spec, self.scheme),
            tuple(arrays),
            self.is_uniform,
            looped(Opening) if opens else None,
            lanes=lanes,
            kind=kind,
            common=("clock",) * (lanes > 1 and len(arrays["clock"]) == 1),
            converges=kind is ScoredSeries and self.converges,
        )
        sizes = len(arrays["totals"]), rows, extent, self.threads
        return Launch(job, tuple(arrays.values()), *sizes)

    def __call__(self, values: np.ndarray) -> Gradient:
        """Raises ValueError where the model is invalid, or the filter fails."""
        self.params[:, 0, self.free], self.parts = values, None
        found = (self.passes and self.by_adjoint()) or self.by_duals()
        self.best = max(self.best, found[0])
        return found

    def by_adjoint(self) -> Gradient | None:
        """The rows of burn are run alone too, and taken off."""
        sums = []
        for run, totals in self.passes:
            run()
            sums.append(np.add.reduce(totals))
        total = sums[0]
        if self.burn:
            total[1:3] += sums[1][1:3]
            total[0], total[3:] = total[0] - sums[1][0], total[3:] - sums[1][3:]
        loglik, doubt, failures = total[:3].tolist()
        if failures and not (self.batch.diffuse and self.best == -math.inf):
            raise ValueError("the filter fails at these params")
        slopes = total[self.columns]
        is_sure = not doubt or (doubt < math.inf and loglik < self.best - FAR_BELOW)
        if failures or not (is_sure and math.isfinite(loglik + sum(slopes.tolist()))):
            return None
        self.parts = self.passes[0][1].take(self.columns, 1)
        return loglik, slopes

    def by_duals(self) -> Gradient:
        batch, spec, count = self.batch, self.spec, len(self.free)
        series = batch.series if batch.many else None
        make_start(batch.spec, *self.start, self.params[:, 0], batch.step, series)
        passes = -(
            -count // max(1, min(4, OPERATIONS_FOR_DIRECTIONS // spec.operations))
        )
        directions = np.eye(passes * -(-count // passes), count)
        directions = directions @ np.eye(len(spec.params))[self.free]
        opening, slopes = diffuse_scheme(spec.filter) if batch.diffuse else None, []
        for seeds in directions.reshape(passes, 1, 1, -1, len(spec.params)):
            totals = np.empty((batch.series, 1, 1 + seeds.shape[2]))
            arrays = self.arrays | {"seeds": seeds, "totals": totals}
            job = Job(
                spec,
                gradient_task,
                self.scheme,
                tuple(arrays),
                self.is_uniform,
                opening,
            )
            sizes = batch.series, batch.rows, Extent(self.burn)
            Launch(job, tuple(arrays.values()), *sizes, self.threads)()
            if (self.failed_at >= 0).any() or not np.isfinite(totals).all():
                raise ValueError("the filter fails at these params")
            loglik, *found = totals.sum(axis=(0, 1))
            slopes += found
        return float(loglik), np.array(slopes[:count])
