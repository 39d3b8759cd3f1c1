"""Riccati: the states that no sensor sees or no noise drives, whatever their units."""

from collections.abc import Callable, Sequence

import numpy as np

STRUCTURE_TOLERANCE = 1e-14


def coupling_rate(A: np.ndarray) -> float:
    """A size of A that no change of units alters; 1 where it has none."""
    return float(np.abs(np.linalg.eigvals(np.abs(A))).max()) or 1.0


def spread_sizes(A: np.ndarray, sizes: np.ndarray, rate: float) -> np.ndarray:
    """The largest size that reaches each state along any path through A / rate."""
    links = np.abs(A) / rate
    for _ in range(len(A)):
        sizes = np.maximum(sizes, (links * sizes).max(axis=1))
    return sizes


def _krylov_basis(A: np.ndarray, B: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal columns that span B, A B, A A B and so on. A has a size near 1."""
    basis = np.zeros((len(A), 0))
    B = B[:, B.any(axis=0)]
    waiting = B / np.abs(B).max(axis=0, initial=0)
    while waiting.size and basis.shape[1] < len(A):
        for _ in range(2):  # one pass leaves too much of the basis behind
            waiting = waiting - basis @ (basis.T @ waiting)
        lengths = np.linalg.norm(waiting, axis=0)
        if lengths.max() <= tolerance * len(A):
            break
        new = waiting[:, lengths.argmax()] / lengths.max()
        basis = np.column_stack([basis, new])
        waiting = np.column_stack([waiting, A @ new])
    return basis


def _unreached_states(
    A: np.ndarray,
    B: np.ndarray,
    sizes: np.ndarray,
    states: Sequence[str],
    among: Callable[[complex], bool] | None,
    tolerance: float,
) -> tuple[str, ...]:
    """The states in the modes of A that B cannot excite. `sizes` are B's row units."""
    from scipy.linalg import matrix_balance, null_space, schur

    rate = coupling_rate(A)
    sizes = spread_sizes(A, sizes, rate)
    linked = sizes > 0
    units = np.where(linked, sizes, 1.0)[:, None]
    A, B = A * units.T / units, B / units
    # States with no path from B keep their own axes, and so their exact eigenvalues.
    axes = np.eye(len(A))
    hidden = axes[:, ~linked]
    if linked.any():
        basis = _krylov_basis(A[linked][:, linked] / rate, B[linked], tolerance)
        hidden = np.hstack([hidden, axes[:, linked] @ null_space(basis.T)])
    if among is not None and hidden.size:
        modes, balance = matrix_balance(hidden.T @ A.T @ hidden)
        _, vectors, count = schur(modes, output="complex", sort=among)
        hidden = hidden @ (balance != 0) @ vectors[:, :count]
    shares = np.linalg.norm(hidden, axis=1)
    return tuple(s for s, share in zip(states, shares, strict=True) if share > 1e-8)


def unobservable_states(
    F: np.ndarray,
    H: np.ndarray,
    states: Sequence[str],
    among: Callable[[complex], bool] | None = None,
    tolerance: float = STRUCTURE_TOLERANCE,
) -> tuple[str, ...]:
    """The states in modes that H cannot see; `among` picks modes by eigenvalue."""
    sizes = np.abs(H).max(axis=0)
    return _unreached_states(F.T, H.T, sizes, states, among, tolerance)


def undriven_states(
    F: np.ndarray,
    Q: np.ndarray,
    states: Sequence[str],
    among: Callable[[complex], bool] | None = None,
    tolerance: float = STRUCTURE_TOLERANCE,
) -> tuple[str, ...]:
    """The states in modes that Q cannot excite; `among` picks modes by eigenvalue."""
    sizes = np.sqrt(np.abs(Q.diagonal()))
    return _unreached_states(F, Q, sizes, states, among, tolerance)
