"""Many series of a linear model that have one covariance, which is computed once.

A leader runs the covariance and writes down what each update does to a mean. The
series then follow that record with their means alone.
"""

import copy
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from kfgen.runtime.arguments import alike
from kfgen.runtime.batch import Batch
from kfgen.runtime.errors import FilterError
from kfgen.runtime.followers import Following, Leading, follow_back
from kfgen.runtime.launch import Extent
from kfgen.runtime.series import Series
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import joins_blocks
from kfgen.symbolic.algorithms.forms import Belief

FEWEST_PASSES = 16  # over the rows, each for a register of series, to repay a leader
COMMON_RESULTS = frozenset(["P", "P_prior", "innovation_cov", "gain", "predictor_gain"])


def has_one_covariance(batch: Batch) -> bool:
    return (
        all(map(alike, (batch.params, batch.P0, batch.clock)))
        and ("u" not in MODEL.uses["matrices"] or alike(batch.u))
        and alike(batch.z, np.isnan)
    )


def record_shapes(linked: bool) -> dict[str, tuple[int, ...]]:
    n, m = len(MODEL.states), len(MODEL.measurements)
    widest = max(group.stop - group.first for group in MODEL.groups)
    shapes: dict[str, Any] = {
        "mixing": (m, widest),
        "shifts": (m, 2 * n if linked else n),
    }
    shapes |= {"weights": (m,), "spreads": (m,)}
    return shapes | ({"links": (n, 2 * n)} if linked else {})


def repays(batch: Batch, lanes: int, record_size: int) -> bool:
    """Whether there are series enough, with means that outweigh the record."""
    enough = batch.series >= FEWEST_PASSES * lanes
    return enough and batch.series * len(MODEL.states) >= record_size


def run_sharing(
    batch: Batch,
    task: Any,
    scheme: str,
    kept: Collection[str],
    extent: Extent,
    threads: Any,
) -> dict[str, Any] | None:
    """`Batch.run` for the filter or the smoother, or None if it cannot be shared."""
    belief = MODEL.schemes[scheme].belief
    linked, shapes = belief.linked, record_shapes(belief.linked)
    size = sum(map(math.prod, shapes.values()))
    has_gains = belief.update is Belief.update  # which `absorb` gives, for the leader
    worthwhile = has_gains and repays(batch, batch.lanes(scheme, kept), size)
    if not (worthwhile and has_one_covariance(batch)):
        return None
    record = {
        name: np.zeros((1, batch.rows, *shape), MODEL.dtype)
        for name, shape in shapes.items()
    }
    leader, followers = batch.first_alone(), copy.copy(batch)
    leader.extra = followers.extra = record
    leader.blind, followers.diffuse = True, False
    looped = f"general {scheme}" if f"general {scheme}" in MODEL.schemes else scheme
    wanted = COMMON_RESULTS.intersection(kept) | {"x"}
    try:
        common = leader.run(task, looped, wanted, extent, kind=Leading)
    except (FilterError, ValueError):  # which the series will each report
        return None
    del common["x"]
    return followers.run(
        follow_back if linked else Series.filter,
        "truth" if joins_blocks("follower", batch.P0) else "follower",
        set(kept) - COMMON_RESULTS,
        Extent(tape_rows=2 * batch.rows * linked),
        threads,
        Following,
        common,
    )
