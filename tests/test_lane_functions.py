"""The functions that SIMD lanes have of their own, against mpmath."""

import math

import mpmath
import numba
import numpy as np
import pytest

from kfgen.machines.llvm import elementary
from kfgen.machines.ops import span
from kfgen.runtime.host.jit import simd_width, traced

SPECIAL = [0.0, -0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 5e-324, 1e308, -745.0]


def in_lanes(name, dtype, *arguments):
    def body(*arrays):
        for i in span(0, len(arguments[0]), simd_width(dtype)):
            own = getattr(elementary, f"lane_{name}")
            arrays[0].store(i, own(*(array.load(i) for array in arrays[1:])))

    kernel, results = traced(body, dtype), np.empty_like(arguments[0])
    numba.njit(lambda arrays: kernel(arrays))((results, *arguments))
    return results


def samples(rng):
    """Of every size, and next to where a function has a zero or changes its branch."""
    near = np.concatenate(
        [
            rng.integers(1, 6e5, 100) * np.pi / 2,
            2.0 ** rng.integers(-3, 3, 100),
            [2**0.5] * 30,
        ]
    )
    near *= 1 + rng.normal(size=230) * 10.0 ** rng.uniform(-17, -2, 230)
    sizes = [10.0 ** rng.uniform(*ends, 400) for ends in ((-300, 300), (-3, 3))]
    values = np.concatenate([near, *sizes]) * rng.choice([-1, 1], 1030)
    return rng.permutation(np.append(values, SPECIAL))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "atan", "atan2"])
def test_within_three_ulps_everywhere(name, dtype):
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"), mpmath.workprec(1200):
        arguments = [samples(rng).astype(dtype) for _ in range(1 + (name == "atan2"))]
        exact = getattr(np, name.replace("atan", "arctan"))(*arguments)
        for i in np.flatnonzero(np.isfinite(exact) & (exact != 0)):
            if all(0 < abs(a[i]) < math.inf for a in arguments):
                exact[i] = float(
                    getattr(mpmath, name)(*(float(a[i]) for a in arguments))
                )
        found, is_finite = in_lanes(name, dtype, *arguments), np.isfinite(exact)
    np.testing.assert_array_equal(found[~is_finite], exact[~is_finite])
    np.testing.assert_array_max_ulp(found[is_finite], exact[is_finite], 3)
