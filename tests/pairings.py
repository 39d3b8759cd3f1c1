"""Random combinations of features, each as a kfgen model and as numpy functions.

The equations are written once, over either sympy and kfgen or numpy and scipy.
"""

from types import SimpleNamespace

import numpy as np
import scipy.spatial.transform
import sympy as sp
from error_state import parts, turn
from random_models import pick
from reference import Mode, Reference, Space
from support import FORMS, LOWERINGS

import kfgen

CHANCES = {
    "rotations": 0.35,
    "unscented": 0.25,
    "modes": 0.25,
    "nonlinear": 0.4,
    "gaps": 0.7,
    "gates": 0.35,
    "patience": 0.15,
    "bounds": 0.35,
    "angles": 0.25,
    "inputs": 0.5,
    "input_noise": 0.25,
    "iterations": 0.15,
    "uneven steps": 0.4,
    "diffuse": 0.25,
    "stationary": 0.3,
    "start in the call": 0.35,
    "float32": 0.25,
}
IMPLIED = {"unscented": "nonlinear", "patience": "gates", "input_noise": "inputs"}
PARAMS, STEP = {"q": 0.8, "r": 1.2, "decay": 0.6}, 0.5
SYMPY = SimpleNamespace(
    sin=sp.sin, exp=kfgen.Rotation.exp, rotate=lambda q, v: list(q.rotate(v))
)
NUMPY = SimpleNamespace(
    sin=np.sin,
    exp=lambda v: scipy.spatial.transform.Rotation.from_rotvec(np.transpose(v)),
    rotate=lambda q, v: list(q.apply(v).T),
)


class Equations:
    """One mode. `x` and the results go by name, and `given` holds u, params and dt."""

    def __init__(self, rng, has, states):
        self.has, self.states = has, states
        self.plain = [name for name in states if name[0] == "a"]
        count = len(self.plain)
        self.F = rng.uniform(-0.5, 0.5, (count, count)) * pick(rng, 0, 1, 1)
        self.H = rng.uniform(0.3, 1, (2, count)) * [[1], [-1]] ** np.arange(count)
        self.level, self.form = rng.uniform(0.5, 1.5), pick(rng, *FORMS)
        self.scaling = pick(rng, (1, 2, 0), (0.5, 2, 1), (1, 0, 1))
        self.turned = pick(rng, "up", "whole")
        self.pair = [[0.2, shared := pick(rng, 0, 0.1)], [shared, 0.3]]

    def bent(self, library, value, x):
        """A slope at a diffuse state's mean would mean as little as that mean."""
        cause = x["bias"] if "diffuse" in self.has else value
        return value + 0.3 * library.sin(cause) if "nonlinear" in self.has else value

    def motion(self, library, x, given):
        dt, new = given["dt"], {"bias": given["decay"] * x["bias"] + 0.1}
        for name, row in zip(self.plain, self.F.tolist(), strict=True):
            pull = sum(f * x[other] for f, other in zip(row, self.plain, strict=True))
            new[name] = x[name] + dt * self.bent(library, pull + 0.2 * x["bias"], x)
        new["a0"] += dt * given.get("push", 0)
        if "heading" in x:
            new["heading"] = x["heading"] + dt * (2 + 0.1 * x["bias"])
        if "turn" in x:
            rate = [0.3 + 0.02 * x["bias"], 0.02 * x["bias"] - 0.2, 0 * x["bias"]]
            rate[2] += 0.1 * given.get("push", 1)
            new["turn"] = x["turn"] * library.exp([dt * part for part in rate])
        return new

    def variances(self, size, **special):
        each = {"turn": [size * 1e-3, size * 2e-3, size * 4e-3], "heading": [size / 9]}
        each |= {name: [value] for name, value in special.items()}
        return [v for name in self.states for v in each.get(name, [size])]

    def noise(self, given):
        size = 0.2 * self.level * given["q"]
        return self.variances(size * given["dt"], bias=size)

    def sensors(self, library, x, given):
        """Name to its measures and R."""
        sums = [
            sum(h * x[name] for h, name in zip(row, self.plain, strict=True))
            for row in self.H.tolist()
        ]
        second = sums[1] + x["bias"] + 0.5 * given.get("push", 0)
        measures = {"y": self.bent(library, sums[0], x), "z": second}
        r = given["r"] * self.level
        found = {"pair": (measures, [[r * v for v in row] for row in self.pair])}
        if "heading" in x:
            found["compass"] = {"course": x["heading"]}, [[0.05 * r]]
        if "turn" in x:
            seen = {"star": x["turn"]}
            if self.turned == "up":
                up = library.rotate(x["turn"], [0, 0.6, 0.8])
                seen = dict(zip(("u1", "u2", "u3"), up, strict=True))
            found["camera"] = seen, (np.diag([1e-3, 2e-3, 1e-3]) * r).tolist()
        return found


