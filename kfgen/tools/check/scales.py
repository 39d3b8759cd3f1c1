"""Which noise is to blame: the one whose scaling raises the likelihood most.

A wrong R inflates the other sensors' NIS too, and so does a wrong Q, so the size of
the NIS alone cannot tell them apart.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import optimize, stats

from kfgen.model import AnyModel, Model, Sensor
from kfgen.model.extras import InputNoise
from kfgen.tools.check.statistics import FALSE_ALARM_RATE, Finding
from kfgen.tools.loaded import loaded

PROCESS = "Q"
MOST_SUSPECTS = 6
MOST_CULPRITS = 3
WIDEST = 1e6
LEAST_TOLD = 1.05

Likelihood = Callable[[Any, Mapping[str, float]], float]
"""Of the readings, under a module with these further params."""


def noise_of(sensor: str) -> str:
    return f"R of sensor {sensor!r}"


def _of_input(noise: InputNoise) -> str:
    return f"input_noise of {noise.label!r}"


class Rescaled:
    """The model with a param that scales each suspect noise, and with no gates.

    Likelihoods over different sets of accepted readings could not be compared.
    """

    def __init__(
        self, model: AnyModel, form: str | None, findings: Sequence[Finding]
    ) -> None:
        by_sensor = [f for f in findings if f.name == "NIS" and f.value > 0]
        by_sensor.sort(key=lambda f: (not f.flagged, -abs(np.log(f.value))))
        noises = [noise_of(f.subject) for f in by_sensor[:MOST_SUSPECTS]]
        noises += [PROCESS] * any(own.Q.todok() for own in model._models)
        of_inputs = (_of_input(n) for own in model._models for n in own._input_noise)
        noises += list(dict.fromkeys(of_inputs))[:MOST_SUSPECTS]
        taken = [s.name for s in (*model.states, *model.inputs, *model.params)]
        stem = "scale".ljust(max(map(len, taken)), "_")  # with a digit, longer than any
        self.roots = {noise: sp.Symbol(f"{stem}{i}") for i, noise in enumerate(noises)}
        self.module = loaded(model._with_each(self._variant), form=form)

    def _variant(self, model: Model) -> Model:
        process = self.roots.get(PROCESS, 1)

        def scaled(sensor: Sensor) -> Sensor:
            root = self.roots.get(noise_of(sensor.name), 1)
            S = None if sensor.S is None else sensor.S * root * process
            return sensor._replace(R=sensor.R * root**2, S=S, gate=None, patience=None)

        def louder(noise: InputNoise) -> InputNoise:
            return noise._replace(V=noise.V * self.roots.get(_of_input(noise), 1) ** 2)

        return model._replace(
            Q=model.Q * process**2,
            sensors=tuple(map(scaled, model.sensors)),
            _input_noise=tuple(map(louder, model._input_noise)),
            _params={**model.params, **dict.fromkeys(self.roots.values(), 1.0)},
        )

    def params(self, scales: Mapping[str, float]) -> dict[str, float]:
        return {self.roots[noise].name: scale**0.5 for noise, scale in scales.items()}

    def best_scales(self, likelihood: Likelihood) -> dict[str, float]:
        """Adds one noise at a time, while the likelihood ratio is significant."""
        bounds = (-np.log(WIDEST), np.log(WIDEST))

        def deviance(logs: Sequence[float], noises: Sequence[str]) -> float:
            scales = dict(zip(noises, np.exp(np.atleast_1d(logs)), strict=True))
            try:
                value = -2 * likelihood(self.module, self.params(scales))
            except ArithmeticError:
                value = np.inf
            return value if np.isfinite(value) else 1e100

        def fitted(
            known: Mapping[str, float], new: str
        ) -> tuple[float, dict[str, float]]:
            noises, held = [*known, new], list(known.values())
            found = optimize.minimize_scalar(
                lambda log: deviance([*held, log], noises),
                bounds=bounds,
                options={"xatol": 0.01},
            )
            if known:
                start = np.array([*held, found.x])
                simplex = np.vstack([start, start - 0.3 * np.diag(np.sign(start))])
                found = optimize.minimize(
                    deviance,
                    start,
                    args=(noises,),
                    method="Nelder-Mead",
                    bounds=[bounds] * len(noises),
                    options={"xatol": 0.02, "fatol": 0.1, "initial_simplex": simplex},
                )
            return found.fun, dict(zip(noises, np.atleast_1d(found.x), strict=True))

        least, logs = deviance([], []), dict[str, float]()
        for _ in range(min(MOST_CULPRITS, len(self.roots))):
            trials = [fitted(logs, noise) for noise in self.roots if noise not in logs]
            value, better = min(trials, key=lambda trial: trial[0])
            if least - value < stats.chi2.isf(FALSE_ALARM_RATE / len(self.roots), 1):
                break
            least, logs = value, better
        told = {n: log for n, log in logs.items() if abs(log) > np.log(LEAST_TOLD)}
        return {noise: float(np.exp(log)) for noise, log in told.items()}


def blame(scales: Mapping[str, float]) -> list[str]:
    sentences = []
    for noise, scale in scales.items():
        name = "The process noise Q" if noise == PROCESS else f"The {noise}"
        fault, cure = ("small", "larger") if scale > 1 else ("large", "smaller")
        factor = max(scale, 1 / scale)
        times = f"{factor:.1f}" if factor < 9.95 else f"{float(f'{factor:.2g}'):,.0f}"
        amount = f"about {times} times" if factor < WIDEST / 10 else "far"
        sentences.append(
            f"{name} looks too {fault}: the readings fit best with it {amount} {cure}."
        )
    return sentences
