"""Host: smoothing by the adjoint recursion, as far back as that keeps its digits.

The square-root smoother takes the head before that, such as the rows of a vague start.
If the filter loses digits there too, the head runs first, to give the rest its start.
"""

import copy
from collections.abc import Collection

import numpy as np

from kfgen.runtime.errors import FilterError
from kfgen.runtime.host.batch import Batch, Results
from kfgen.runtime.host.launch import LONGEST_TAPE, Extent, in_pieces
from kfgen.runtime.kernels.adjoint_smoother import ANCHOR_EVERY, AdjointSeries
from kfgen.runtime.kernels.smoothers import interval_task
from kfgen.runtime.kernels.taping import tape_width
from kfgen.runtime.spec import ANY_GAIN, Scheme, Spec
from kfgen.runtime.step.packing import state_size

FEWEST_ROWS = 64  # for fewer, the square-root smoother costs next to nothing
MOST_IN_HEAD = 2**24  # numbers


def taped_extent(spec: Spec, rows: int, further: int) -> Extent:
    """For rows with so many further numbers, in pieces of whole anchors."""
    width = tape_width(spec) + further
    length = max(1, min(rows, 8 * LONGEST_TAPE // width))
    length += -length % ANCHOR_EVERY
    starts = rows // length * state_size(spec, ANY_GAIN)
    return Extent(length, length + 1 + starts // width, 3, width)


def refuse(failed_at: np.ndarray) -> None:
    raise FilterError


class AdjointSmoothing:
    def __init__(
        self, batch: Batch, scheme: Scheme, kept: Collection[str], threads: object
    ) -> None:
        self.batch, self.scheme, self.kept = copy.copy(batch), scheme, kept
        self.batch.on_failure, self.threads = refuse, threads
        self.n = batch.spec.space.errors

    def results(self) -> Results | None:
        """None if the square-root smoother must take all rows, or a series fails."""
        batch, is_small = self.batch, self.batch.rows < FEWEST_ROWS
        if batch.spec.exact_readings or is_small or batch.extra or not batch.series:
            return None
        found: Results | int = (2 * self.n + 16) * batch.diffuse
        while isinstance(found, int) and self.allows(found):
            try:
                found = self.after_head(found)
            except (FilterError, ValueError):  # which the other smoother will report
                return None
        return None if isinstance(found, int) else found

    def allows(self, rows: int) -> bool:
        size = self.batch.series * rows * self.n**2
        return 3 * rows < self.batch.rows and size < MOST_IN_HEAD

    def head(self, rows: int, future: np.ndarray) -> Results:
        head = self.batch.first_rows(rows)
        head.extra = {"future": np.ascontiguousarray(future)}
        size = state_size(head.spec, self.scheme) * (1 + 4 * head.diffuse)
        kept, extent = {*self.kept, "P"}, in_pieces(rows, size)
        return head.run(interval_task, self.scheme, kept, extent, self.threads)

    def after_head(self, rows: int) -> Results | int:
        """The results, or the rows that a longer head should have."""
        rest, n, ends = copy.copy(self.batch), self.n, Results()
        spec, series = rest.spec, (slice(None),) * rest.many
        cuts = [rows, *(rows + 8 * 2**i for i in range(40 * ("P" in self.kept)))]
        cuts = [cut for cut in cuts if self.allows(cut)]
        futures = np.zeros((rest.series, len(cuts), n + 1, n), spec.dtype)
        if rows:
            ends = self.head(rows, futures[:, :1])
            rest.x0 = ends["x"][..., -1, :].reshape(rest.series, -1)
            rest.P0, rest.diffuse = ends["P"][..., -1, :, :].reshape(-1, n, n), False
            if not np.isfinite(rest.P0).all():
                return 2 * rows
        doubted = np.empty((rest.series, 1, 2))
        rest.extra = {"cuts": np.array([cuts]), "doubted": doubted, "futures": futures}
        anchors = -(-n * n // ANCHOR_EVERY) * ("P" not in self.kept)
        extent = taped_extent(spec, rest.rows - rows, anchors)
        work = AdjointSeries.smooth, ANY_GAIN, self.kept, extent, self.threads
        results = rest.run(*work, AdjointSeries)
        spoiling, spoilt = map(int, doubted.max(axis=(0, 1)))
        cut = int(np.searchsorted(cuts, spoilt + 2 if spoilt >= 0 else 0))
        if spoiling >= 0 or cut == len(cuts):
            return max(2 * rows, max(spoiling, spoilt) * 5 // 4 + 8)
        if "loglik" in results:
            results["loglik"] = results["loglik"] + ends.get("loglik", 0.0)
        head = self.head(cuts[cut], futures[:, cut, None]) if cuts[cut] else {}
        for name in (head.keys() - {"loglik"}) & set(self.kept):
            results[name][(*series, slice(cuts[cut]))] = head[name]
        return results
