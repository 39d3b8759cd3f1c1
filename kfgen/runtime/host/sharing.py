"""Host: many series of a linear model that have one covariance, computed once.

A covariance pass records what each update does to a mean. The series then follow that
record with their means alone.
"""

import copy
import math
from collections.abc import Callable, Collection

import numpy as np

from kfgen.runtime.errors import FilterError
from kfgen.runtime.host.arguments import alike
from kfgen.runtime.host.batch import Batch, Results
from kfgen.runtime.host.launch import Extent
from kfgen.runtime.host.start import joins_blocks
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.kernels.shared import (
    CovariancePass,
    MeanPass,
    record_shapes,
    smooth_means,
)
from kfgen.runtime.spec import MEAN_ALONE, Scheme, looped

FEWEST_PASSES = 16  # over the rows, each for a register of series, to repay that pass
COMMON_RESULTS = frozenset(["P", "P_prior", "innovation_cov", "gain", "predictor_gain"])


def has_one_covariance(batch: Batch) -> bool:
    return (
        all(map(alike, (batch.params, batch.P0, batch.clock)))
        and ("u" not in batch.spec.uses.matrices or alike(batch.u))
        and alike(batch.z, np.isnan)
    )


def repays(batch: Batch, lanes: int, record_size: int) -> bool:
    """Whether there are series enough, with means that outweigh the record."""
    enough = batch.series >= FEWEST_PASSES * lanes
    return enough and batch.series * batch.spec.space.size >= record_size


def run_sharing(
    batch: Batch,
    mean_pass: Scheme,
    task: Callable[..., None],
    scheme: Scheme,
    kept: Collection[str],
    extent: Extent,
    threads: object,
) -> Results | None:
    """`Batch.run` for the filter or the smoother, or None if it cannot be shared."""
    spec, linked = batch.spec, scheme.form.linked
    shapes = record_shapes(spec, linked, batch.diffuse)
    size, lanes = sum(map(math.prod, shapes.values())), batch.lanes(scheme, kept)
    worthwhile = scheme.form.sequential and repays(batch, lanes, size)
    if not (worthwhile and has_one_covariance(batch)):
        return None
    record = {
        name: np.zeros((1, batch.rows, *shape), spec.dtype)
        for name, shape in shapes.items()
    }
    first, means = batch.first_alone(), copy.copy(batch)
    first.extra = means.extra = record
    first.covariance_only, means.diffuse = True, False
    wanted = COMMON_RESULTS.intersection(kept) | {"x"}
    try:
        common = first.run(
            task, looped(scheme.form), wanted, extent, kind=CovariancePass
        )
    except (FilterError, ValueError):  # which the series will each report
        return None
    del common["x"]
    return means.run(
        smooth_means if linked else Series.filter,
        MEAN_ALONE if joins_blocks(mean_pass, batch.P0) else mean_pass,
        set(kept) - COMMON_RESULTS,
        Extent(tape_rows=(2 + batch.diffuse) * batch.rows * linked),
        threads,
        MeanPass,
        common,
    )
