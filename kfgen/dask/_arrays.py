"""The public functions, and the graph behind their results."""

import dataclasses
import itertools
import operator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from kfgen.building import import_text, module_text
from kfgen.dask._arguments import sorted_arguments
from kfgen.dask._checks import check_values, empty_results
from kfgen.dask._chunks import Arguments, Call, chunk_module, run_chunk
from kfgen.model import Model
from kfgen.runtime.host.keeping import as_keep

_CHUNK_BYTES = 64 << 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LazyEstimate:
    """The results of the module's function as Dask arrays. What is not kept is None."""

    _source: tuple[str, str]
    x: Any = None
    P: Any = None
    x_prior: Any = None
    P_prior: Any = None
    innovation: Any = None
    innovation_cov: Any = None
    gain: Any = None
    predictor_gain: Any = None
    nis: Any = None
    rejected: Any = None
    loglik: Any = None
    step_loglik: Any = None
    failed: Any = None

    def _kept(self) -> dict[str, Any]:
        return {name: a for name, a in vars(self).items() if hasattr(a, "shape")}

    def __repr__(self) -> str:
        shapes = (f"{name}={array.shape}" for name, array in self._kept().items())
        return f"LazyEstimate({', '.join(shapes)})"

    def compute(self, **options: Any) -> Any:
        """Every result, in one pass, as the module's own function returns them."""
        (results,) = dask.compute(self._kept(), **options)
        return import_text(*self._source).Estimate(**results)


def filter_many(
    model: Model,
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
    keep: Any = ("P", "loglik"),
    threads: int | None = 1,
    form: str | None = None,
    dtype: Any = "float64",
) -> LazyEstimate:
    """The module's `filter_many` on each chunk of z (N, T, m), lazily.

    Whatever may be given for each series may be a numpy or a Dask array. `threads` is
    for each chunk; `form` and `dtype` are those of `kfgen.load`. Results that are
    computed together share one pass over the data.

    Raises:
        ValueError: For a bad argument: at once, unless the fault is in lazy values.
    """
    options = {"u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0, "gain": gain}
    options |= {"params": params, "start": start, "keep": keep, "threads": threads}
    return _lazily("filter_many", model, form, dtype, z, options)


def smooth_many(
    model: Model,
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
    keep: Any = ("P", "loglik"),
    threads: int | None = 1,
    form: str | None = None,
    dtype: Any = "float64",
) -> LazyEstimate:
    """The module's `smooth_many` on each chunk of z, given as for `filter_many`."""
    options = {"u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0, "lag": lag}
    options |= {"params": params, "start": start, "keep": keep, "threads": threads}
    return _lazily("smooth_many", model, form, dtype, z, options)


def _lazily(
    function: str, model: Model, form: Any, dtype: Any, z: Any, options: Arguments
) -> LazyEstimate:
    text = module_text(model, form, dtype)
    module = chunk_module(text, model.name)
    keep = sorted(as_keep(module.MODEL, options["keep"]))
    each, shared = sorted_arguments(module, z, options | {"keep": keep})
    call = Call(model.name, text, function, shared)
    empty = empty_results(call, each)
    sizes = _chunk_sizes(each, empty)
    ends = list(itertools.accumulate(sizes, initial=0))
    check_values(call, each, ends)

    arrays = {key: _chunked(array, sizes) for key, array in each.items()}
    graph, name = _chunk_graph(call, arrays, ends)
    results = {
        field: _field(graph, name, field, like, sizes) for field, like in empty.items()
    }
    return LazyEstimate((text, model.name), **results)


def _chunk_sizes(each: Arguments, empty: dict[str, np.ndarray]) -> tuple[int, ...]:
    z = each["z"]
    if isinstance(z, da.Array):
        return tuple(size for size in z.chunks[0] if size) or (0,)
    arrays = [*each.values(), *empty.values()]
    series_bytes = sum(a.dtype.itemsize * int(np.prod(a.shape[1:])) for a in arrays)
    size = max(_CHUNK_BYTES // series_bytes, 1)
    return da.core.normalize_chunks(size, z.shape[:1])[0]


def _chunked(array: Any, sizes: tuple[int, ...]) -> da.Array:
    chunks = (sizes, *((size,) for size in array.shape[1:]))
    if isinstance(array, da.Array) and array.size:
        return array.rechunk(chunks)
    if isinstance(array, da.Array):  # Dask does not rechunk what is empty
        array = np.empty(array.shape, array.dtype)
    return da.from_array(array, chunks)


def _chunk_graph(
    call: Call, arrays: Arguments, ends: list[int]
) -> tuple[HighLevelGraph, str]:
    """One task for each chunk, which gives all its results."""
    token = tokenize(call.text, call.function, call.shared, list(arrays.items()))
    name, call_key = f"{call.function}-{token}", f"kfgen-call-{token}"
    layer: dict[Any, Any] = {call_key: DataNode(call_key, call)}
    for i, first in enumerate(ends[:-1]):
        blocks = [TaskRef((a.name, i, *[0] * (a.ndim - 1))) for a in arrays.values()]
        keys = DataNode(None, tuple(arrays))
        layer[name, i] = Task(
            (name, i), run_chunk, TaskRef(call_key), first, keys, *blocks
        )
    return HighLevelGraph.from_collections(name, layer, list(arrays.values())), name


def _field(
    graph: HighLevelGraph,
    source: str,
    field: str,
    like: np.ndarray,
    sizes: tuple[int, ...],
) -> da.Array:
    name = f"{field}-{source}"
    keys = [(name, i, *[0] * (like.ndim - 1)) for i in range(len(sizes))]
    layer: Any = {
        key: Task(key, operator.getitem, TaskRef((source, i)), field)
        for i, key in enumerate(keys)
    }
    graph = HighLevelGraph(
        {**graph.layers, name: layer}, {**graph.dependencies, name: {source}}
    )
    chunks = (sizes, *((size,) for size in like.shape[1:]))
    return da.Array(graph, name, chunks, meta=like)
