"""Host: choosing the kernel and the scheme that filter or smooth a batch."""

from collections.abc import Collection

from kfgen.runtime.host.adjoint import AdjointSmoothing
from kfgen.runtime.host.arguments import as_count
from kfgen.runtime.host.batch import PLAIN_RUN, Batch, Results
from kfgen.runtime.host.keeping import as_keep
from kfgen.runtime.host.launch import LONGEST_TAPE, Extent, in_pieces
from kfgen.runtime.host.schedule import gain_schedule
from kfgen.runtime.host.sharing import run_sharing
from kfgen.runtime.host.start import finite_scheme, scheme_for
from kfgen.runtime.kernels.converging import ConvergingSeries
from kfgen.runtime.kernels.series import Series
from kfgen.runtime.kernels.smoothers import in_place_task, interval_task, lag_task
from kfgen.runtime.spec import ANY_GAIN, Scheme, Schemes
from kfgen.runtime.step.packing import state_size


def filter_scheme(batch: Batch, kept: Collection[str]) -> Scheme:
    spec = batch.spec
    if "schedule" in batch.extra:
        means = {"x", "x_prior", "innovation"}.issuperset(kept)
        return (
            spec.mean
            if means and not (spec.gated or spec.flow or spec.bounds)
            else ANY_GAIN
        )
    merged = len(spec.groups) < len(spec.sensors)
    if "nis" in kept and merged and not spec.filter.usual.form.sequential:
        return ANY_GAIN  # the form cannot tell merged sensors apart
    return finite_scheme(spec.filter, batch.P0)


def filtered(
    batch: Batch, gain: object, kept: Collection[str], threads: object = 1
) -> Results:
    if gain is not None:
        batch.extra["schedule"] = gain_schedule(batch, gain)
    work = Series.filter, filter_scheme(batch, kept), kept, PLAIN_RUN, threads
    if gain is not None:
        return batch.run(*work)
    if batch.spec.mean_pass and batch.many:
        shared = run_sharing(batch, batch.spec.mean_pass, *work)
        return shared or batch.run(*work, ConvergingSeries)
    return batch.run(*work, ConvergingSeries)


def smoothing_schemes(batch: Batch) -> Schemes:
    if batch.spec.smoother is None:
        raise ValueError(
            "smoothing with continuous sensors needs a linear model with constant "
            "matrices; declare the sensors as sampled, with R / dt as their noise"
        )
    return batch.spec.smoother


def smoothed(batch: Batch, lag: object, keep: object, threads: object) -> Results:
    spec, schemes = batch.spec, smoothing_schemes(batch)
    kept = as_keep(spec, keep)
    throughout = scheme_for(schemes, batch.P0)  # for a task that cannot hand over
    if spec.modes:
        rows = max(batch.rows - 1, 0)
        rows = rows if lag is None else min(rows, as_count(lag, "lag"))
        extent = Extent(rows, rows + 1, 8 * (1 if rows + 1 == batch.rows else rows + 1))
        return batch.run(lag_task, throughout, kept, extent, threads)
    if lag is not None and (rows := as_count(lag, "lag")) < batch.rows - 1:
        extent = Extent(rows, rows + 1, rows + 3)
        return batch.run(lag_task, throughout, kept, extent, threads)
    extent = in_pieces(batch.rows, size := state_size(spec, throughout))
    if spec.mean_pass and batch.many:
        work = interval_task, throughout, kept, extent, threads
        if shared := run_sharing(batch, spec.mean_pass, *work):
            return shared
    scheme = finite_scheme(schemes, batch.P0)
    if spec.by_adjoint and (
        found := AdjointSmoothing(batch, scheme, kept, threads).results()
    ):
        return found
    rest = max(0, size - spec.space.size - spec.space.errors**2)
    fits = "P" in kept and rest * batch.rows < LONGEST_TAPE
    if throughout.blocks is not None and fits and batch.lanes(scheme, kept) == 1:
        extent = Extent(0, batch.rows, 3, rest)
        return batch.run(in_place_task, scheme, kept, extent, threads)
    return batch.run(interval_task, scheme, kept, extent, threads)
