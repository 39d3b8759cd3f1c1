"""`kfgen.fit_many` on each chunk of series."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

import dask
import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from kfgen.dask._arguments import sorted_arguments
from kfgen.dask._arrays import ByName, by_chunk, chunk_sizes, field_of
from kfgen.dask._chunks import Arguments, Key, keywords
from kfgen.model import AnyModel
from kfgen.tools.fitting.fit import checked
from kfgen.tools.fitting.limits import Bounds, Name
from kfgen.tools.fitting.many import MOST_SERIES, fit_each
from kfgen.tools.fitting.result import Fits


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LazyFits:
    """The fields of `kfgen.fit_many`'s result, as Dask arrays."""

    params: dict[str, da.Array]
    stderr: dict[str, da.Array]
    loglik: da.Array
    aic: da.Array
    bic: da.Array
    converged: da.Array
    at_bound: da.Array
    unidentified: da.Array
    notes: da.Array
    failed: da.Array

    def __repr__(self) -> str:
        return f"LazyFits({len(self.loglik)} series, of {', '.join(self.stderr)})"

    def compute(self, **options: object) -> Fits:
        """Every field, in one pass."""
        return Fits(**dask.compute(vars(self), **options)[0])


def fit_many(
    model: AnyModel,
    z: ArrayLike | ByName,
    *,
    free: Name | Iterable[Name] | None = None,
    bounds: Bounds | None = None,
    burn: int = 0,
    u: ArrayLike | ByName | None = None,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    x0: ArrayLike | ByName | None = None,
    P0: ArrayLike | ByName | None = None,
    params: ByName | None = None,
    start: str | None = None,
    form: str | None = None,
    threads: int | None = 1,
) -> LazyFits:
    """`kfgen.fit_many` on each chunk of z, lazily, given as for `filter_many`."""
    coordinates, module, *_ = checked(model, free, bounds, burn, form, threads)
    given = {"u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0}
    each, shared = sorted_arguments(
        module, z, given | {"params": params, "start": start}
    )
    options = coordinates.limits.names, bounds, burn, form, threads
    work = functools.partial(_fit_chunk, model, shared, options)
    # With no series, it makes the checks and shows what the results are like.
    empty = work(
        0, tuple(each), *(np.zeros((0, *a.shape[1:]), a.dtype) for a in each.values())
    )
    sizes = chunk_sizes(each, {}, MOST_SERIES)
    outcomes = by_chunk(work, "fit_many", each, sizes)
    fields: dict = {"params": {}, "stderr": {}}
    for key, like in empty.items():
        values = field_of(outcomes, key, like, sizes)
        if isinstance(key, str):
            fields[key] = values
        else:
            fields[key[0]][key[1]] = values
    return LazyFits(**fields)


def _fit_chunk(
    model: AnyModel,
    shared: Arguments,
    options: tuple,
    first: int,
    keys: tuple[Key, ...],
    *arrays: np.ndarray,
) -> Mapping[Key, np.ndarray]:
    call = keywords(shared, dict(zip(keys, arrays, strict=True)))
    fits, found = fit_each(model, call, *options), dict[Key, np.ndarray]()
    for field in (field.name for field in dataclasses.fields(fits)):
        if isinstance(values := getattr(fits, field), dict):
            found |= {(field, name): own for name, own in values.items()}
        else:
            found[field] = values
    return found
