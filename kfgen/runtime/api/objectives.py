"""API: each series' own log-likelihood and gradient, for `kfgen.fit_many`."""

import copy
import functools

import numpy as np

from kfgen.runtime.host.objective import Objective, scored_scheme
from kfgen.runtime.kernels.gradient import ScoredSeries
from kfgen.runtime.kernels.series import MOVES
from kfgen.runtime.kernels.split_gradient import ScoredHead, ScoredTail

FEWEST_HEADS = 10  # in a series, for lanes to repay running its head twice
FEWEST_IN_LANES = 64  # series, for lanes to repay their compiling


class Objectives(Objective):
    """For a model that has an adjoint."""

    @functools.cached_property
    def split(self) -> tuple[int, int]:
        """The rows of a head, in which most starts have collapsed, and the lanes."""
        batch, head = copy.copy(self.batch), 1
        if batch.diffuse:
            seen = np.cumsum(~np.isnan(batch.z).all(axis=2), axis=1)
            needed = (seen < np.isinf(batch.P0[0]).sum() + 3).sum(axis=1) + 1
            head = int(np.quantile(needed, 0.98, method="higher"))
        batch.diffuse = False
        pays = batch.series >= FEWEST_IN_LANES and batch.rows >= FEWEST_HEADS * head
        scheme = scored_scheme(self.spec, self.scheme)
        return head, batch.lanes(scheme, ()) if pays and not self.burn else 1

    def totals(self, series: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By series and block of rows: log-likelihood, doubt, failure, and slopes."""
        head, lanes = self.split
        if lanes == 1:
            return self.alone(series, values)
        n, rows = self.spec.space.errors, self.batch.rows
        shapes = {"x_end": (n,), "P_end": (n, n), "r": (n,), "N": (n, n)}
        shared = {name: np.zeros((len(series), 1, *s)) for name, s in shapes.items()}
        early = self.taken(series, values, slice(head), 1) | shared
        late = self.taken(series, values, slice(head, rows)) | shared
        if self.is_uniform:
            late["clock"] = late["clock"].copy()
            late["clock"][..., MOVES] = 1.0
        early["stops"] = stops = np.ones((1, 1, 1))
        heads = self.launch(ScoredHead, early, head)
        heads()
        stops.fill(0.0)
        self.launch(ScoredTail, late, rows - head, lanes)()
        heads()
        totals = late["totals"]
        totals[:, 0] += early["totals"][:, 0]
        if len(open_ended := np.flatnonzero(totals[:, 0, 1])):
            totals[open_ended] = self.alone(series[open_ended], values[open_ended])
        return totals

    def alone(self, series: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = []
        for rows in self.lengths:
            arrays = self.taken(series, values, slice(rows))
            self.launch(ScoredSeries, arrays, rows)()
            found.append(arrays["totals"])
        if self.burn:
            found[1][..., 1:3] *= -1
            found[0][:, 0] -= found[1].sum(axis=1)
        return found[0]

    def taken(
        self, series: np.ndarray, values: np.ndarray, rows: slice, blocks: int = 0
    ) -> dict[str, np.ndarray]:
        arrays, count = {}, len(series)
        for name, array in self.arrays.items():
            by_row = name in ("z", "u") or (name == "clock" and not self.is_uniform)
            own = array[:, rows] if by_row else array
            arrays[name] = np.ascontiguousarray(own[series] if len(own) > 1 else own)
        arrays["params"] = arrays["params"].repeat(count // len(arrays["params"]), 0)
        arrays["params"][:, 0, self.free] = values
        arrays["failed_at"] = np.empty((count, 1, 1))
        shape = count, blocks or 4 + 3 * len(self.free), 3 + len(self.spec.params)
        return arrays | {"totals": np.zeros(shape)}
