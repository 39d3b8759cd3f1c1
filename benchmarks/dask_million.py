"""Filter a million series of 100 rows from disk to disk on two worker processes.

    python benchmarks/dask_million.py [--series N] [--folder DIR]

It needs 5 GB of disk, and exits 1 if a worker's peak memory reaches 2 GB. Unix only.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import cpuinfo
import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import kfgen
from kfgen.model.files import read_model

ROWS, CHUNK, LIMIT = 100, 10_000, 2e9
TRACKER = Path(__file__).parent.parent / "examples" / "tracker.py"


def peak_memory() -> int:
    """The most bytes that this process ever had resident, as the kernel counts them."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def write_readings(folder: Path, chunks: int) -> list[Path]:
    """Random walks in the plane, with one fix in twenty missing."""
    random, paths = np.random.default_rng(0), []
    for i in range(chunks):
        z = random.normal(size=(CHUNK, ROWS, 2)).cumsum(axis=1)
        z[random.random((CHUNK, ROWS)) < 0.05] = np.nan
        paths.append(folder / f"z{i}.npy")
        np.save(paths[-1], z)
    return paths


def filter_files(model: kfgen.Model, paths: list[Path]) -> float:
    """Save each chunk's means beside its readings; return the total log-likelihood."""
    load, save = dask.delayed(np.load), dask.delayed(np.save)
    z = da.concatenate(
        [da.from_delayed(load(p), (CHUNK, ROWS, 2), float) for p in paths]
    )
    estimate = kfgen.dask.filter_many(model, z)
    means = estimate.x.to_delayed(optimize_graph=False).ravel()
    saved = [
        save(p.with_suffix(".x.npy"), x) for p, x in zip(paths, means, strict=True)
    ]
    _, loglik, failed = dask.compute(
        saved, estimate.loglik.sum(), estimate.failed.sum()
    )
    assert failed == 0
    return loglik


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=1_000_000)
    parser.add_argument("--folder", type=Path, help="where to put the temporary files")
    options = parser.parse_args()
    model, chunks = read_model(TRACKER, None), max(options.series // CHUNK, 1)

    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=None,  # so that nothing is spilled to flatter the figure
            local_directory=folder,
            env={"KFGEN_CACHE_DIR": str(Path(folder, "cache"))},
        ) as cluster,
        Client(cluster) as client,
    ):
        paths = write_readings(Path(folder), chunks)
        began = time.perf_counter()
        loglik = filter_files(model, paths)
        seconds = time.perf_counter() - began
        peaks = list(client.run(peak_memory).values())
        expected = kfgen.load(model).filter_many(np.load(paths[-1]), keep=()).x
        np.testing.assert_allclose(
            np.load(paths[-1].with_suffix(".x.npy")), expected, rtol=0, atol=1e-9
        )

    print(cpuinfo.get_cpu_info().get("brand_raw"))
    print(f"{chunks * CHUNK:,} series of {ROWS} rows in {seconds:.1f} s")
    print(f"log-likelihood {loglik:.6e}")
    print("peak memory by worker:", ", ".join(f"{peak / 1e9:.2f} GB" for peak in peaks))
    sys.exit(max(peaks) >= LIMIT)


if __name__ == "__main__":
    main()
