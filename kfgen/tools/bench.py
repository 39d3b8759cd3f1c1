"""Checking a generated filter against plain numpy, and then timing both."""

import functools
import importlib.util
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from kfgen.building import build, load
from kfgen.model import IMM, AnyModel
from kfgen.tools.loaded import Loaded, default_start, starts_of_modes, uses_step
from kfgen.tools.native import NativeFilter
from kfgen.tools.points import errors_between, normalised
from kfgen.tools.reference_methods import NumpyIMM, numpy_filter
from kfgen.tools.timing import Ratio, cpu_name, take_turns

TOLERANCES = {"float64": 1e-6, "float32": 1e-2}
CHECKED_ROWS = 200  # further on, a nonlinear filter may blow rounding up without fault
FARTHEST = 1e9  # standard deviations; a state beyond that has outrun its precision


class DisagreementError(ArithmeticError):
    """The two filters gave different answers."""


@dataclass(frozen=True)
class Benchmark:
    model: str
    form: str
    dtype: str
    cpu: str
    rows: int
    largest_difference: float
    """In a mean or a covariance, relative to the standard deviations."""
    kfgen_ns_per_step: float
    numpy_ns_per_step: float
    speedup: float
    speedup_range: tuple[float, float]
    build_seconds: float
    compile_seconds: float
    target: str = "numba"
    python_ns_per_step: float | None = None
    """Of the numba target, where another is timed."""


def _imported(path: Path) -> Loaded:
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec and spec.loader  # it has just been built
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return cast("Loaded", module)


def _start(module: Any) -> tuple[np.ndarray, np.ndarray]:
    """The model's own start, with a variance of 1 for a diffuse state."""
    x, P = default_start(module)
    return x, np.where(np.isinf(P), 1.0, P)


def _readings(
    module: Any, rows: int, options: dict[str, Any], u: np.ndarray
) -> np.ndarray:
    """Simulated, and cut short where an unstable model runs away."""
    while True:
        try:
            run = module.simulate(
                rows, seed=0, u=u[:rows] if u.size else None, **options
            )
            sizes = np.abs(run.z)
            if sizes.max() < FARTHEST * (1 + sizes[:3].max()) or rows < 20:
                break
        except module.FilterError:
            if rows < 20:
                raise
        rows //= 2
    run.z[19::20] = np.nan  # so that neither coasts on a converged gain
    return run.z.astype(np.float64)


def _difference(
    ours: Any, x: np.ndarray, P: np.ndarray, loglik: float, model: AnyModel
) -> float:
    deviations = np.sqrt(np.abs(np.diagonal(P, axis1=1, axis2=2)))
    deviations = (
        deviations + 1e-3 * deviations.max(axis=0) + 1e-4 * deviations.max() + 1e-150
    )
    apart = errors_between(model._space, ours.x.astype(float), x)
    x = np.delete(x, model._rotations, axis=1)
    differences = [
        np.abs(apart / (deviations + 1e-3 * np.abs(x))).max(),
        np.abs((ours.P - P) / deviations[:, None] / deviations[:, :, None]).max(),
    ]
    if ours.loglik is not None:
        differences.append(abs(ours.loglik - loglik) / (abs(loglik) + len(x)))
    return float(np.max(differences))


def benchmark(
    model: AnyModel,
    form: str | None,
    dtype: str,
    rows: int,
    say: Callable[[str], object],
    target: str = "numba",
) -> Benchmark:
    """`say` is told what is being done. Another target is checked against numba's."""
    is_other = target != "numba"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # no cache
        say("building")
        began = time.perf_counter()
        path = build(model, folder, form=form, dtype=dtype, target=target)
        build_seconds = time.perf_counter() - began
        module = (
            cast("Loaded", load(model, form=form, dtype=dtype))
            if is_other
            else _imported(path)
        )
        x0, P0 = _start(module)
        steps = {"dt": model.dt or 0.1} if uses_step(module) else {}
        options: dict[str, Any] = {"x0": x0, "P0": P0, **steps}
        if any(sensor.continuous for sensor in model.sensors):
            rows = min(rows, CHECKED_ROWS)  # numpy solves an ODE for each
        u = np.random.default_rng(0).uniform(0.5, 1.5, (rows, len(model.inputs)))
        u = normalised(model._input_space, u)

        def run(filters: Any, given: dict[str, Any], z: np.ndarray) -> Any:
            return filters.filter(z, u=u[: len(z)] if u.size else None, **given)

        say("compiling")
        began = time.perf_counter()
        ours = python = functools.partial(run, module, options)
        if target == "c":  # which starts as the model does
            ours = functools.partial(
                run, NativeFilter(model, path, module.MODEL.dtype), steps
            )
        elif is_other:
            ours = functools.partial(run, _imported(path), options)
        ours(np.full((1, len(module.MEASUREMENTS)), np.nan))
        compile_seconds = time.perf_counter() - began
        say("simulating")
        z = _readings(module, rows, options, u)
    reference = "the Python filter" if is_other else "the numpy filter"
    say(f"checking against {reference}")
    step = options.get("dt", model.dt or 1.0)
    plain = (
        NumpyIMM(model, step, starts_of_modes(module))
        if isinstance(model, IMM)
        else numpy_filter(model, step)
    )
    head = z[:CHECKED_ROWS]
    if is_other:
        found = python(head)
        x, P, loglik = found.x, found.P, found.loglik
    else:
        x, P, loglik = plain.filter(head, u, x0, P0)
    difference = _difference(ours(head), x, P, loglik, model)
    if not difference <= TOLERANCES[module.MODEL.dtype]:
        remedies = "a smaller P0, or --form sqrt"
        if module.MODEL.dtype == "float32":
            remedies = f"float64, states that count from a nearby origin, {remedies}"
        raise DisagreementError(
            f"{model.name} and {reference} differ by {difference:.1e} standard "
            "deviations, so neither was timed. One of them loses precision on this "
            f"model; try {remedies}"
        )
    say("timing")
    calls = {"kfgen": lambda: ours(z), "numpy": lambda: plain.filter(z, u, x0, P0)}
    seconds = take_turns(calls | ({"python": lambda: python(z)} if is_other else {}), 5)
    ratio = Ratio.between(seconds["numpy"], seconds["kfgen"])
    ns = {name: statistics.median(s) / len(z) * 1e9 for name, s in seconds.items()}
    return Benchmark(
        model=model.name,
        form=module.MODEL.form,
        dtype=module.MODEL.dtype,
        cpu=cpu_name(),
        rows=len(z),
        largest_difference=difference,
        kfgen_ns_per_step=ns["kfgen"],
        numpy_ns_per_step=ns["numpy"],
        speedup=ratio.median,
        speedup_range=(ratio.least, ratio.most),
        build_seconds=build_seconds,
        compile_seconds=compile_seconds,
        target=target,
        python_ns_per_step=ns.get("python"),
    )
