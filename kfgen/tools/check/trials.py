"""Simulated runs of a model, put through its filter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfgen.model import AnyModel
from kfgen.tools.check.errors import error_sums
from kfgen.tools.loaded import default_start, run_many, simulate_many, uses_step
from kfgen.tools.points import normalised
from kfgen.tools.wording import listed

MOST_ROWS_SAMPLED = 50
READINGS_FOR_BLAME = 5_000
VALUES_IN_BATCH = 1 << 22


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The filter has `params`; the simulation has those, overridden by `truth`."""

    runs: int = 500
    rows: int = 100
    seed: int = 0
    params: Mapping[str, float] = field(default_factory=dict)
    truth: Mapping[str, float] = field(default_factory=dict)
    inputs: Mapping[str, float] = field(default_factory=dict)
    dt: float | None = None
    start: str | None = None


def partial_errors(model: AnyModel) -> list[int]:
    """Those that some modes lack, and which have no true value meanwhile."""
    return [
        row
        for row, name in enumerate(model._error_names)
        if any(name not in own._error_names for own in model._models)
    ]


class Trials:
    """Simulates and filters in batches, and keeps only each run's sums."""

    def __init__(self, model: AnyModel, module: Any, plan: Experiment) -> None:
        self.model, self.module, self.plan = model, module, plan
        self.rng = np.random.default_rng(plan.seed)
        self.is_sampled = not any(sensor.continuous for sensor in model.sensors)
        self.notes: list[str] = []
        self.options = {"u": self._inputs(), "dt": self._step(), "start": plan.start}
        self.true_params = {**plan.params, **plan.truth}
        self.true_P0 = self._finite_start()
        self.failures, self.failure = 0, ""
        self.sample = np.zeros((0, plan.rows, len(module.MEASUREMENTS)))

    def _inputs(self) -> np.ndarray | None:
        names, held = self.module.INPUTS, self.plan.inputs
        u = self.rng.uniform(0.5, 1.5, (self.plan.rows, len(names)))
        for name, value in held.items():
            u[:, names.index(name)] = value
        if drawn := [name for name in names if name not in held]:
            self.notes.append(
                f"Inputs were drawn between 0.5 and 1.5 in each row: {listed(drawn)}. "
                "--input NAME=VALUE holds one."
            )
        return normalised(self.model._input_space, u) if names else None

    def _step(self) -> float | None:
        if uses_step(self.module) and not (self.plan.dt or self.model.dt):
            raise ValueError(f"{self.model.name} has no default step; give --dt STEP")
        return self.plan.dt

    def _finite_start(self) -> np.ndarray | None:
        """A P0 to draw from in place of a diffuse one; None for the model's own."""
        _, P0 = default_start(self.module, self.true_params, self.plan.dt)
        if np.isfinite(P0).all():
            return None
        self.notes.append(
            "Diffuse states start with a true variance of 1, and count once the "
            "readings have determined them."
        )
        return np.where(np.isinf(P0), 1.0, P0)

    def sums(self) -> dict[str, np.ndarray]:
        plan, n = self.plan, len(self.module.STATES)
        size = max(VALUES_IN_BATCH // (plan.rows * (n**2 + self.sample.shape[2])), 1)
        with np.errstate(all="ignore"):
            batches = [
                self._batch(min(size, plan.runs - first))
                for first in range(0, plan.runs, size)
            ]
        return {key: np.concatenate([b[key] for b in batches]) for key in batches[0]}

    def _batch(self, runs: int) -> dict[str, np.ndarray]:
        plan, module = self.plan, self.module
        truth = {**self.options, "P0": self.true_P0, "params": self.true_params}
        x, z = simulate_many(module, plan.rows, runs, self.rng, truth)
        if not (np.isfinite(x).all() and np.isfinite(z).all()):
            raise ValueError(
                f"the simulation of {self.model.name} overflows or leaves a function's "
                "domain; try fewer --rows, other --input values or a smaller P0"
            )
        keep = ["P", "P_prior", *(["nis"] if self.is_sampled else [])]
        options = {**self.options, "z": z, "params": dict(plan.params), "keep": keep}
        found = module.Estimate(**run_many(module, "filter_many", options))
        self._note_failures(z[found.failed])
        good = np.flatnonzero(~found.failed)
        wanted = math.ceil(READINGS_FOR_BLAME / plan.rows) - len(self.sample)
        self.sample = np.concatenate([self.sample, z[good[:wanted]]])

        # Near rows say much the same, and each costs an eigendecomposition.
        stride = math.ceil(plan.rows / MOST_ROWS_SAMPLED)
        at = np.ix_(good, np.arange(plan.rows)[::-stride])
        priors = np.diagonal(found.P_prior, axis1=2, axis2=3)
        space = self.model._space
        P = found.P[at]
        for row in partial_errors(self.model):
            P[..., row, row] = np.inf
        sums = error_sums(x[at], found.x[at], P, priors[at], space)
        if self.is_sampled:
            # A reading that resolves a diffuse state has no NIS to speak of. A state
            # that is still diffuse after n rows is one that no sensor sees.
            diffuse = np.isinf(priors[good]).any(axis=2)
            late = np.arange(plan.rows) >= len(module.STATES)
            settled = ~diffuse | late
            sums["NIS"] = np.where(settled[..., None], found.nis[good], 0.0).sum(axis=1)
            sums["readings"] = settled.sum(axis=1)
        return sums

    def _note_failures(self, z: np.ndarray) -> None:
        self.failures += len(z)
        if len(z) and not self.failure:
            try:
                self.module.filter(z[0], params=dict(self.plan.params), **self.options)
            except (ArithmeticError, ValueError) as error:
                self.failure = f" In one, {error}."

    def likelihood(self, module: Any, scales: Mapping[str, float]) -> float:
        params = {**self.plan.params, **scales}
        options = {"z": self.sample, "params": params, "keep": "loglik", "threads": 1}
        found = run_many(module, "filter_many", {**self.options, **options})
        return float(found["loglik"].sum())