def declared(case, equations, name):
    has, states = case.has, case.states
    x = {s: kfgen.Rotation(s) if s == "turn" else sp.Symbol(s) for s in states}
    given = {name: sp.Symbol(name) for name in (*PARAMS, *case.inputs)}
    given["dt"], options = kfgen.dt, {}
    if "start in the call" not in has:
        options |= case.start
    if "unscented" in has:
        options["method"] = kfgen.Unscented(*equations.scaling)
    motion = equations.motion(SYMPY, x, given)
    return kfgen.Model(
        name,
        states=list(x.values()),
        inputs=[given[name] for name in case.inputs],
        params={given[name]: value for name, value in PARAMS.items()},
        transition=[motion[name] for name in states],
        Q=equations.noise(given),
        input_noise={"push": 0.1} if "input_noise" in has else None,
        sensors=[
            kfgen.Sensor(name, measures, R=R, **sensor_options(case, name))
            for name, (measures, R) in equations.sensors(SYMPY, x, given).items()
        ],
        angles=["heading"] * ("angles" in has),
        bounds=case.bounds or None,
        dt=STEP,
        form=equations.form,
        **options,
    )


def sensor_options(case, name):
    return {
        "gate": 0.95 if "gates" in case.has and name != "compass" else None,
        "patience": 1 if "patience" in case.has and name == "pair" else None,
        "iterations": 2 if "iterations" in case.has and name != "compass" else 1,
        "angles": ["course"] * (name == "compass"),
    }


def model_of(case):
    if "modes" not in case.has:
        return declared(case, case.modes[0], "paired")
    modes = {f"m{i}": declared(case, mode, "mode") for i, mode in enumerate(case.modes)}
    return kfgen.IMM("paired", modes=modes, switching=case.switching)


def space_of(names):
    kinds = [4 if name in ("turn", "star") else 1 for name in names]
    return Space(kinds, [name in ("heading", "course") for name in names])


def in_numpy(case, equations):
    space = space_of(case.states)

    def named(points):
        columns = zip(case.states, space.split(points), strict=True)
        return {n: turn(a) if n == "turn" else a[:, 0] for n, a in columns}

    def stacked(values):
        return np.column_stack([parts(v) if hasattr(v, "inv") else v for v in values])

    def motion(points, given):
        new = equations.motion(NUMPY, named(points), given)
        return stacked(new[name] for name in case.states)

    def sensor(name, measures):
        def read(points, given):
            measures, R = equations.sensors(NUMPY, named(points), given)[name]
            return stacked(measures.values()), np.array(R)

        options = sensor_options(case, name)
        return SimpleNamespace(read=read, space=space_of(measures), **options)

    sensors = equations.sensors(NUMPY, named(case.x0[None]), PARAMS)
    return Mode(
        space,
        motion,
        equations.noise,
        [sensor(name, measures) for name, (measures, _) in sensors.items()],
        input_noise={"push": 0.1} if "input_noise" in case.has else {},
        scaling=equations.scaling if "unscented" in case.has else None,
        bounds={space.row_of(case.states.index(n)): b for n, b in case.bounds.items()},
    )


def draw_start(rng, case):
    x0 = {name: [rng.normal(0, 0.5)] for name in case.states}
    x0["turn"] = parts(NUMPY.exp(rng.normal(size=3))).tolist()
    special = {}
    if "diffuse" in case.has:
        special = dict.fromkeys(case.modes[0].plain[: pick(rng, 1, 3)], np.inf)
    if "stationary" in case.has:
        special["bias"] = "stationary"
    case.x0 = np.concatenate([x0[name] for name in case.states])
    case.start = {"x0": case.x0.tolist(), "P0": case.modes[0].variances(1.0, **special)}
    if "stationary" in case.has and rng.random() < 0.5:
        case.start["x0"] = "stationary"


