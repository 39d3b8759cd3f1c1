"""The 16-state INS, beside the same error-state filter written by hand in numpy."""

import functools
import math
import runpy
from collections.abc import Iterator

import numpy as np

from benchmarks import goals, problems
from benchmarks.contest import Answer, Entry, Record, answer_of, race
from benchmarks.peers.with_numpy import Sensor
from benchmarks.settings import ROOT, Settings

Array = np.ndarray
EYE, GRAVITY = np.eye(3), np.array([0, 0, 9.797])


def _cross(v: Array) -> Array:
    x, y, z = v.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _matrix(q: Array) -> Array:
    K = _cross(q[1:])
    return EYE + 2 * (q[0] * K + K.dot(K))


def _turned(q: Array, v: Array) -> tuple[Array, Array, Array]:
    """q Exp(v), then Exp(v), and the right Jacobian of v."""
    angle, K = math.sqrt(v.dot(v)) or 1e-30, _cross(v)
    share = math.sin(angle / 2) / angle
    turn = np.array([math.cos(angle / 2), *(share * v).tolist()])
    a, b, c, d = q.tolist()
    q = np.array([[a, -b, -c, -d], [b, a, -d, c], [c, d, a, -b], [d, -c, b, a]]).dot(
        turn
    )
    second = (angle - math.sin(angle)) / angle**3
    return q / math.sqrt(q.dot(q)), turn, EYE - 2 * share**2 * K + second * K.dot(K)


def _by_hand(z: Array, u: Array, x: Array, P: Array, dt: float, params: dict) -> Answer:
    gnss, H = Sensor(params["fix_var"] * EYE), np.eye(3, 15)
    F, B, J, half = np.eye(15), np.zeros((15, 6)), np.eye(15), dt * dt / 2
    F[:3, 3:6] = dt * EYE
    V = np.repeat([params["acc_var"], params["gyro_var"]], 3)
    Q, zero = np.diag(np.repeat([0, 0, 0, 1e-6 * dt, 1e-8 * dt], 3)), np.zeros(15)
    means, covariances, x = np.empty((len(z), 16)), np.empty((len(z), 15, 15)), x.copy()
    for k, is_gap in enumerate(np.isnan(z[:, 0])):
        C, unbiased = _matrix(x[6:10]), u[k] - x[10:]
        a, tilt = C.dot(unbiased[:3]) + GRAVITY, C.dot(_cross(unbiased[:3]))
        x[:3] += dt * x[3:6] + half * a
        x[3:6] += dt * a
        x[6:10], turn, right = _turned(x[6:10], dt * unbiased[3:])
        B[:3, :3], B[3:6, :3], B[6:9, 3:] = half * C, dt * C, dt * right
        F[:3, 6:9], F[3:6, 6:9] = -half * tilt, -dt * tilt
        F[6:9, 6:9], F[:9, 9:] = _matrix(turn).T, -B[:9]
        P = F.dot(P).dot(F.T) + (B * V).dot(B.T) + Q
        if not is_gap:
            d, P = gnss.update(zero, P, z[k] - x[:3], H)
            x[:6] += d[:6]
            x[10:] += d[9:]
            x[6:10], _, J[6:9, 6:9] = _turned(x[6:10], d[6:9])
            P = J.dot(P).dot(J.T)
        means[k], covariances[k] = x, P
    return Answer(np.delete(means, 6, axis=1), covariances, gnss.loglik())


def _read(estimate: object) -> Answer:
    """Without the quaternion's w, so that x has an entry for each row of P."""
    answer = answer_of(estimate)
    return answer._replace(x=np.delete(answer.x, 6, axis=1))


def ins(settings: Settings) -> Iterator[Record]:
    if not settings.peers_among("numpy"):
        return
    model, size = runpy.run_path(str(ROOT / "examples/ins.py"))["ins"], settings.size
    module, rows = problems.build(model).module, size.python_rows
    u = np.random.default_rng(0).normal([0, 0, -9.8, 0, 0, 0], 0.3, (size.rows, 6))
    z, start = module.simulate(size.rows, u=u, seed=0).z, module.Filter()
    z[problems.GAP_EVERY - 1 :: problems.GAP_EVERY] = np.nan
    by_hand = functools.partial(
        _by_hand, z[:rows], u, start.x, start.P, model.dt, module.PARAMS
    )
    yield from race(
        "ins16",
        Entry(functools.partial(module.filter, z, u=u), size.rows, _read),
        {"numpy": lambda: [Entry(by_hand, rows)]},
        lambda count: _read(module.filter(z[:count], u=u[:count])),
        {"numpy": goals.NAVIGATION},
        3 * size.rounds,
    )
