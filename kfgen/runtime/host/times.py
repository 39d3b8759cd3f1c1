"""Host: dates, durations and numeric times, as callers pass them."""

import datetime
from typing import Any

import numpy as np

from kfgen.runtime.host.arguments import as_floats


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
