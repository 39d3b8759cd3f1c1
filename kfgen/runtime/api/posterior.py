"""API: paths drawn from the posterior, and the smoother's results across rows."""

import copy
from collections.abc import Collection
from typing import cast

import numpy as np

from kfgen.runtime.host.allocation import allocated
from kfgen.runtime.host.batch import Batch, Results
from kfgen.runtime.host.clock import moving_rows
from kfgen.runtime.host.keeping import as_keep
from kfgen.runtime.host.launch import in_pieces
from kfgen.runtime.host.plans import filtered, smoothed, smoothing_schemes
from kfgen.runtime.host.results import SMOOTHED_RESULTS
from kfgen.runtime.host.start import scheme_for
from kfgen.runtime.kernels.posterior import disturbance_task
from kfgen.runtime.kernels.series import MOVES
from kfgen.runtime.kernels.smoothers import interval_task
from kfgen.runtime.spec import ANY_GAIN
from kfgen.runtime.step.packing import state_size


def smoothed_with_all(
    batch: Batch, lag: object, keep: object, threads: object
) -> Results:
    kept = as_keep(batch.spec, keep, True)
    more = kept.intersection(SMOOTHED_RESULTS)
    if more and lag is not None:
        raise ValueError(f"keep names {min(more)!r}, which needs all rows; drop lag")
    results = smoothed(batch, lag, kept - more, threads)
    if more:
        found = across_rows(from_the_start(batch), more, threads)
        for name in more:
            rows = slice(1, None) if name == "measurement_noise" else slice(-1)
            results[name] = found[name][:, rows] if batch.many else found[name][rows]
    return results


def from_the_start(batch: Batch) -> Batch:
    """With one more row in front, which holds the start as it is."""
    longer, shape = copy.copy(batch), (len(batch.clock), batch.rows, 4)
    clock = np.array(np.broadcast_to(batch.clock, shape))
    clock[..., MOVES] = moving_rows(batch.clock, batch.rows)
    if batch.spec.correlated and not clock[:, 1:, MOVES].all():
        raise ValueError("with correlated noise S, these results need distinct times")
    for name, array in (("z", batch.z), ("u", batch.u), ("clock", clock)):
        first = np.nan if name == "z" else 0.0
        setattr(longer, name, np.ascontiguousarray(np.insert(array, 0, first, axis=1)))
    longer.rows, longer.extra = batch.rows + 1, {}
    longer.on_failure = lambda failed_at: None  # the caller has been told
    if batch.spec.gated:
        longer.on_lockout = lambda spec, counts: None
    return longer


def along_links(batch: Batch, kept: Collection[str], threads: object) -> Results:
    """The smoother, with `variances` (N, T, n) among its results."""
    spec, schemes = batch.spec, smoothing_schemes(batch)
    width = spec.space.errors + 3 * len(spec.space.rotations)
    variances = np.zeros((batch.series, batch.rows, width), spec.dtype)
    batch.extra["variances"] = variances
    extent = in_pieces(batch.rows, state_size(spec, scheme_for(schemes, batch.P0)))
    results = batch.run(interval_task, schemes.general, kept, extent, threads)
    return results | {"variances": variances[..., : spec.space.errors]}


def across_rows(batch: Batch, kept: Collection[str], threads: object) -> Results:
    spec, n = batch.spec, batch.spec.space.errors
    if "P_lag" in kept:
        batch.extra["carried"] = np.zeros((batch.series, 1, n, 2 * n), spec.dtype)
        results = along_links(batch, {"x", "P_lag"}, threads)
        flat = np.isinf(results["variances"])
        both = np.roll(flat, -1, axis=1)[..., None] & flat[..., None, :]
        results["P_lag"][both if batch.many else both[0]] = np.nan
    else:
        results = smoothed(batch, None, (), threads)
    if set(kept) == {"P_lag"}:
        return results
    batch.extra = {}
    wanted = {"x", *["P"] * bool(spec.unscented), *["rejected"] * spec.gated}
    found, lead = filtered(batch, None, wanted, threads), () if batch.many else None
    batch.extra = {"smoothed": results["x"][lead], "filtered": found["x"][lead]}
    if spec.unscented:
        batch.extra["filtered_P"] = found["P"][lead]
    if spec.gated:
        sizes = [stop - first for first, stop in spec.sensors.values()]
        batch.z[np.repeat(found["rejected"][lead], sizes, axis=-1)] = np.nan
    batch.diffuse = False
    return results | batch.run(
        disturbance_task, ANY_GAIN, SMOOTHED_RESULTS[1:], threads=threads
    )


def drawn_paths(batch: Batch, draws: int, seed: object) -> np.ndarray:
    spec, n, count = batch.spec, batch.spec.space.errors, draws * batch.rows
    paths = allocated("the draws", (1, count, n), spec.dtype)
    normals = allocated("the draws", (1, count, n * (1 + batch.diffuse)), spec.dtype)
    np.random.default_rng(cast("int", seed)).standard_normal(
        dtype=normals.dtype, out=normals
    )
    carried = np.zeros((1, draws, 2 * n), spec.dtype)
    batch.extra = {"carried": carried, "normals": normals, "paths": paths}
    flat = np.isinf(along_links(batch, {"x"}, 1)["variances"][0])
    for row, i in np.argwhere(flat)[:1]:
        raise ValueError(
            f"no reading determines {spec.states[i]!r} in row {row}, so it cannot be "
            "drawn; give it a finite P0"
        )
    return paths.reshape(draws, batch.rows, n)
