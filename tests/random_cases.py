"""Random models with data, and the textbook's results for them.

No tolerance is fixed. The textbook runs again with every stage disturbed as rounding
would, which measures how much this very problem magnifies an error. A result may be
wrong by that factor times ROUNDINGS units of its dtype's precision.
"""

from types import SimpleNamespace

import numpy as np
from random_models import pick, random_gaps, random_model, random_options
from support import FORMS, LOWERINGS
from textbook import Textbook

ROUNDINGS = 32  # about those in one entry of F P F' with 14 states
DISTURBANCE = 1e-11  # far above the textbook's own rounding, and still linear
WORST_CONDITION = 300  # which leaves float32 three digits
JOINT = ("innovation", "innovation_cov", "gain")
SEQUENTIAL = ("P", "x_prior", "P_prior", "nis", "rejected", "loglik", "step_loglik")


def random_keep(rng):
    some = [name for name in SEQUENTIAL if rng.random() < 0.5]
    joint = [name for name in JOINT if rng.random() < 0.7]
    usual = ("P", "loglik")
    return pick(rng, (), ("loglik",), usual, usual, some, some, some + joint)


def random_readings(rng, book, rows, options, gaps):
    """Near what the sensors would read if nothing were measured."""
    components = sum(len(sensor.measures) for sensor in book.model.sensors)
    blind = book.filter(np.full((rows, components), np.nan), options)
    params = [options.get(p.name, value) for p, value in book.model.params.items()]
    u = options.get("u", np.zeros((rows, 0)))
    z = np.array(
        [
            np.concatenate(
                [h.at(x, [*row, *params, 0, 0])[0] for _, h, *_ in book.sensors]
            )
            for x, row in zip(blind["x"], u, strict=True)
        ]
    )
    z += rng.normal(size=z.shape)
    for _, _, span, angles, _ in book.sensors:
        z[:, span] += 2 * np.pi * angles * rng.integers(-1, 2, (rows, 1))
    return np.where(gaps, np.nan, z)


def draw_case(rng, series=1, gaps="own", smooths=False, keep=None, largest=14):
    """A model, its build options, its data and the textbook's results."""
    case = SimpleNamespace(form=pick(rng, *FORMS), lowering=pick(rng, *LOWERINGS))
    case.dtype = pick(rng, "float64", "float64", "float32")
    case.keep = keep or random_keep(rng)
    # With the same gaps and plain matrices, all series have the same covariances.
    plain = rng.random() < (0.7 if gaps == "shared" else 0.15)
    # A large dense block takes long to unroll, and kfgen would never choose to.
    largest = largest if case.lowering == "looped" else min(largest, 7)
    case.model = random_model(rng, largest, plain)
    case.lag = pick(rng, None, None, 0, 1, 3) if smooths else None
    while not draw_data(rng, case, series, gaps, smooths):
        case.model = random_model(rng, largest, plain)
    print(case.form, case.lowering, case.dtype, case.keep, case.lag, case.model)
    return case


def draw_data(rng, case, series, gaps, smooths):
    """Whether the draw can be judged: well conditioned, and clear of every branch."""
    book, joint = Textbook(case.model), bool(set(JOINT) & set(case.keep))
    longest = max(20, 150 // len(book.sensors)) // series
    rows = pick(rng, 1, 2, 5, 7, 8, 9, 12, 19, longest)
    own = 0 if series == 1 else pick(rng, 0, 0 if gaps == "shared" else 0.5, 0.5)
    shared, separate = random_options(rng, case.model, rows, series, own)
    case.options = shared | separate
    each = [shared | {k: v[i] for k, v in separate.items()} for i in range(series)]
    components = sum(len(sensor.measures) for sensor in case.model.sensors)
    holes = np.array([random_gaps(rng, rows, components) for _ in range(series)])
    if gaps == "shared":
        holes[:] = holes[0]
        holes[tuple(rng.integers(holes.shape))] ^= rng.random() < 0.25  # or all but one
    holes |= gaps == "all"
    case.z = np.array(
        [
            random_readings(rng, book, rows, *pair)
            for pair in zip(each, holes, strict=True)
        ]
    )
    case.clock, book.margin = book.clock(rows, **each[0]), np.inf

    def results(error):
        runs = []
        for z, options in zip(case.z, each, strict=True):
            filtered = book.filter(z, options, joint, error, rng)
            runs.append(book.smoothed(filtered, case.lag) if smooths else filtered)
        return {name: np.array([run[name] for run in runs]) for name in runs[0]}

    try:
        case.expected = results(0.0)
        disturbed = [results(DISTURBANCE) for _ in range(1 + 3 // series)]
    except np.linalg.LinAlgError:  # RTS inverts the prior covariance
        return False
    unit, case.tolerances = ROUNDINGS * np.finfo(case.dtype).eps, {}
    for name, exact in case.expected.items():
        size = max(1.0, np.nan_to_num(np.abs(exact)).max())
        moved = np.nan_to_num(np.abs([run[name] - exact for run in disturbed])).max()
        if moved > WORST_CONDITION * DISTURBANCE * size:
            return False
        case.tolerances[name] = unit * max(size, moved / DISTURBANCE)
    case.expected["loglik"] = case.expected["step_loglik"].sum(axis=1)
    case.tolerances["loglik"] = case.tolerances["step_loglik"] * np.sqrt(rows)
    case.each, case.margin = each, book.margin
    return book.margin > case.tolerances["x"]


def arguments(case):
    options = dict(case.options)
    names = [param.name for param in case.model.params]
    params = {name: options.pop(name) for name in names if name in options}
    return options | {"params": params}
