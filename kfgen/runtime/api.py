"""The public functions that take readings."""

import math
from typing import Any

from kfgen.runtime.arguments import as_count
from kfgen.runtime.batch import Batch
from kfgen.runtime.keeping import DEFAULT_KEEP, as_keep
from kfgen.runtime.launch import Extent, belief_size
from kfgen.runtime.lookback import in_place_task, interval_task, lag_task, point_task
from kfgen.runtime.readings import as_readings
from kfgen.runtime.results import Estimate
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import scheme_for

LONGEST_TAPE = 2**21  # numbers; beyond it, a second pass is worth the memory saved


def filter(
    z: Any,
    *,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
    gain: Any = None,
    keep: Any = DEFAULT_KEEP,
) -> Estimate:
    """Filter one series. Row k predicts with u[k] and dt[k], then updates with z[k].

    Args:
        z: Readings (T, m), or a table with columns named as in MEASUREMENTS. NaN or a
            mask means that a component was not measured.
        u: Inputs (T, p), or a table with columns named as in INPUTS.
        dt: The step, one number or (T,).
        t: Timestamps (T,) instead. Nothing is predicted between equal times.
        t0: The time at which x0 and P0 hold; by default t[0], or 0 without t.
        x0, P0: The start, before row 0. P0 is a scalar, a diagonal, a matrix or
            "stationary", with inf for a state of which nothing is known.
        params: Values by name, in place of those in PARAMS.
        start: "update" makes x0 and P0 the prior at row 0, which does not predict.
        gain: "steady", a matrix (n, m) or a schedule (T, n, m) in place of the optimal
            gain. P is then the true error covariance under that gain.
        keep: The results to compute beside x; see `Estimate`.

    Raises:
        ValueError: For a bad argument.
        FilterError: If the numbers break down.
    """
    batch = Batch(as_readings(z, False), False, u, dt, t, t0, x0, P0, params, start)
    return batch.estimate(batch.filter(gain, as_keep(keep)), z, t)


def filter_many(
    z: Any,
    *,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
    gain: Any = None,
    keep: Any = DEFAULT_KEEP,
    threads: int | None = None,
) -> Estimate:
    """`filter` for N series (N, T, m), on SIMD lanes and threads.

    x0 (N, n), P0 (N, n, n), u (N, T, p), dt or t (N, T) and each param (N,) may be
    given for each series or once for all. A series that fails is NaN from there on,
    and is marked in `failed`.
    """
    batch = Batch(as_readings(z, True), True, u, dt, t, t0, x0, P0, params, start)
    return batch.estimate(batch.filter(gain, as_keep(keep), threads), z, t)


def chosen_smoother(batch: Batch) -> str:
    if "smoother" not in MODEL.schemes:
        raise ValueError(
            "smoothing with continuous sensors needs a linear model with constant "
            "matrices; declare the sensors as sampled, with R / dt as their noise"
        )
    if batch.diffuse and "diffuse" in MODEL.schemes:
        return "diffuse smoother"
    return scheme_for("smoother", batch.P0)


def smoothed(batch: Batch, lag: Any, keep: Any, threads: Any) -> dict[str, Any]:
    scheme, kept = chosen_smoother(batch), as_keep(keep)
    if lag is not None and (lag := as_count(lag, "lag")) < batch.rows - 1:
        return batch.run(lag_task, scheme, kept, Extent(lag, lag + 1, lag + 3), threads)
    length = max(1, batch.rows)
    if length * belief_size(scheme) > LONGEST_TAPE:
        length = math.isqrt(length)
    extent = Extent(length, length + batch.rows // length, 5)
    if shared := batch.shared(interval_task, scheme, kept, extent, threads):
        return shared
    n, unrolled = len(MODEL.states), MODEL.schemes[scheme].blocks is not None
    rest = max(0, belief_size(scheme) - n - n * n)
    fits = "P" in kept and rest * batch.rows < LONGEST_TAPE
    if unrolled and fits and batch.lanes(scheme, kept) == 1:
        extent = Extent(0, batch.rows, 3, rest)
        return batch.run(in_place_task, scheme, kept, extent, threads)
    return batch.run(interval_task, scheme, kept, extent, threads)


def smooth(
    z: Any,
    *,
    lag: int | None = None,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
    keep: Any = DEFAULT_KEEP,
) -> Estimate:
    """Estimate each row from all the readings, or from those up to `lag` rows later.

    The options are those of `filter`. Results other than x and P are the filter's.
    """
    batch = Batch(as_readings(z, False), False, u, dt, t, t0, x0, P0, params, start)
    return batch.estimate(smoothed(batch, lag, keep, 1), z, t)


def smooth_many(
    z: Any,
    *,
    lag: int | None = None,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
    keep: Any = DEFAULT_KEEP,
    threads: int | None = None,
) -> Estimate:
    """`smooth` for N series, given as for `filter_many`. A failed series is all NaN."""
    batch = Batch(as_readings(z, True), True, u, dt, t, t0, x0, P0, params, start)
    return batch.estimate(smoothed(batch, lag, keep, threads), z, t)


def smooth_point(
    z: Any,
    k: int,
    *,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
    keep: Any = DEFAULT_KEEP,
) -> Estimate:
    """Row j of the result estimates the state of row k from the rows up to k + j."""
    batch = Batch(as_readings(z, False), False, u, dt, t, t0, x0, P0, params, start)
    if as_count(k, "k") >= batch.rows:
        raise ValueError(f"k must be a row of z, below {batch.rows}, but is {k}")
    scheme = chosen_smoother(batch)
    if MODEL.schemes[scheme].blocks is not None:
        scheme = "general smoother"
    estimate = batch.estimate(
        batch.run(point_task, scheme, as_keep(keep), Extent(int(k))), z, t
    )
    return Estimate(
        **{name: v if name == "loglik" else v[k:] for name, v in vars(estimate).items()}
    )
