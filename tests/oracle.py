"""Random linear systems, and their exact answers from the joint Gaussian.

Nothing here is recursive: every state and reading is a linear map of all the noises,
and an estimate is that one Gaussian conditioned on the readings.
"""

import functools
from dataclasses import dataclass, field
from types import SimpleNamespace

import mpmath
import numpy as np
import scipy.linalg

from kfgen import Model


def per_row(matrix, rows):
    return np.broadcast_to(matrix, (rows, *np.shape(matrix)[-2:]))


class JointGaussian:
    """Row k is x = F[k] x + b[k] + G w, then z = H[k] x + v; S pairs v with the next w.

    With `digits` the conditioning is done in mpmath.
    """

    def __init__(
        self,
        z,
        F,
        H,
        Q,
        R,
        x0,
        P0,
        *,
        b=None,
        G=None,
        S=None,
        update_first=False,
        digits=None,
    ):
        self.z, self.digits = np.asarray(z, float), digits
        rows, m, n = *self.z.shape, len(x0)
        F, H, Q, R = (per_row(matrix, rows) for matrix in (F, H, Q, R))
        G = per_row(np.eye(n) if G is None else G, rows)
        b = np.zeros((rows, n)) if b is None else b
        q = G.shape[2]
        noise = scipy.linalg.block_diag(P0, *Q, *R)
        w = [slice(n + k * q, n + (k + 1) * q) for k in range(rows)]
        v = [
            slice(n + rows * q + k * m, n + rows * q + (k + 1) * m) for k in range(rows)
        ]
        for k in range(rows - 1 if S is not None else 0):
            noise[w[k + 1], v[k]], noise[v[k], w[k + 1]] = S, S.T
        with mpmath.workdps(digits or 15):
            self.noise, unit = self.lift(noise), self.lift(np.eye(len(noise)))
            mean, loads = self.lift(x0), unit[:n]
            self.states, self.readings = [], []
            for k in range(rows):
                if k or not update_first:
                    mean = self.lift(F[k]) @ mean + self.lift(b[k])
                    loads = self.lift(F[k]) @ loads + self.lift(G[k]) @ unit[w[k]]
                self.states.append((mean, loads))
                sensor = self.lift(H[k])
                self.readings.append((sensor @ mean, sensor @ loads + unit[v[k]]))

    def lift(self, array):
        array = np.asarray(array, float)
        return np.vectorize(mpmath.mpf, [object])(array) if self.digits else array

    @functools.cached_property
    def whitened(self):
        """The Cholesky factor of the readings' covariance, and what it makes white."""
        known = ~np.isnan(self.z).reshape(-1)
        means, loads = map(np.concatenate, zip(*self.readings, strict=True))
        residual = (self.lift(np.nan_to_num(self.z).reshape(-1)) - means)[known]
        spread = loads[known] @ self.noise
        covariance, both = spread @ loads[known].T, np.column_stack([residual, spread])
        if self.digits and known.any():
            root = np.array(
                mpmath.cholesky(mpmath.matrix(covariance.tolist())).tolist()
            )
        else:
            root = np.linalg.cholesky(covariance.astype(float))
        for i in range(len(root)):
            both[i] = (both[i] - root[i, :i] @ both[:i]) / root[i, i]
        return root, both[:, 0], both[:, 1:]

    def given(self, target, stop):
        """The mean and covariance of (mean, loads), given the rows before `stop`."""
        with mpmath.workdps(self.digits or 15):
            (mean, loads), (_, residual, spread) = target, self.whitened
            count = (~np.isnan(self.z[:stop])).sum()
            cross = loads @ spread[:count].T
            P = loads @ self.noise @ loads.T - cross @ cross.T
            return (mean + cross @ residual[:count]).astype(float), P.astype(float)

    def estimates(self, lag=0, targets=None):
        targets = enumerate(targets or self.states)
        pairs = [self.given(target, k + 1 + lag) for k, target in targets]
        x, P = map(np.array, zip(*pairs, strict=True))
        return SimpleNamespace(x=x, P=P)

    def smoothed(self):
        return self.estimates(len(self.z))

    def loglik(self):
        with mpmath.workdps(self.digits or 15):
            root, residual, _ = self.whitened
            logs = sum(mpmath.log(2 * mpmath.pi * s**2) for s in root.diagonal())
            return float(-0.5 * (residual @ residual + logs))


def random_covariance(rng, size, density=1.0, rank=None):
    root = rng.normal(size=(size, rank or size))
    root *= rng.random(root.shape) < density
    return root @ root.T / size + (0.0 if rank else 0.3) * np.eye(size)


@dataclass
class LinearCase:
    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    B: np.ndarray
    G: np.ndarray | None = None
    S: np.ndarray | None = None
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def model(self, **options):
        matrices = {name: getattr(self, name) for name in "FHQRBGS"}
        return Model.linear("case", **matrices, **options)

    def data(self, rows=8, gaps=0.3):
        z = self.rng.normal(size=(rows, len(self.H)))
        z[self.rng.random(z.shape) < gaps] = np.nan
        return z, self.rng.normal(size=(rows, self.B.shape[1]))

    def oracle(self, z, u, x0=None, P0=None, **options):
        n = len(self.F)
        x0, P0 = np.zeros(n) if x0 is None else x0, np.eye(n) if P0 is None else P0
        return JointGaussian(
            z,
            self.F,
            self.H,
            self.Q,
            self.R,
            x0,
            P0,
            b=u @ self.B.T,
            G=self.G,
            S=self.S,
            **options,
        )


def random_case(seed, n=None, m=None, density=None, correlated=False):
    rng = np.random.default_rng(seed)
    n, m = n or int(rng.integers(1, 8)), m or int(rng.integers(1, 5))
    density = density or rng.choice([0.15, 0.4, 1.0])

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < density)

    F = sparse(n, n) + np.diag(rng.choice([0.0, 1.0], n))
    F /= max(1.0, np.abs(np.linalg.eigvals(F)).max(), np.linalg.norm(F, 2) / 2)
    H = sparse(m, n)
    H[np.arange(m), rng.integers(n, size=m)] = 1.0
    q = int(rng.integers(1, n + 1))
    G = sparse(n, q) if rng.random() < 0.5 else None
    q = n if G is None else q
    Q = random_covariance(rng, q, density)
    R = random_covariance(rng, m, density)
    S = None
    if correlated:
        joint = random_covariance(rng, q + m)
        Q, R, S = joint[:q, :q], joint[q:, q:], joint[:q, q:]
    return LinearCase(F, H, Q, R, rng.normal(size=(n, 2)), G, S, rng)
