"""Many series as lazy Dask arrays, in this process or on a cluster."""

try:
    from kfgen.dask._arrays import filter_many, smooth_many
    from kfgen.dask._fits import fit_many
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "dask":
        raise
    raise ImportError('kfgen.dask needs Dask: pip install "kfgen[dask]"') from None

__all__ = ["filter_many", "fit_many", "smooth_many"]
