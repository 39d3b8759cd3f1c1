"""Host: the log-likelihood and its gradient, as a function of some params."""

from collections.abc import Sequence

import numpy as np

from kfgen.runtime.host.batch import Batch
from kfgen.runtime.host.launch import Extent, launch
from kfgen.runtime.host.plans import filter_scheme
from kfgen.runtime.host.start import make_start
from kfgen.runtime.kernels.gradient import gradient_task
from kfgen.runtime.kernels.series import Job

OPERATIONS_FOR_DIRECTIONS = 1000  # more directions at once only lengthen the compile


class Objective:
    """The log-likelihood of a batch and its slopes along the free params."""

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
        self.free, self.P0, spec = list(free), P0, batch.spec
        most = max(1, min(4, OPERATIONS_FOR_DIRECTIONS // spec.operations))
        passes = -(-len(free) // most)
        seeds = (
            np.eye(passes * -(-len(free) // passes), len(free))
            @ np.eye(len(spec.params))[self.free]
        )
        self.seeds = seeds.reshape(passes, 1, 1, -1, len(spec.params))
        self.arrays = {"z": batch.z, "u": batch.u, "clock": batch.clock}
        self.arrays["step"] = np.reshape(batch.step, (-1, 1, 1))
        if x0 is not None:
            self.arrays["x0"] = np.ascontiguousarray(batch.x0[:, None])
        if isinstance(P0, str):
            self.arrays["stationary"] = np.zeros((1, 1))
        elif P0 is not None:
            self.arrays["P0"] = np.ascontiguousarray(batch.P0[:, None])
        self.scheme = filter_scheme(batch, ())

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Raises ValueError where the model is invalid, or the filter fails."""
        batch, params = self.batch, self.batch.params.copy()
        params[:, self.free] = values
        spec, P0 = batch.spec, self.P0
        make_start(
            spec,
            0.0,
            P0 if P0 is None or isinstance(P0, str) else 0.0,
            params,
            batch.step,
        )
        slopes = []
        for seeds in self.seeds:
            failed_at = np.empty((batch.series, 1, 1))
            totals = np.empty((batch.series, 1, 1 + seeds.shape[2]))
            arrays = self.arrays | {"params": params[:, None], "seeds": seeds}
            arrays |= {"failed_at": failed_at, "totals": totals}
            job = Job(
                spec,
                gradient_task,
                self.scheme,
                tuple(arrays),
                batch.clock.shape[1] == 1,
                spec.filter.diffuse if batch.diffuse else None,
            )
            launch(
                job,
                tuple(arrays.values()),
                batch.series,
                batch.rows,
                Extent(self.burn),
                self.threads,
            )
            if (failed_at >= 0).any() or not np.isfinite(totals).all():
                raise ValueError("the filter fails at these params")
            loglik, *found = totals.sum(axis=(0, 1))
            slopes += found
        return float(loglik), np.array(slopes[: len(self.free)])
