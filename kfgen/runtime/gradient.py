"""The gradient of the log-likelihood: the filter itself, run on numbers with slopes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfgen.runtime.batch import Batch
from kfgen.runtime.launch import Extent, launch
from kfgen.runtime.series import Job, Series
from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Scheme
from kfgen.runtime.start import make_start, scheme_for, stationary_start
from kfgen.runtime.track import Track
from kfgen.symbolic.algorithms.duals import Differentiating, Dual, slopes_of
from kfgen.symbolic.algorithms.ops import Array, machine, only_if, running_on
from kfgen.symbolic.algorithms.storage import vector

OPERATIONS_FOR_DIRECTIONS = 1000  # more directions at once only lengthen the compile


class Differentiated(Series):
    """`seeds` gives each param's slopes. The first `burn` rows are not counted."""

    def __init__(self, outer: Series, burn: Any) -> None:
        data = {name: Dual(array) for name, array in outer.data.items()}
        super().__init__(outer.job, data | {"loglik": None}, outer.rows, outer.tape)
        seeds, self.burn = outer.data["seeds"][0], burn
        self.params = vector(
            Dual(outer.params[i], tuple(seeds[d, i] for d in range(len(seeds))))
            for i in range(len(MODEL.params))
        )

    def new_track(self, scheme: Scheme) -> Track:
        return Track(scheme, gates=False)  # a gate would reward rejecting everything

    def start(self) -> tuple[Array, Array]:
        x, P = MODEL.start(self.params)
        if "P0" in self.data:
            P = self.data["P0"][0]
        elif P is None or "stationary" in self.data:
            row = self.row(0)[0]._replace(dt=self.data["step"][0, 0])
            P = stationary_start(row)[1]
        return self.data["x0"][0] if "x0" in self.data else x, P

    def forward(self, track: Track, k: Any) -> None:
        super().forward(track, k)
        for _ in only_if(k < self.burn, rare=True):
            self.likelihood.deviance.value, self.likelihood.product.value = 0.0, 1.0


def gradient_task(series: Series, burn: Any) -> None:
    with running_on(Differentiating(machine(), len(series.data["seeds"][0]))):  # type: ignore[arg-type]
        differentiated = Differentiated(series, burn)
        differentiated.filter()
        total = differentiated.likelihood.total()
        parts = total.value, *slopes_of(total)
        series.failed_at.value = differentiated.failed_at.value.value
    for i, part in enumerate(parts):
        series.data["totals"][0, i] = part


class Objective:
    """The log-likelihood of a batch and its slopes along the free params."""

    def __init__(
        self,
        batch: Batch,
        free: Sequence[int],
        x0: Any,
        P0: Any,
        burn: int,
        threads: Any,
    ) -> None:
        self.batch, self.burn, self.threads = batch, burn, threads
        self.free, self.P0 = list(free), P0
        most = max(1, min(4, OPERATIONS_FOR_DIRECTIONS // MODEL.operations))
        passes = -(-len(free) // most)
        seeds = (
            np.eye(passes * -(-len(free) // passes), len(free))
            @ np.eye(len(MODEL.params))[self.free]
        )
        self.seeds = seeds.reshape(passes, 1, 1, -1, len(MODEL.params))
        self.arrays = {"z": batch.z, "u": batch.u, "clock": batch.clock}
        self.arrays["step"] = np.reshape(batch.step, (-1, 1, 1))
        if x0 is not None:
            self.arrays["x0"] = np.ascontiguousarray(batch.x0[:, None])
        if isinstance(P0, str):
            self.arrays["stationary"] = np.zeros((1, 1))
        elif P0 is not None:
            self.arrays["P0"] = np.ascontiguousarray(batch.P0[:, None])
        self.scheme = scheme_for("filter", np.where(np.isinf(batch.P0), 0.0, batch.P0))

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Raises ValueError where the model is invalid, or the filter fails."""
        batch, params = self.batch, self.batch.params.copy()
        params[:, self.free] = values
        P0 = self.P0
        make_start(
            0.0, P0 if P0 is None or isinstance(P0, str) else 0.0, params, batch.step
        )
        slopes = []
        for seeds in self.seeds:
            failed_at = np.empty((batch.series, 1, 1))
            totals = np.empty((batch.series, 1, 1 + seeds.shape[2]))
            arrays = self.arrays | {"params": params[:, None], "seeds": seeds}
            arrays |= {"failed_at": failed_at, "totals": totals}
            job = Job(
                gradient_task,
                self.scheme,
                tuple(arrays),
                batch.clock.shape[1] == 1,
                batch.diffuse,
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
