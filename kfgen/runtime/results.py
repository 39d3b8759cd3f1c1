"""What the functions return."""

from typing import Any, NamedTuple

import numpy as np

from kfgen.runtime.slots import MODEL

RESULTS = (
    *("x", "P", "x_prior", "P_prior", "innovation", "innovation_cov"),
    *("gain", "predictor_gain", "nis", "rejected", "loglik", "step_loglik"),
)


class Estimate:
    """Estimates by row, after a leading axis for many series. What is not kept is None.

    Attributes:
        x, P: The mean (T, n) and covariance (T, n, n).
        x_prior, P_prior: The same before the row's readings.
        innovation, innovation_cov: z - h(x_prior) (T, m) and its covariance (T, m, m).
        gain, predictor_gain: (T, n, m), with zeros for the components not used.
        nis, rejected: (T, sensors): squared Mahalanobis distances, and gates' verdicts.
        loglik, step_loglik: The log-likelihood, and each row's part (T,).
        failed: (N,), for many series.
    """

    x: Any = None
    P: Any = None
    x_prior: Any = None
    P_prior: Any = None
    innovation: Any = None
    innovation_cov: Any = None
    gain: Any = None
    predictor_gain: Any = None
    nis: Any = None
    rejected: Any = None
    loglik: Any = None
    step_loglik: Any = None
    failed: Any = None
    _index: Any = None

    def __init__(self, **results: Any) -> None:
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
        variances = None if self.P is None else np.diagonal(self.P, 0, -2, -1)
        step_loglik = None if self.step_loglik is None else self.step_loglik[..., None]
        parts = [
            (self.x, MODEL.states, ""),
            (None if variances is None else np.sqrt(variances), MODEL.states, "_sd"),
            (self.x_prior, MODEL.states, "_prior"),
            (self.innovation, MODEL.measurements, "_innovation"),
            (self.nis, MODEL.sensors, "_nis"),
            (self.rejected, MODEL.sensors, "_rejected"),
            (step_loglik, ["step_loglik"], ""),
        ]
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
