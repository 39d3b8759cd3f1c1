"""Riccati: the stabilising solution of the algebraic Riccati equations."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfgen.runtime.errors import NoSteadyStateError
from kfgen.runtime.riccati.residual import accurate_update, riccati_residual
from kfgen.runtime.riccati.structure import (
    STRUCTURE_TOLERANCE,
    coupling_rate,
    spread_sizes,
    undriven_states,
    unobservable_states,
)

_STEADY_EPS = 2.0**-52
_STEADY_NEWTON_STEPS = 100


class SteadyState(NamedTuple):
    """The limit of the filter. `poles` are the eigenvalues of F - predictor_gain H."""

    P_prior: np.ndarray
    P: np.ndarray
    gain: np.ndarray
    predictor_gain: np.ndarray
    poles: np.ndarray


def solve_steady_state(
    F: np.ndarray,
    H: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    S: np.ndarray,
    *,
    continuous: bool,
    states: Sequence[str],
) -> SteadyState:
    """The steady state, where Q is G Q G', S is G S, and the noise is a covariance."""
    try:
        __import__("scipy.linalg")
    except ImportError:
        raise ImportError("a steady state needs scipy: pip install scipy") from None
    n, noise = len(F), np.block([[Q, S], [S.T, R]])
    if not all(np.isfinite(matrix).all() for matrix in (F, H, noise)):
        raise NoSteadyStateError(
            "no steady state: F, H, Q, R or S is not finite; check the params and dt"
        )
    if continuous and _is_singular_covariance(R):
        raise NoSteadyStateError(
            "no steady state: R is singular, so the gain of a continuous sensor is "
            "infinite; give every component some noise of its own"
        )
    _require_sound_modes(F, H, noise, continuous, states, STRUCTURE_TOLERANCE)

    x, z = _steady_units(F, H, Q, R, continuous)
    units = np.concatenate([x, z])
    F, H, noise = F * x / x[:, None], H * x / z[:, None], noise / np.outer(units, units)
    R = noise[n:, n:]
    # Newton's method converges from any stabilising gain. Where scipy finds none for
    # the model, it does for the same model with more noise.
    for added in (0.0, 1.0):
        with (
            contextlib.suppress(np.linalg.LinAlgError, ValueError),
            np.errstate(all="ignore"),
        ):
            start = noise + added * np.eye(len(noise))
            P = _scipy_riccati(F, H, start, continuous)
            _, K = riccati_residual(F, H, start, P, continuous)
            P_prior, K, poles = _newton_riccati(F, H, noise, P, K, continuous)
            P, gain = P_prior, K
            if not continuous:
                if _is_singular_covariance(H @ P @ H.T + R):
                    break
                P, gain = accurate_update(H, R, P_prior)
            P_prior, P = (_without_negatives(C) * np.outer(x, x) for C in (P_prior, P))
            gain, K = gain * x[:, None] / z, K * x[:, None] / z
            return SteadyState(P_prior, P, gain, K, poles)

    _require_sound_modes(F, H, noise, continuous, states, tolerance=1e-7)
    raise NoSteadyStateError(
        "no steady state: no gain makes the filter both optimal and stable to working "
        "precision. Either some combination of readings has next to no noise, or a "
        "state that does not decay has next to none; add noise to R or Q"
    )


