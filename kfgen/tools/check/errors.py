"""A filter's errors against the truth, summed over the rows of each run."""

import numpy as np

from kfgen.algorithms.spaces import Space
from kfgen.tools.points import errors_between

# Below these a variance is a rounded zero: a share of the prior variance, of the
# state's square, and of the correlation matrix's unit diagonal.
_OF_PRIOR, _OF_SQUARE, _OF_CORRELATION = 1e-13, 1e-26, 1e-9
_TINY = 1e-100


def error_sums(
    truth: np.ndarray,
    x: np.ndarray,
    P: np.ndarray,
    prior_variances: np.ndarray,
    space: Space,
) -> dict[str, np.ndarray]:
    """The arrays are (N, T, ...). What is known exactly or not at all is left out."""
    error = -errors_between(space, truth, x)
    truth = np.delete(truth, space.rotations, axis=-1)
    variances = np.diagonal(P, axis1=-2, axis2=-1)
    priors = np.where(np.isfinite(prior_variances), prior_variances, 0.0)
    floor = _OF_PRIOR * priors + _OF_SQUARE * truth**2 + _TINY
    # A filter that is certain and wrong still counts.
    counted = np.isfinite(variances) & ((variances > floor) | (error**2 > 1e4 * floor))
    deviations = np.sqrt(np.where(counted, np.maximum(variances, floor), 1.0))
    scores = np.where(counted, error / deviations, 0.0)

    both = counted[..., :, None] & counted[..., None, :]
    correlations = (
        np.where(both, P, 0.0) / deviations[..., None] / deviations[..., None, :]
    )
    diagonal = np.arange(space.errors)
    correlations[..., diagonal, diagonal] = counted
    spreads, axes = np.linalg.eigh(correlations)
    along = np.einsum("...i,...ij->...j", scores, axes)
    uncertain = (spreads > _OF_CORRELATION) | (along**2 > 1e4 * _OF_CORRELATION)
    terms = np.where(uncertain, along**2 / np.maximum(spreads, _OF_CORRELATION), 0.0)
    return {
        "rows": counted.sum(axis=1),
        "squares": (np.where(counted, error, 0.0) ** 2).sum(axis=1),
        "bias": scores.sum(axis=1),
        "covered": (counted & (np.abs(scores) <= 1)).sum(axis=1),
        "NEES": terms.sum(axis=(1, 2)),
        "rank": uncertain.sum(axis=(1, 2)),
    }
