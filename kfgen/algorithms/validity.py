"""Algorithms: whether a matrix is a covariance, whatever the scale of its rows."""

from collections.abc import Iterator

import numpy as np

from kfgen.machines.contract import machine
from kfgen.machines.functions import is_finite
from kfgen.machines.ops import span, variable
from kfgen.machines.protocols import Array, Condition

# As a share of the standard deviations: wide enough for a float32 matrix.
COVARIANCE_SLACK = 2e-6
CHANCE_SLACK = 1e-6  # of a sum of probabilities


def covariance_fault(matrices: np.ndarray, *, allow_inf: bool = False) -> str | None:
    """What keeps a matrix, or any in a stack, from being a covariance, if anything."""
    diagonal = np.eye(matrices.shape[-1], dtype=bool)
    if allow_inf:
        matrices = np.where(diagonal & (matrices == np.inf), 0.0, matrices)
    if not np.isfinite(matrices).all():
        hint = "; inf may stand only on the diagonal" if allow_inf else ""
        return f"holds a value that is not finite{hint}"
    variances = matrices[..., diagonal]
    if (variances < 0).any():
        return f"has the negative variance {variances.min():g}; it must be 0 or more"
    if np.count_nonzero(matrices) == np.count_nonzero(variances):
        return None
    deviations = np.sqrt(variances, dtype=np.float64)
    scale = deviations[..., :, None] * deviations[..., None, :]
    skew = np.abs(matrices - np.swapaxes(matrices, -1, -2)) > COVARIANCE_SLACK * scale
    if skew.any():
        i, j = np.argwhere(skew)[0][-2:]
        return f"is not symmetric: entries [{i}, {j}] and [{j}, {i}] must be equal"
    # Rounding leaves specks beside a variance that an exact reading took to zero.
    largest = deviations.max(axis=-1, keepdims=True)[..., None]
    specks = np.abs(matrices) <= 1e-14 * largest**2
    correlations = matrices / np.where(scale > 0, scale, np.inf)
    lowest = np.linalg.eigvalsh(correlations).min()
    if lowest < -COVARIANCE_SLACK * len(diagonal) or ((scale == 0) & ~specks).any():
        return (
            "is not positive semidefinite; "
            "its covariances are too large for its variances"
        )
    return None


def covariance_flaws(P: Array) -> Iterator[Condition]:
    """The same test on a machine: conditions, of which none holds for a covariance.

    With its diagonal raised by the slack, P must have an LDL' with no negative pivot.
    """
    size, tiny = len(P), machine().tiny
    rest = machine().empty(size, size)
    for i in span(size):
        for j in span(i + 1):
            skew, left = P[i, j] - P[j, i], variable(P[j, i])
            spread = skew / (P[i, i] + tiny) * (skew / (P[j, j] + tiny))
            yield ~(is_finite(skew) & (spread <= COVARIANCE_SLACK**2))
            for k in span(j):
                left.value = left.value - rest[i, k] / rest[k, k] * rest[j, k]
            rest[i, j] = left.value
        rest[i, i] = rest[i, i] + (P[i, i] * (COVARIANCE_SLACK * size) + tiny)
        yield ~(rest[i, i] > 0.0)


def is_stationary(
    value: object, name: str, error: type[Exception] = ValueError
) -> bool:
    if isinstance(value, str) and value != "stationary":
        kind = "a covariance" if name == "P0" else "a mean"
        raise error(f"{name} must be {kind} or 'stationary', not {value!r}")
    return isinstance(value, str)


def driven_message(where: str, state: str, driver: str) -> str:
    return (
        f"{where} of {state!r} cannot be stationary unless that of {driver!r} is, as "
        f"{driver!r} drives it; make the state its deviation from what drives it"
    )