def _in_own_units(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations and standard deviations, with 1 for a deviation of 0."""
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    deviations[deviations == 0] = 1.0
    return covariance / np.outer(deviations, deviations), deviations


def _is_singular_covariance(covariance: np.ndarray) -> bool:
    return bool(np.linalg.matrix_rank(_in_own_units(covariance)[0]) < len(covariance))


def _without_negatives(P: np.ndarray) -> np.ndarray:
    """A variance that is truly 0 may round to either side."""
    uncertain = P.diagonal() > 0
    return np.where(np.outer(uncertain, uncertain), P, 0.0)


def _require_sound_modes(
    F: np.ndarray,
    H: np.ndarray,
    noise: np.ndarray,
    continuous: bool,
    states: Sequence[str],
    tolerance: float,
) -> None:
    """Refuses a lasting mode that is not seen, and a neutral one that is not driven."""
    n = len(F)
    slack = tolerance * (np.abs(np.linalg.eigvals(F)).max() if continuous else 1.0)

    def growth(mode: complex) -> float:
        return mode.real if continuous else abs(mode) - 1

    # The part of the process noise that the readings reveal drives nothing.
    Q, S, (R, z) = noise[:n, :n], noise[:n, n:], _in_own_units(noise[n:, n:])
    revealed = S / z @ np.linalg.pinv(R, hermitian=True) / z
    fresh = Q - revealed @ S.T
    fresh[np.abs(fresh) <= tolerance * np.abs(Q)] = 0.0

    faults = []
    if names := unobservable_states(
        F, H, states, lambda mode: growth(mode) >= -slack, tolerance
    ):
        faults.append(
            f"unobservable and not decaying: {', '.join(names)} (add a sensor that "
            "sees each, make it decay, or drop it)"
        )
    if names := undriven_states(
        F - revealed @ H, fresh, states, lambda m: abs(growth(m)) <= slack, tolerance
    ):
        faults.append(
            f"undriven, so that the gain never settles above zero: {', '.join(names)} "
            "(give each some process noise of its own in Q, or make it a param)"
        )
    if faults:
        raise NoSteadyStateError(f"no steady state; {'; '.join(faults)}")


def _steady_units(
    F: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray, continuous: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Units for states and readings that balance noise against information."""
    z = np.sqrt(np.abs(R.diagonal()))
    rate = max(1.0, coupling_rate(F))
    if continuous:
        rate = coupling_rate(np.block([[F, Q], [(H.T / z**2) @ H, F.T]]))
    driven = spread_sizes(F, np.sqrt(np.abs(Q.diagonal())), rate)
    if not continuous:
        z = np.hypot(z, np.abs(H) @ driven)
        z[z == 0] = 1.0
    seen = spread_sizes(F.T, np.abs(H.T / z).max(axis=1), rate)
    x = np.divide(1.0, seen, out=driven.copy(), where=seen > 0)
    x = np.where(driven > 0, np.sqrt(x) * np.sqrt(driven), x)
    x = np.where(seen > 0, x, spread_sizes(F, x, rate))
    x[x == 0] = 1.0
    # Powers of two, so that the change of units does not round.
    return 2.0 ** np.round(np.log2(x)), 2.0 ** np.round(np.log2(z))


def _scipy_riccati(
    F: np.ndarray, H: np.ndarray, noise: np.ndarray, continuous: bool
) -> np.ndarray:
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    n, noise = len(F), (noise + noise.T) / 2
    solve = solve_continuous_are if continuous else solve_discrete_are
    with np.errstate(all="ignore"):  # the residual is the judge
        return solve(F.T, H.T, noise[:n, :n], noise[n:, n:], s=noise[:n, n:])


def _stable_lyapunov(
    A: np.ndarray, C: np.ndarray, continuous: bool
) -> tuple[np.ndarray, np.ndarray]:
    """X with A X A' - X + C = 0 or A X + X A' + C = 0, and the eigenvalues of A."""
    from scipy.linalg import rsf2csf, schur, solve_triangular

    T, U = rsf2csf(*schur(A))
    poles, identity = T.diagonal(), np.eye(len(A))
    decay = -poles.real if continuous else 1 - np.abs(poles)
    if not (decay > 4 * _STEADY_EPS * np.abs(poles)).all():
        raise np.linalg.LinAlgError("the gain does not stabilise")
    X = U.conj().T @ C @ U
    for j in reversed(range(len(A))):
        later, pole = X[:, j + 1 :] @ T[j, j + 1 :].conj(), poles[j].conj()
        if continuous:
            X[:, j] = solve_triangular(-T - pole * identity, X[:, j] + later)
        else:
            X[:, j] = solve_triangular(identity - pole * T, X[:, j] + T @ later)
    X = (U @ X @ U.conj().T).real
    return (X + X.T) / 2, np.linalg.eigvals(A)


def _newton_riccati(
    F: np.ndarray,
    H: np.ndarray,
    noise: np.ndarray,
    P: np.ndarray,
    K: np.ndarray,
    continuous: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The solution, its predictor gain and its poles, from a stabilising gain K."""
    # The first step finds the covariance under K, which need not be the gain of P.
    A, mix = F - K @ H, np.hstack([np.eye(len(F)), -K])
    residual = mix @ noise @ mix.T + (
        A @ P + P @ A.T if continuous else A @ P @ A.T - P
    )
    last = np.inf
    for count in range(_STEADY_NEWTON_STEPS):
        variances = np.abs(P.diagonal())
        sizes = np.sqrt(variances + (_STEADY_EPS * variances.max() or 1.0))
        units = np.outer(sizes, sizes)
        A = (F - K @ H) * sizes / sizes[:, None]
        step, poles = _stable_lyapunov(A, residual / units, continuous)
        # The step is the error that the residual implies, in each entry's own scale.
        error = np.abs(step).max() if count else np.inf
        if error <= 2 * _STEADY_EPS or last <= error <= 1e-10:
            return P, K, np.sort_complex(poles)
        P, last = P + step * units, error
        residual, K = riccati_residual(F, H, noise, P, continuous)
    raise np.linalg.LinAlgError("Newton's method did not converge")
