"""`python -m benchmarks`."""

import os

from benchmarks.settings import BUILD

if __name__ == "__main__":
    # The libraries read these as they load, and child processes inherit them.
    os.environ.update(
        OPENBLAS_NUM_THREADS="1",
        OMP_NUM_THREADS="1",
        JAX_PLATFORMS="cpu",
        PJRT_NPROC="1",
        XLA_FLAGS="--xla_cpu_multi_thread_eigen=false",
        KFGEN_CACHE_DIR=str(BUILD / "modules"),
    )
    from benchmarks.cli import main

    main()
