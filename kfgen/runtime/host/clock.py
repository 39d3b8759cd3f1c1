"""Host: times as callers pass them, when each row happens, and whether it predicts."""

import datetime
from typing import Any

import numpy as np

from kfgen.runtime.host.arguments import as_floats, refuse_rows, shaped
from kfgen.runtime.kernels.series import BEGINS, ENDS, MOVES, STEP
from kfgen.runtime.spec import Spec


def as_times(value: Any, name: str) -> np.ndarray:
    """Numbers as they are, for integers have digits to lose, or datetime64."""
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:  # pandas
        value = getattr(value, "dt", value).tz_convert(None)
    array = np.asanyarray(value) if not hasattr(value, "isna") else np.asarray(value)
    if array.dtype == object and all(hasattr(v, "start_time") for v in array.flat):
        array = np.vectorize(lambda period: period.start_time, [object])(array)
    if array.dtype == object and all(isinstance(v, datetime.date) for v in array.flat):
        array = np.array([as_datetime64(v) for v in array.flat]).reshape(array.shape)
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM":
        return array.astype("datetime64[s]")
    if array.dtype.kind in "Mm":
        return array
    exact = array.dtype.kind in "iu" and not np.ma.isMaskedArray(array)
    return array.astype(np.int64) if exact else as_floats(value, name)


def as_datetime64(moment: Any) -> np.datetime64:
    if hasattr(moment, "to_datetime64"):
        return moment.to_datetime64()
    if getattr(moment, "tzinfo", None) is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment)


def as_seconds(value: object, name: str) -> np.ndarray:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        return np.asarray(np.asarray(value) / np.timedelta64(1, "s"))
    return as_floats(value, name)


def default_step(spec: Spec, dt: object) -> object:
    if "dt" not in spec.uses.model:
        if dt is not None:
            raise ValueError(
                f"dt was given, but {spec.name} never mentions dt and takes one step "
                "a row; leave it out, or write the model with kfgen.dt"
            )
        return spec.dt or 1.0
    if dt is None and spec.dt is None:
        raise ValueError(
            f"{spec.name} has no default step; pass dt or timestamps, or give the "
            "model a dt"
        )
    return spec.dt if dt is None else dt


def make_clock(
    spec: Spec,
    dt: object,
    t: object,
    t0: object,
    start: object,
    shapes: list[tuple[int, ...]],
) -> np.ndarray:
    """An (N, T, 4) array, with 1 for N or T where all series or rows are alike.

    A lone row says whether row 0 predicts; the others then all do.
    """
    if not (
        start is None or (isinstance(start, str) and start in ("predict", "update"))
    ):
        raise ValueError(f"start must be 'predict' or 'update', not {start!r}")
    predicts = start != "update"
    if t is not None:
        if dt is not None:
            raise ValueError("give either dt or t, not both")
        return stamped_clock(shaped(as_times(t, "t"), "t", *shapes), t0, predicts)
    dt = default_step(spec, dt)
    timeless = "t" not in spec.uses.model and t0 is None
    if type(dt) is float and 0 <= dt < np.inf and timeless:
        return np.array([[[dt, 0.0, 0.0, predicts]]])
    steps = shaped(as_seconds(dt, "dt"), "dt", (), *shapes)
    rows = 1 if timeless and not steps.ndim else shapes[0][0]
    clock = np.ones((len(steps) if steps.ndim == 2 else 1, rows, 4))
    clock[..., STEP], clock[:, :1, MOVES] = steps, predicts
    used = (clock[..., MOVES] > 0) | (steps.ndim == 0) | ("dt" in spec.uses.sensors)
    valid = (clock[..., STEP] >= 0) & (clock[..., STEP] < np.inf)
    refuse_rows(
        used & ~valid, "dt must be finite and not negative, but is not in {row}"
    )
    if not timeless:
        origin = shaped(as_seconds(0.0 if t0 is None else t0, "t0"), "t0", ())
        if not np.isfinite(origin):
            raise ValueError(f"t0 must be finite, but is {t0}")
        taken = np.where(clock[..., MOVES] > 0, clock[..., STEP], 0.0)
        # Counting equal steps rounds once, where adding them would drift.
        counted = np.cumsum(clock[..., MOVES], axis=1) * clock[..., STEP]
        clock[..., ENDS] = origin + (
            np.cumsum(taken, axis=1) if steps.ndim else counted
        )
        clock[:, :1, BEGINS], clock[:, 1:, BEGINS] = origin, clock[:, :-1, ENDS]
    return clock


def stamped_clock(times: np.ndarray, t0: object, predicts: bool) -> np.ndarray:
    times = np.atleast_2d(times)
    refuse_rows(~np.isfinite(times), "t must be finite, but is not in {row}")
    origin = times[:, :1]
    if t0 is not None:
        given = shaped(as_times(t0, "t0"), "t0", (), (len(times),)).reshape(-1, 1)
        kinds = {"f" if a.dtype.kind == "i" else a.dtype.kind for a in (given, times)}
        if len(kinds) > 1 or not np.isfinite(given).all():
            raise ValueError(
                f"t0 must be finite and of the same kind as t, but is {t0!r}"
            )
        if not predicts and (given != origin).any():
            raise ValueError(
                "with start='update' the start holds at t[0]; leave out t0"
            )
        origin = np.broadcast_to(given, (len(times), 1))
    moments = np.concatenate([origin, times], axis=1)
    clock = np.empty((*times.shape, 4))
    clock[..., STEP] = as_seconds(np.diff(moments), "t")
    refuse_rows(
        clock[..., STEP] < 0,
        "t must not decrease or come before t0, but does in {row}; sort by time",
    )
    seconds = as_seconds(moments - origin if times.dtype.kind == "M" else moments, "t")
    clock[..., BEGINS], clock[..., ENDS] = seconds[:, :-1], seconds[:, 1:]
    clock[..., MOVES] = clock[..., STEP] > 0
    return clock


def moving_rows(clock: np.ndarray, rows: int) -> np.ndarray:
    if clock.shape[1] == rows:
        return clock[..., MOVES] > 0
    return (np.arange(rows) > 0) | (clock[..., MOVES] > 0)


def typical_step(spec: Spec, clock: np.ndarray) -> float | np.ndarray:
    """The first step that is taken: one number, or one for each series."""
    steps, fallback = clock[..., STEP], spec.dt or 1.0
    if steps.size <= 1:
        return steps.item() if steps.size and 0 < steps.item() < np.inf else fallback
    taken = (steps > 0) & (steps < np.inf)
    first = steps[np.arange(len(steps)), taken.argmax(axis=1)]
    first = np.where(taken.any(axis=1), first, fallback)
    return float(first[0]) if (first == first[0]).all() else first
