"""Models with simulated readings, and kfgen's filters for them."""

import functools
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from benchmarks import models
from benchmarks.peers import turning
from kfgen import Model
from kfgen.building import import_text
from kfgen.compiler import compile_model
from kfgen.lower.program import Program

NAMES = (*models.LINEAR, "ctrv")
GAP_EVERY = 20
MOST_STATES_FOR_ALL_ROWS = 50


class Skipped(Exception):
    """This cannot be run here. The message says why."""


@dataclass(frozen=True, eq=False)
class Problem:
    """`x0` and `P0` hold before row 0. A missing row of `z` is all NaN."""

    matrices: models.Matrices | None
    x0: np.ndarray
    P0: np.ndarray
    z: np.ndarray

    def linear(self) -> tuple[np.ndarray, ...]:
        """F, H, Q and R."""
        if self.matrices is None:
            raise Skipped("it has no extended filter")
        return tuple(self.matrices[name] for name in "FHQR")

    def first_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The start for peers that update before they predict."""
        F, _, Q, _ = self.linear()
        return F @ self.x0, F @ self.P0 @ F.T + Q

    def readings(self, rows: int) -> list[np.ndarray | None]:
        """The first rows one by one, with None for a gap."""
        return [None if np.isnan(row[0]) else row for row in self.z[:rows]]


@dataclass(frozen=True)
class Built:
    module: ModuleType
    program: Program

    @property
    def lowering(self) -> str:
        return "unrolled" if self.program.filter.routines else "looped"


def build(model: Model, lowering: str | None = None) -> Built:
    compiled = compile_model(model, lowering=lowering)
    return Built(import_text(compiled.text, model.name), compiled.program)


@functools.cache
def built(name: str) -> Built:
    return build(models.model(name))


def _linear_readings(matrices: models.Matrices, series: int, rows: int) -> np.ndarray:
    F, H, Q, R = (matrices[name] for name in "FHQR")
    rng = np.random.default_rng(0)
    states = rng.multivariate_normal(np.zeros(len(F)), Q, (rows, series))
    for k in range(1, rows):
        states[k] += states[k - 1] @ F.T
    z = states @ H.T + rng.multivariate_normal(np.zeros(len(R)), R, (rows, series))
    return np.ascontiguousarray(z.swapaxes(0, 1))


def _turning_readings(x: np.ndarray, rows: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    noise = np.concatenate([np.diag(turning.LIDAR_R), np.diag(turning.RADAR_R)])
    z = rng.normal(size=(rows, len(noise))) * np.sqrt(noise)
    for row in z:
        x, _, root = turning.move(x)
        x += root @ rng.normal(size=2)
        row += np.concatenate([x[:2], turning.radar(x)[0]])
    return z


def _with_gaps(z: np.ndarray, gaps: bool) -> np.ndarray:
    if gaps:  # so that nobody coasts on a converged gain
        z[GAP_EVERY - 1 :: GAP_EVERY] = np.nan
    return z


def linear_problem(matrices: models.Matrices, rows: int, gaps: bool = True) -> Problem:
    states, z = len(matrices["F"]), _linear_readings(matrices, 1, rows)[0]
    return Problem(matrices, np.zeros(states), np.eye(states), _with_gaps(z, gaps))


@functools.cache
def one_series(name: str, rows: int, gaps: bool = True) -> Problem:
    if name in models.LINEAR:
        matrices = models.LINEAR[name]
        fewer = 10 if len(matrices["F"]) > MOST_STATES_FOR_ALL_ROWS else 1
        return linear_problem(matrices, rows // fewer, gaps)
    model = models.model(name)
    x0, P0 = np.array(model.x0, float).ravel(), np.array(model.P0, float)
    return Problem(None, x0, P0, _with_gaps(_turning_readings(x0, rows), gaps))


@functools.cache
def many_series(name: str, series: int, rows: int) -> Problem:
    """Each series has its own gaps, so that none can share a covariance."""
    matrices = models.LINEAR[name]
    states, z = len(matrices["F"]), _linear_readings(matrices, series, rows)
    z[np.random.default_rng(1).random((series, rows)) < 1 / GAP_EVERY] = np.nan
    return Problem(matrices, np.zeros(states), np.eye(states), z)
