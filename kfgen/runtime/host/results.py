"""Host: what the functions return."""

from typing import Any, NamedTuple, cast

import numpy as np

from kfgen.algorithms.attitudes import WithRotations
from kfgen.runtime.spec import Spec

RESULTS = (
    *("x", "P", "x_prior", "P_prior", "innovation", "innovation_cov"),
    *("gain", "predictor_gain", "nis", "rejected", "loglik", "step_loglik"),
)
SMOOTHED_RESULTS = ("P_lag", "process_noise", "measurement_noise")
NOT_KEPT: Any = None  # so that a type checker lets any result be used as an array


class BaseEstimate:
    """Estimates by row, after a leading axis for many series. What is not kept is None.

    Attributes:
        x, P: The mean (T, n) and covariance (T, n, n).
        x_prior, P_prior: The same before the row's readings.
        innovation, innovation_cov: z - h(x_prior) (T, m) and its covariance (T, m, m).
        gain, predictor_gain: (T, n, m), with zeros for the components not used.
        nis, rejected: (T, sensors): squared Mahalanobis distances, and gates' verdicts.
        loglik, step_loglik: The log-likelihood, and each row's part (T,).
        failed, probabilities: (N,) for many series, and (T, modes) for an IMM.
        P_lag: From `smooth`, the covariance (T, n, n) of x[k] with x[k - 1].
        process_noise, measurement_noise: From `smooth`, (T, noises) and (T, m).
    """

    x = P = x_prior = P_prior = innovation = innovation_cov = NOT_KEPT
    gain = predictor_gain = nis = rejected = loglik = step_loglik = NOT_KEPT
    failed = probabilities = _index = NOT_KEPT
    P_lag = process_noise = measurement_noise = NOT_KEPT
    _spec: Spec

    def __init__(self, **results: object) -> None:
        vars(self).update(results)

    def __repr__(self) -> str:
        parts = [
            f"{name}={value.shape if isinstance(value, np.ndarray) else value}"
            for name, value in vars(self).items()
            if name != "_index"
        ]
        return f"Estimate({', '.join(parts)})"

    def to_pandas(self) -> Any:
        """A table of each state, `<state>_sd`, and the other vectors that were kept."""
        try:
            pandas = __import__("pandas")
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas") from None
        spec = self._spec
        errors = spec.space.error_names(spec.states)
        readings = spec.reading_space.error_names(spec.measurements)
        noises = [f"w{i + 1}" for i in range(spec.noises)]
        variances = None if self.P is None else np.diagonal(self.P, 0, -2, -1)
        step_loglik = None if self.step_loglik is None else self.step_loglik[..., None]
        parts: list = [
            (self.x, spec.states, ""),
            (None if variances is None else np.sqrt(variances), errors, "_sd"),
            (self.x_prior, spec.states, "_prior"),
            (self.innovation, readings, "_innovation"),
            (self.measurement_noise, readings, "_noise"),
            (self.process_noise, noises or errors, "_process_noise"),
            (self.nis, spec.sensors, "_nis"),
            (self.rejected, spec.sensors, "_rejected"),
            (step_loglik, ["step_loglik"], ""),
        ]
        if spec.modes:
            parts.insert(2, (self.probabilities, spec.modes.names, "_probability"))
        if spec.rotations:
            angles = cast("WithRotations", spec.space).as_angles(
                spec.states, self.x, self.P
            )
            parts[2:2] = [(a[..., None], [n], "") for n, a in angles.items()]
        columns = [
            pandas.Series(values[..., i].reshape(-1), name=name + suffix)
            for values, names, suffix in parts
            if values is not None
            for i, name in enumerate(names)
        ]
        table = pandas.concat(columns, axis=1)
        if self.x.ndim == 3:
            levels = [range(size) for size in self.x.shape[:2]]
            table.index = pandas.MultiIndex.from_product(
                levels, names=["series", "row"]
            )
        elif self._index is not None:
            table.index = pandas.Index(self._index)
        return table


class Forecast(NamedTuple):
    """The state and the readings that are expected at each step, with covariances."""

    x: np.ndarray
    P: np.ndarray
    z: np.ndarray
    z_cov: np.ndarray


class Gains(NamedTuple):
    """The covariances and gains of each row, which do not depend on the data."""

    P_prior: np.ndarray
    P: np.ndarray
    gain: np.ndarray
    predictor_gain: np.ndarray


class Simulation(NamedTuple):
    """True states, and their readings."""

    x: np.ndarray
    z: np.ndarray
