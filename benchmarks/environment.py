"""The hardware and the versions that a run used."""

import contextlib
import importlib.metadata
import os
import platform
import re
from typing import Any

from threadpoolctl import threadpool_info

from benchmarks import native
from benchmarks.problems import Skipped
from benchmarks.sections.speed import host_has
from kfgen.tools.timing import cpu_name

PACKAGES = ("kfgen", "numpy", "scipy", "numba", "filterpy", "pykalman", "simdkalman")
PACKAGES += ("statsmodels", "dynamax", "jax", "fast-kalman")
SIMD = {"avx512f": "AVX-512", "avx2": "AVX2", "sse2": "SSE2", "neon": "NEON"}


def _versions() -> dict[str, str]:
    versions = {"Python": platform.python_version()}
    for package in PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    with contextlib.suppress(Skipped):
        versions["g++"] = native.compiler_says("-dumpfullversion").strip()
        macros = (native.eigen_folder() / "Eigen/src/Core/util/Macros.h").read_text()
        parts = re.findall(r"define EIGEN_(?:WORLD|MAJOR|MINOR)_VERSION (\d+)", macros)
        versions["Eigen"] = ".".join(parts) or "unknown"
    return versions


def describe() -> dict[str, Any]:
    kernels = {
        f"{pool['internal_api']} {pool.get('architecture', '')}".strip()
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    return {
        "cpu": cpu_name(),
        "cores": os.cpu_count(),
        "simd": next((name for key, name in SIMD.items() if host_has(key)), "no SIMD"),
        "system": f"{platform.system()} {platform.machine()}",
        "blas": ", ".join(sorted(kernels)) or "unknown",
        "versions": _versions(),
    }