def start_at(case, equations, params):
    x0, decay = case.x0, params["decay"]
    if case.start["x0"] == "stationary":
        rest = {"turn": [1, 0, 0, 0], "bias": [0.1 / (1 - decay)]}
        x0 = np.concatenate([rest.get(name, [0.0]) for name in case.states])
    variance = 0.2 * equations.level * params["q"] / (1 - decay**2)
    return x0, [variance if v == "stationary" else v for v in case.start["P0"]]


def reference(case, series=0, gates=True, **changed):
    """The reference's run over one series."""
    params = case.params[series] | changed
    starts = [start_at(case, mode, params) for mode in case.modes]
    given = [
        params | {"dt": dt} | dict.fromkeys(case.inputs, push)
        for dt, push in zip(case.dt, case.u, strict=True)
    ]
    run = Reference(case.numpy, case.switching, gates)
    return run.filtered(starts, case.z[series], given)


def draw_readings(rng, case):
    """From the first mode, with some outliers and gaps."""
    mode, rows = case.numpy[0], []
    x = start_at(case, case.modes[0], PARAMS)[0][None]
    for dt, push in zip(case.dt, case.u, strict=True):
        given = PARAMS | {"dt": dt} | dict.fromkeys(case.inputs, push)
        noise = rng.normal(size=mode.space.errors) * np.sqrt(mode.noise(given))
        x, row = mode.space.retract(mode.motion(x, given), noise[None]), []
        for sensor in mode.sensors:
            h, R = sensor.read(x, given)
            size = pick(rng, 1, 1, 1, 4) if sensor.gate else 1
            z = sensor.space.retract(h, size * rng.multivariate_normal(0 * R[0], R, 1))
            row += [*z[0] * (pick(rng, 1, -1) if z.size == 4 else 1)]
        rows.append(row)
    return np.array(rows)


def draw_case(rng, series=1, equal_modes=False, rows=None, has=None):
    case = SimpleNamespace(lowering=pick(rng, *LOWERINGS))
    if has is None:
        has = {name for name, chance in CHANCES.items() if rng.random() < chance}
    case.has = has = has | {IMPLIED[name] for name in has & set(IMPLIED)}
    case.dtype = "float32" if "float32" in has else "float64"
    states = [f"a{i}" for i in range(rng.integers(1, 4))] + ["bias"]
    states += ["heading"] * ("angles" in has) + ["turn"] * ("rotations" in has)
    case.states = rng.permutation(states).tolist()
    case.inputs = ["push"] * ("inputs" in has)
    case.bounds = {}
    if "bounds" in has:
        case.bounds = {"a0": (-0.6, 0.4)} | pick(rng, {}, {"bias": (0.0, None)})
    count = pick(rng, 2, 2, 3) if "modes" in has else 1
    case.modes = [Equations(rng, has, case.states) for _ in range(count)]
    for mode in case.modes:
        mode.turned = case.modes[0].turned
        if equal_modes:
            vars(mode).update(vars(case.modes[0]), form=mode.form)
    case.switching = 0.5 * np.eye(count) + 0.5 * rng.dirichlet([2] * count, count)
    draw_start(rng, case)
    case.numpy = [in_numpy(case, mode) for mode in case.modes]

    rows = rows or pick(rng, 3, 6, 9)
    is_uneven, is_own = "uneven steps" in has, series > 1 and rng.random() < 0.5
    case.dt = rng.uniform(0.2, 0.8, rows) if is_uneven else np.full(rows, STEP)
    case.u = rng.normal(size=rows)
    case.z = np.array([draw_readings(rng, case) for _ in range(series)])
    gaps = rng.random(case.z.shape) < 0.2
    gaps |= rng.random((series, rows, 1)) < 0.1
    case.z[pick(rng, gaps, gaps[[0] * series]) & ("gaps" in has)] = np.nan
    case.params = [
        {name: v * rng.uniform(0.8, 1.2) for name, v in PARAMS.items()}
        for _ in range(series)
    ]
    case.params = case.params if is_own else case.params[:1] * series
    return case
