"""The smoothers' kernels, which read the beliefs that the filter left on a tape."""

from collections.abc import Callable
from typing import Any

from kfgen.runtime.packing import put, unpack
from kfgen.runtime.series import Series
from kfgen.runtime.slots import MODEL
from kfgen.runtime.spec import Scheme
from kfgen.runtime.stages import new_owner, run_stage
from kfgen.runtime.track import wrap_angles
from kfgen.symbolic.algorithms.ops import Array, copied, machine, only_if, span, where
from kfgen.symbolic.algorithms.storage import indexes


def write_smoothed(data: dict[str, Array], k: Any, x: Array, P: Array) -> None:
    wrap_angles(x, MODEL.angles)
    put(data["x"][k], x)
    if "P" in data:
        for i in indexes(x):
            P[i, i] = where(P[i, i] < 0.0, 0.0, P[i, i])  # a rounded zero
        put(data["P"][k], P)


def sweep_back(
    scheme: Scheme,
    tape: Array,
    last: Any,
    first: Any,
    wanted: Callable[[Any], Any],
    data: dict[str, Array],
) -> None:
    """Estimate the wanted rows from `first` on, given the readings up to `last`."""
    record, later = (
        new_owner(scheme, scheme.belief),
        new_owner(scheme, scheme.hindsight),
    )
    unpack([record], tape[last])
    run_stage(scheme, later, "begin", record)
    for k in span(last, first - 1, -1):
        machine().checkpoint()
        unpack([record], tape[k])
        for _ in only_if(wanted(k)):
            write_smoothed(data, k, *run_stage(scheme, later, "estimate", record))
        run_stage(scheme, later, "step_back", record)


def smooth_task(series: Series, lag: Any) -> None:
    """Each sweep gives its earliest row, and the last sweep all of its rows."""
    series.filter()
    for last in span(lag, series.rows):

        def wanted(k: Any, last: Any = last) -> Any:
            return (last + 1 == series.rows) | (k == last - lag)

        sweep_back(series.scheme, series.tape, last, last - lag, wanted, series.data)


def point_task(series: Series, first: Any) -> None:
    series.filter()
    record = series.scheme.belief(len(MODEL.states))
    unpack([record], series.tape[first])
    point = series.scheme.fixed_point(record)
    for k in span(first, series.rows):
        for _ in only_if(k > first):
            unpack([record], series.tape[k])
            point.step_forward(record)
        x, P = point.estimate(record)
        write_smoothed(series.data, k, copied(x), P)
