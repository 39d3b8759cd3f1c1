"""The public functions, and the graph behind their results."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping

import dask
import dask.array as da
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from kfgen.building import import_text, module_text
from kfgen.dask._arguments import sorted_arguments
from kfgen.dask._checks import check_values, empty_results
from kfgen.dask._chunks import Arrays, Call, Key, chunk_module, run_chunk
from kfgen.model import AnyModel
from kfgen.runtime.host.keeping import as_keep
from kfgen.runtime.host.results import BaseEstimate as Estimate

ByName = Mapping[str, ArrayLike]

_CHUNK_BYTES = 64 << 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LazyEstimate:
    """The results of the module's function as Dask arrays. What is not kept is None."""

    _source: tuple[str, str]
    x: da.Array
    P: da.Array | None = None
    x_prior: da.Array | None = None
    P_prior: da.Array | None = None
    innovation: da.Array | None = None
    innovation_cov: da.Array | None = None
    gain: da.Array | None = None
    predictor_gain: da.Array | None = None
    nis: da.Array | None = None
    rejected: da.Array | None = None
    loglik: da.Array | None = None
    step_loglik: da.Array | None = None
    failed: da.Array | None = None
    probabilities: da.Array | None = None
    P_lag: da.Array | None = None
    process_noise: da.Array | None = None
    measurement_noise: da.Array | None = None

    def _kept(self) -> dict[str, da.Array]:
        return {name: a for name, a in vars(self).items() if hasattr(a, "shape")}

    def __repr__(self) -> str:
        shapes = (f"{name}={array.shape}" for name, array in self._kept().items())
        return f"LazyEstimate({', '.join(shapes)})"

    def compute(self, **options: object) -> Estimate:
        """Every result, in one pass, as the module's own function returns them."""
        (results,) = dask.compute(self._kept(), **options)
        return import_text(*self._source).Estimate(**results)


def filter_many(
    model: AnyModel,
    z: ArrayLike | ByName,
    *,
    u: ArrayLike | ByName | None = None,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    x0: ArrayLike | ByName | None = None,
    P0: ArrayLike | ByName | None = None,
    params: ByName | None = None,
    start: str | None = None,
    gain: ArrayLike | None = None,
    keep: Collection[str] | None = ("P", "loglik"),
    threads: int | None = 1,
    form: str | None = None,
    dtype: DTypeLike = "float64",
) -> LazyEstimate:
    """The module's `filter_many` on each chunk of z (N, T, m), lazily.

    Whatever may be given for each series may be a numpy or a Dask array. `threads` is
    for each chunk; `form` and `dtype` are those of `kfgen.load`. Results that are
    computed together share one pass over the data.

    Raises:
        ValueError: For a bad argument: at once, unless the fault is in lazy values.
    """
    options = {"u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0, "gain": gain}
    more = {"params": params, "start": start, "keep": keep, "threads": threads}
    return _lazily("filter_many", model, form, dtype, z, options | more)


def smooth_many(
    model: AnyModel,
    z: ArrayLike | ByName,
    *,
    lag: int | None = None,
    u: ArrayLike | ByName | None = None,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    x0: ArrayLike | ByName | None = None,
    P0: ArrayLike | ByName | None = None,
    params: ByName | None = None,
    start: str | None = None,
    keep: Collection[str] | None = ("P", "loglik"),
    threads: int | None = 1,
    form: str | None = None,
    dtype: DTypeLike = "float64",
) -> LazyEstimate:
    """The module's `smooth_many` on each chunk of z, given as for `filter_many`."""
    options = {"u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0, "lag": lag}
    more = {"params": params, "start": start, "keep": keep, "threads": threads}
    return _lazily("smooth_many", model, form, dtype, z, options | more)


def _lazily(
    function: str,
    model: AnyModel,
    form: str | None,
    dtype: DTypeLike,
    z: object,
    options: Mapping[str, object],
) -> LazyEstimate:
    text = module_text(model, form, dtype)
    module = chunk_module(text, model.name)
    keep = sorted(as_keep(module.MODEL, options["keep"], function == "smooth_many"))
    each, shared = sorted_arguments(module, z, {**options, "keep": keep})
    call = Call(model.name, text, function, shared)
    empty = empty_results(call, each)
    sizes = chunk_sizes(each, empty)
    ends = list(itertools.accumulate(sizes, initial=0))
    check_values(call, each, ends)

    work = functools.partial(run_chunk, call)
    outcomes = by_chunk(work, function, each, sizes)
    results = {
        field: field_of(outcomes, field, like, sizes) for field, like in empty.items()
    }
    return LazyEstimate((text, model.name), **results)


def chunk_sizes(
    each: Arrays, empty: dict[str, np.ndarray], most: int = _CHUNK_BYTES
) -> tuple[int, ...]:
    z = each["z"]
    if isinstance(z, da.Array):
        return tuple(size for size in z.chunks[0] if size) or (0,)
    arrays = [*each.values(), *empty.values()]
    series_bytes = sum(a.dtype.itemsize * int(np.prod(a.shape[1:])) for a in arrays)
    size = min(max(_CHUNK_BYTES // max(series_bytes, 1), 1), most)
    return tuple(min(size, len(z) - at) for at in range(0, len(z), size)) or (0,)


def _chunked(array: np.ndarray | da.Array, sizes: tuple[int, ...]) -> da.Array:
    chunks = (sizes, *((size,) for size in array.shape[1:]))
    if isinstance(array, da.Array) and array.size:
        return array.rechunk(chunks)
    if isinstance(array, da.Array):  # Dask does not rechunk what is empty
        array = np.empty(array.shape, array.dtype)
    return da.from_array(array, chunks)


def by_chunk(
    work: Callable[..., Mapping], name: str, each: Arrays, sizes: tuple[int, ...]
) -> da.Array:
    """A task for each chunk: work(first series, keys, *arrays) gives a dict of results.

    Only `blockwise` builds the graph: one made by hand does not fit the arrays of
    Dask's "array.query-planning".
    """
    arrays = {key: _chunked(array, sizes) for key, array in each.items()}
    # As an array of its own, the work reaches each worker once and not in every task.
    operands = [da.from_array(np.array([work]), 1), ("call",)]
    operands += [da.from_array(np.cumsum([0, *sizes[:-1]]), 1), ("series",)]
    for at, array in enumerate(arrays.values()):
        operands += [array, ("series", *(f"{at}.{i}" for i in range(1, array.ndim)))]
    return da.blockwise(
        functools.partial(_run_block, tuple(arrays)),
        ("series",),
        *operands,
        token=name,
        align_arrays=False,
        adjust_chunks={"series": 1},
        dtype=object,
        meta=np.empty(0, object),
    )


def _run_block(keys: tuple[Key, ...], *blocks: object) -> dict[str, np.ndarray]:
    (work,), (first,), *arrays = map(_lone_block, blocks)
    return work(int(first), keys, *arrays)


def _lone_block(blocks: object) -> np.ndarray:
    """Dask nests a list for each axis that the result lacks. Each has one chunk."""
    return _lone_block(blocks[0]) if isinstance(blocks, list) else np.asanyarray(blocks)


def field_of(
    outcomes: da.Array, field: Key, like: np.ndarray, sizes: tuple[int, ...]
) -> da.Array:
    axes = {f"{i}": size for i, size in enumerate(like.shape[1:])}
    return da.blockwise(
        operator.itemgetter(field),
        ("series", *axes),
        outcomes,
        ("series",),
        token=field if isinstance(field, str) else field[0],
        new_axes=axes,
        adjust_chunks={"series": sizes},
        dtype=like.dtype,
        meta=like,
    )
