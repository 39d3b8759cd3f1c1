"""Random models through every way of running, against the textbook's filter."""

from types import SimpleNamespace

import numpy as np
import pytest
from random_cases import JOINT, SEQUENTIAL, arguments, draw_case, draw_data
from random_models import pick, random_model
from support import FORMS, LOWERINGS, load, seeds
from textbook import Textbook

from kfgen.building import import_text
from kfgen.compiler import compile_model
from kfgen.runtime.host.readings import as_readings
from kfgen.tools.loaded import checked_batch, objective


def draw(*arguments, **options):
    case = draw_case(*arguments, **options)
    case.module = load(case.model, case.form, case.lowering, case.dtype)
    case.module.repays = lambda *_: True  # so that even a few share a covariance
    return case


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
    batch = checked_batch(
        module, as_readings(module.MODEL, case.z, True), True, options
    )
    found, slopes = objective(module, batch, range(len(at)), options, 0, 1)(at)
    tolerance = case.tolerances["loglik"] * np.sqrt(series)
    np.testing.assert_allclose(found, loglik(at), 0, tolerance)
    np.testing.assert_allclose(slopes, differences, 0, tolerance / h)
