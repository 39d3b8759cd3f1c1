"""Random models through every way of running, against the textbook's filter.

No tolerance is fixed. The textbook runs again with every stage disturbed as rounding
would, which measures how much this very problem magnifies an error. A result may be
wrong by that factor times ROUNDINGS units of its dtype's precision.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from random_models import pick, random_gaps, random_model, random_options
from support import FORMS, LOWERINGS, load, seeds
from textbook import Textbook

from kfgen.building import import_text
from kfgen.compiler import compile_model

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


def draw(rng, series=1, gaps="own", smooths=False, keep=None):
    """A model, its build options, its data and the textbook's results."""
    case = SimpleNamespace(form=pick(rng, *FORMS), lowering=pick(rng, *LOWERINGS))
    case.dtype = pick(rng, "float64", "float64", "float32")
    case.keep = keep or random_keep(rng)
    # With the same gaps and plain matrices, all series have the same covariances.
    plain = rng.random() < (0.7 if gaps == "shared" else 0.15)
    # A large dense block takes long to unroll, and kfgen would never choose to.
    largest = 14 if case.lowering == "looped" else 7
    case.model = random_model(rng, largest, plain)
    case.lag = pick(rng, None, None, 0, 1, 3) if smooths else None
    while not draw_data(rng, case, series, gaps, smooths):
        case.model = random_model(rng, largest, plain)
    print(case.form, case.lowering, case.dtype, case.keep, case.lag, case.model)
    case.module = load(case.model, case.form, case.lowering, case.dtype)
    case.module.repays = lambda *_: True  # so that even a few share a covariance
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


def assert_result(case, name, found, where=...):
    expected = case.expected[name][where]
    assert np.shape(found) == expected.shape, name
    np.testing.assert_allclose(
        np.asarray(found, float), expected, 0, case.tolerances[name], err_msg=name
    )


def assert_results(case, estimate, where=...):
    assert estimate.x.dtype == case.dtype
    for name in ("x", *SEQUENTIAL, *JOINT):
        if name == "x" or name in case.keep:
            assert_result(case, name, getattr(estimate, name), where)
        else:
            assert getattr(estimate, name) is None
    if estimate.P is not None:
        assert (estimate.P.swapaxes(-1, -2) == estimate.P).all()


def how_many(rng):
    """Fewer than a register holds, as many, and some left over."""
    return pick(rng, 2, 3, 4, 5, 7, 8, 9, 11, 17)


@pytest.mark.parametrize("seed", seeds(2))
def test_filter(seed):
    case = draw(np.random.default_rng([1, seed]))
    found = case.module.filter(case.z[0], keep=case.keep, **arguments(case))
    assert_results(case, found, 0)


@pytest.mark.parametrize("seed", seeds(1))
def test_forecast(seed):
    case = draw(np.random.default_rng([6, seed]), gaps="all", keep=JOINT)
    found = case.module.forecast(case.z.shape[1], **arguments(case))
    for name, field in zip(("x", "P", "z", "innovation_cov"), found, strict=True):
        assert_result(case, name, field, 0)


@pytest.mark.parametrize("seed", seeds(1))
def test_smooth(seed):
    case = draw(np.random.default_rng([2, seed]), smooths=True)
    found = case.module.smooth(
        case.z[0], lag=case.lag, keep=case.keep, **arguments(case)
    )
    assert_results(case, found, 0)


@pytest.mark.parametrize("gaps", ["own", "shared"])
@pytest.mark.parametrize("seed", seeds(1))
def test_filter_many(seed, gaps):
    rng = np.random.default_rng([3, seed, gaps == "own"])
    case = draw(rng, how_many(rng), gaps)
    found = case.module.filter_many(
        case.z, keep=case.keep, threads=pick(rng, None, 1, 2), **arguments(case)
    )
    assert not found.failed.any()
    assert_results(case, found)


@pytest.mark.parametrize("gaps", ["own", "shared"])
@pytest.mark.parametrize("seed", seeds(1))
def test_smooth_many(seed, gaps):
    rng = np.random.default_rng([4, seed, gaps == "own"])
    case = draw(rng, how_many(rng), gaps, smooths=True)
    found = case.module.smooth_many(
        case.z,
        lag=case.lag,
        keep=case.keep,
        threads=pick(rng, None, 1, 2),
        **arguments(case),
    )
    assert not found.failed.any()
    assert_results(case, found)


@pytest.mark.parametrize("seed", seeds(1))
def test_live(seed):
    rng = np.random.default_rng([5, seed])
    case, whole = draw(rng), rng.random() < 0.5
    options, model = arguments(case), case.model
    live = case.module.Filter(options.get("x0"), options.get("P0"), options["params"])
    ends = np.cumsum([len(sensor.measures) for sensor in model.sensors])[:-1]
    for k, (z, step, time, moves) in enumerate(
        zip(case.z[0], *case.clock, strict=True)
    ):
        u, step = options["u"][k] if model.inputs else None, step if model.dt else None
        if "t" in options:
            live.observe(time, z, u=u)
        elif whole and moves:
            live.step(z, u, step)
        else:
            if moves:
                live.predict(u, step)
            assert_result(case, "x_prior", live.x, (0, k))
            for i, part in enumerate(np.split(z, ends)):
                used = not (np.isnan(part).all() or case.expected["rejected"][0, k, i])
                assert live.update(part, model.sensors[i].name, u) == used
        assert_result(case, "x", live.x, (0, k))
        assert_result(case, "P", live.P, (0, k))


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("seed", seeds(1))
def test_gradient(seed, lowering):
    rng, h = np.random.default_rng([7, seed, lowering == "looped"]), 2.0**-17
    case = SimpleNamespace(form=pick(rng, *FORMS), dtype="float64", keep=())
    series = pick(rng, 1, 1, 3, 9)
    while True:
        model = case.model = random_model(rng, 9 if lowering == "looped" else 4)
        # A fit ignores gates, and a difference must not step over a branch.
        if (
            model.params
            and not any(sensor.gate for sensor in model.sensors)
            and draw_data(rng, case, series, "own", False)
            and not any(np.ndim(case.options.get(p.name)) for p in model.params)
            and case.margin > 30 * h
        ):
            break
    print(case.form, series, model)
    book, names = Textbook(model), [param.name for param in model.params]

    def loglik(values):
        params = dict(zip(names, values, strict=True))
        return sum(
            book.filter(z, options | params)["step_loglik"].sum()
            for z, options in zip(case.z, case.each, strict=True)
        )

    at = np.array([case.options.get(p.name, v) for p, v in model.params.items()])
    differences = [
        (
            8 * (loglik(at + e) - loglik(at - e))
            - loglik(at + 2 * e)
            + loglik(at - 2 * e)
        )
        / (12 * h)
        for e in h * np.eye(len(at))
    ]
    text = compile_model(
        model, case.form, lowering=lowering, extras=("Objective",)
    ).text
    module, options = import_text(text, model.name), arguments(case)
    given = map(options.get, ("u", "dt", "t", "t0", "x0", "P0", "params", "start"))
    batch = module.Batch(module.as_readings(case.z, True), True, *given)
    start = options.get("x0"), options.get("P0")
    found, slopes = module.Objective(batch, range(len(at)), *start, 0, 1)(at)
    tolerance = case.tolerances["loglik"] * np.sqrt(series)
    np.testing.assert_allclose(found, loglik(at), 0, tolerance)
    np.testing.assert_allclose(slopes, differences, 0, tolerance / h)
