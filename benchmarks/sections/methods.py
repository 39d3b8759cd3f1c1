"""The unscented filter and the IMM, beside filterpy's."""

import functools
import importlib.util
import math
from collections.abc import Callable, Iterator

import numpy as np
import sympy as sp

import kfgen
from benchmarks import goals
from benchmarks.contest import Answer, Entry, Record, answer_of, race
from benchmarks.settings import Settings

Array = np.ndarray
STATES = px, py, vx, vy = sp.symbols("px py vx vy")
F = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
Q = np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2))
START, SPREAD = np.array([300.0, 200.0, 0.0, 0.0]), np.diag([25.0, 25, 1, 1])
POLAR_NOISE, NOISES, SWITCHING = [1.0, 1e-4], (0.01, 1.0), [[0.97, 0.03], [0.1, 0.9]]


def _coasting(x: Array, root: Callable) -> list:
    return [x[0] + x[2], x[1] + x[3], x[2], x[3]]


def _dragged(x: Array, root: Callable) -> list:
    kept = 1 - 0.02 * root(x[2] ** 2 + x[3] ** 2 + 1)
    return [x[0] + x[2], x[1] + x[3], kept * x[2], kept * x[3]]


def _radar(motion: Callable) -> kfgen.Model:
    polar = {"range": sp.sqrt(px**2 + py**2), "bearing": sp.atan2(py, px)}
    return kfgen.Model(
        "radar",
        states=STATES,
        transition=motion(STATES, sp.sqrt),
        Q=1e-4 * Q,
        sensors=kfgen.Sensor("radar", polar, R=POLAR_NOISE, angles=["bearing"]),
        x0=START,
        P0=SPREAD,
        method=kfgen.Unscented(),
    )


def _manoeuvre() -> kfgen.IMM:
    options = {"F": F, "H": np.eye(2, 4), "R": 1.0, "x0": START, "P0": SPREAD}
    modes = {f"q{q}": kfgen.Model.linear("cv4", Q=q * Q, **options) for q in NOISES}
    return kfgen.IMM("modes", modes=modes, switching=SWITCHING, probabilities=[0.5] * 2)


def _through(theirs: object, z: Array) -> Answer:
    means, covariances = np.empty((len(z), 4)), np.empty((len(z), 4, 4))
    for k, reading in enumerate(z):
        theirs.predict()
        theirs.update(reading)
        means[k], covariances[k] = theirs.x, theirs.P
    return Answer(means, covariances)


def _unscented(motion: Callable, z: Array) -> Answer:
    """The bearing stays clear of its seam, so filterpy is spared the wrapping."""
    from filterpy import kalman

    theirs = kalman.UnscentedKalmanFilter(
        dim_x=4,
        dim_z=2,
        dt=1.0,
        fx=lambda x, dt: np.array(motion(x.tolist(), math.sqrt)),
        hx=lambda x: np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])]),
        points=kalman.MerweScaledSigmaPoints(4, alpha=1.0, beta=2.0, kappa=0.0),
    )
    theirs.x, theirs.P = START.copy(), SPREAD.copy()
    theirs.Q, theirs.R = 1e-4 * Q, np.diag(POLAR_NOISE)
    return _through(theirs, z)


def _interacting(z: Array) -> Answer:
    from filterpy import kalman

    modes = [kalman.KalmanFilter(dim_x=4, dim_z=2) for _ in NOISES]
    for mode, q in zip(modes, NOISES, strict=True):
        mode.x, mode.P = START.copy(), SPREAD.copy()
        mode.F, mode.Q, mode.H = F, q * Q, np.eye(2, 4)
    return _through(kalman.IMMEstimator(modes, [0.5] * 2, np.array(SWITCHING)), z)


def methods(settings: Settings) -> Iterator[Record]:
    if not (settings.peers_among("filterpy") and importlib.util.find_spec("filterpy")):
        return
    size, rows = settings.size, settings.size.python_rows
    for case, model, theirs in (
        (
            "unscented, linear motion",
            _radar(_coasting),
            functools.partial(_unscented, _coasting),
        ),
        (
            "unscented, with drag",
            _radar(_dragged),
            functools.partial(_unscented, _dragged),
        ),
        ("IMM of two cv4", _manoeuvre(), _interacting),
    ):
        module = kfgen.load(model)
        z = module.simulate(size.rows, seed=0, x0=START, P0=SPREAD / 100).z
        yield from race(
            case,
            Entry(functools.partial(module.filter, z), size.rows, answer_of),
            {
                "filterpy": functools.partial(
                    list, [Entry(functools.partial(theirs, z[:rows]), rows)]
                )
            },
            lambda count, module=module, z=z: answer_of(module.filter(z[:count])),
            {"filterpy": goals.METHODS},
            3 * size.rounds,
        )
