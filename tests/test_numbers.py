"""Hard numbers: extreme scales, singular covariances, and honest failure."""

import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from oracle import JointGaussian, random_case
from support import (
    FORMS,
    LOWERINGS,
    assert_close,
    assert_estimates,
    example,
    load,
)

from kfgen import Model, ModelError, Sensor, dt

q, r, x, v, noise = sp.symbols("q r x v noise")
TREND = np.array([[1.0, 1], [0, 1]])
TREND_MODEL = Model.linear(
    "trend", F=TREND, H=[1, 0], Q=q, R=r, params={q: 1e-20, r: 1e-10}
)


def seasonal():
    F = np.zeros((5, 5))
    F[:2, :2], F[2, 2:], F[3, 2], F[4, 3] = TREND, -1, 1, 1
    return (
        F,
        np.array([[1.0, 0, 1, 0, 0]]),
        np.diag([1e-4, 1e-6, 1e-5, 0, 0]),
        np.eye(1) * 1e-4,
    )


def assert_each_variance_close(actual, expected, tolerance):
    deviations = np.sqrt(np.diagonal(expected.P, axis1=1, axis2=2))
    assert (
        np.abs(actual.x - expected.x) <= tolerance * (deviations + np.abs(expected.x))
    ).all()
    scale = deviations[:, None] * deviations[:, :, None]
    assert (np.abs(actual.P - expected.P) <= tolerance * scale).all()


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("form", FORMS)
def test_huge_start_and_tiny_noise_stays_sound_or_raises(form, lowering):
    module = load(TREND_MODEL, form, lowering)
    z = np.arange(1e6) * 0.01 + 1e-5 * np.random.default_rng(0).normal(size=10**6)
    try:
        estimate = module.filter(z, P0=1e12)
    except module.FilterError as error:
        assert form != "sqrt"
        assert "row " in str(error)
        assert "sqrt" in str(error)
        return
    assert (estimate.P.transpose(0, 2, 1) == estimate.P).all()
    assert (np.diagonal(estimate.P, axis1=1, axis2=2) >= 0).all()
    if form == "sqrt":
        matrices = TREND, np.eye(1, 2), 1e-20 * np.eye(2), np.eye(1) * 1e-10
        exact = JointGaussian(
            z[:10, None], *matrices, np.zeros(2), 1e12 * np.eye(2), digits=80
        )
        assert_each_variance_close(
            module.filter(z[:10], P0=1e12), exact.estimates(), 1e-8
        )


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_nearly_parallel_nearly_exact_sensors(lowering):
    H = np.array([[1, 1, 1], [1, 1, 1 + 1e-9]])
    matrices = np.eye(3), H, np.zeros((3, 3)), 1e-18 * np.eye(2)
    z = (H @ [0.3, -0.2, 0.5])[None]
    module = load(
        Model.linear("twins", **dict(zip("FHQR", matrices, strict=True))),
        "sqrt",
        lowering,
    )
    exact = JointGaussian(z, *matrices, np.zeros(3), np.eye(3), digits=60)
    assert_estimates(module.filter(z), exact.estimates(), 1e-5)


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_smoothing_from_a_start_1e10_times_the_noise(lowering):
    matrices = seasonal()
    module = load(
        Model.linear("seasons", **dict(zip("FHQR", matrices, strict=True)), P0=1e6),
        None,
        lowering,
    )
    z = np.random.default_rng(0).normal(size=(12, 1))
    exact = JointGaussian(z, *matrices, np.zeros(5), 1e6 * np.eye(5), digits=50)
    assert_each_variance_close(module.smooth(z), exact.smoothed(), 1e-9)


@pytest.mark.parametrize(
    ("F", "G", "R", "P0"),
    [
        ([[1, 1], [0, 1]], [[1], [0]], 0.5, [1, 0]),  # a known constant
        ([[0.5, 1], [0, 0]], [[1], [0.3]], 0.0, [1, 1]),  # ARMA, whose P decays to 0
        (
            [[0.6, 0.4], [0.3, 0.5]],
            [[0], [0]],
            1.0,
            [1, 1],
        ),  # modes that die at two rates
        ([[1, 1], [0, 1]], [[0], [1]], 0.0, [1, 1]),  # an exact reading, a step behind
    ],
)
def test_smoothing_with_singular_covariances(F, G, R, P0):
    module = load(
        Model.linear("singular", F=F, G=G, H=[1, 0], Q=1, R=R, P0=P0, x0=[0, 2])
    )
    z = np.random.default_rng(1).normal(size=(30, 1))
    z[20] = np.nan
    matrices = np.array(F, float), np.eye(1, 2), np.eye(1), R * np.eye(1)
    exact = JointGaussian(
        z, *matrices, [0, 2], np.diag(P0), G=np.array(G, float), digits=30
    )
    for estimate, expected in (
        (module.smooth(z), exact.smoothed()),
        (module.filter(z), exact.estimates()),
    ):
        assert_close(estimate.x, expected.x)  # a variance of zero is no unit
        assert_close(estimate.P, expected.P)
        assert (np.diagonal(estimate.P, axis1=1, axis2=2) >= 0).all()


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_one_noise_that_drives_both_state_and_reading(form):
    model = Model.linear("smoothing", F=1, H=1, G=0.3, Q=2, R=2, S=2, P0=0)
    z = np.random.default_rng(0).normal(size=200)
    level = [0.0]
    for reading in z[:-1]:
        level.append(level[-1] + 0.3 * (reading - level[-1]))
    assert_close(load(model, form).filter(z, start="update").x[:, 0], level)


@pytest.mark.parametrize("form", FORMS)
def test_results_scale_with_the_data(form):
    module, z = load(TREND_MODEL, form), np.random.default_rng(0).normal(size=50)
    for run in (module.filter, module.smooth):
        plain = run(z, params={"q": 0.1, "r": 1})
        for scale in (1e-8, 1e-60, 1e60):
            scaled = run(
                z * scale, P0=scale**2, params={"q": 0.1 * scale**2, "r": scale**2}
            )
            assert_close(scaled.x, plain.x * scale, 1e-13)
            assert_close(scaled.P, plain.P * scale**2, 1e-13)
            assert_close(scaled.loglik, plain.loglik - 50 * math.log(scale), 1e-13)


def test_many_series_and_live_steps_scale_with_the_data():
    """Long enough to settle, which an absolute tolerance would see too soon."""
    module, z = load(TREND_MODEL), np.random.default_rng(0).normal(size=(9, 300, 1))
    plain = module.filter_many(z, params={"q": 1e-4, "r": 1})
    options = {"P0": 1e-16, "params": {"q": 1e-20, "r": 1e-16}}
    scaled, live = module.filter_many(z * 1e-8, **options), module.Filter(**options)
    assert_close(scaled.x, plain.x * 1e-8, 1e-13)
    assert_close(scaled.P, plain.P * 1e-16, 1e-13)
    for row in z[0] * 1e-8:
        live.step(row)
    assert_close(live.x, plain.x[0, -1] * 1e-8, 1e-12)
    assert_close(live.P, plain.P[0, -1] * 1e-16, 1e-12)


@pytest.mark.parametrize("form", ["joseph", "standard", "sqrt"])
def test_a_singular_innovation_names_the_row(form):
    module = load(TREND_MODEL, form)
    with pytest.raises(module.FilterError, match=r"row 2: .*R > 0"):
        module.filter([np.nan, np.nan, 1.0], P0=0, params={"q": 0, "r": 0})
    exact = module.filter(np.sin(np.arange(500.0)), params={"q": 0.3, "r": 0})
    assert_close(exact.x[:, 0], np.sin(np.arange(500.0)))
    assert (exact.P[:, 0, 0] >= 0).all()


def test_information_form_refuses_exact_readings():
    with pytest.raises(ModelError, match=r"information form .* sensor 'z' is singular"):
        load(Model.linear("exact", F=1, H=1, Q=1, R=0), "information")


@pytest.mark.parametrize("form", ["information", "joseph"])
def test_three_states_and_200_sensors(form):
    case, states = random_case(5, n=3, m=200, density=1.0), sp.symbols("a b c")
    case.R, case.G, case.Q = np.diag(case.rng.uniform(0.5, 2, 200)), None, np.eye(3)
    sensors = [
        Sensor(f"s{j}", {f"z{j}": row @ states}, R=case.R[j, j])
        for j, row in enumerate(case.H)
    ]
    module = load(
        Model("many", states=states, transition=case.F @ states, Q=1, sensors=sensors),
        form,
    )
    z, u = case.data(3)
    exact = case.oracle(z, 0 * u)
    estimate = module.filter(z)
    assert_estimates(estimate, exact.estimates())
    assert_close(estimate.loglik, exact.loglik())
    nis = module.filter(z, keep="nis").nis
    assert (np.isnan(nis) == np.isnan(z)).all()
    assert len(module.MODEL.groups) == 1
    assert module.MODEL.operations < 200 * 120


def test_a_pole_names_the_row_and_the_sensor():
    model = Model(
        "pole",
        states=[x],
        transition=[x - 1],
        Q=0,
        x0=3,
        P0=0,
        sensors=[Sensor("echo", {"y": 1 / x}, R=1)],
    )
    module = load(model)
    with pytest.raises(module.FilterError, match=r"row 2: sensor 'echo'.*pole"):
        module.filter([1, 1, 1, 1])
    for lag in (None, 1):
        with pytest.raises(module.FilterError, match=r"row 2: sensor 'echo'.*pole"):
            module.smooth([1, 1, 1, 1], lag=lag)
    assert_close(module.filter([1, 1, np.nan, 1]).x[:, 0], [2, 1, 0, -1])
    with pytest.warns(
        RuntimeWarning, match="1 of 5 series failed, first series 3 in row 2"
    ) as caught:
        many = module.filter_many(np.ones((5, 4)), x0=[[9], [9], [9], [3], [9]])
    assert len(caught) == 1
    assert many.failed.tolist() == [False, False, False, True, False]
    assert_close(many.x[3, :, 0], [2, 1, np.nan, np.nan])
    assert_close(many.x[4, :, 0], [8, 7, 6, 5])
    assert np.isnan(many.loglik).tolist() == many.failed.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_noise_that_inputs_make_invalid_is_named(form):
    sensor = Sensor("fix", {"y": x}, R=noise)
    model = Model(
        "given",
        states=[x, v],
        inputs=[noise, q],
        transition=[x + dt * v, v],
        Q=[[1, q], [q, 1]],
        sensors=[sensor],
        dt=1,
    )
    module, z = load(model, form), [1.0, np.nan, 1.0]
    assert np.isfinite(module.filter(z, u=[[1, 0], [np.nan, 0], [1, 0]]).x).all()
    with pytest.raises(ValueError, match=r"row 2, R of sensor 'fix' has the negative"):
        module.filter(z, u=[[1, 0], [-1, 0], [-0.01, 0]])
    with pytest.raises(ValueError, match=r"row 1, Q is not positive semidefinite"):
        module.filter(z, u=[[1, 0], [1, 1.1], [1, 0]])


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_pendulum_is_the_extended_filter(lowering):
    module = load(example("pendulum"), None, lowering)
    h = mpmath.mpf(0.01)
    g = mpmath.mpf(9.81)
    z = module.simulate(50, seed=0).z[:, 0]
    mean, P = mpmath.matrix([0.5, 0]), mpmath.eye(2) * 0.1
    for reading in z:
        slope = -h * g * mpmath.cos(mean[0])
        F = mpmath.matrix([[1 + h * slope, h], [slope, 1]])
        rate = mean[1] - h * g * mpmath.sin(mean[0])
        mean = mpmath.matrix([mean[0] + h * rate, rate])
        P = F * P * F.T + mpmath.diag([0, 0.01 * h])
        H = mpmath.matrix([[mpmath.cos(mean[0]), 0]])
        K = P * H.T / ((H * P * H.T)[0] + 0.01)
        mean, P = mean + K * (reading - mpmath.sin(mean[0])), P - K * H * P
    estimate = module.filter(z)
    assert_close(estimate.x[-1], np.array(mean.tolist(), float)[:, 0])
    assert_close(estimate.P[-1], np.array(P.tolist(), float))


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("form", FORMS)
def test_a_regressor_far_from_zero(form, lowering):
    model = Model.linear("line", F=np.eye(2), H=[1, x], Q=0, R=1, inputs=[x], P0=np.inf)
    k = np.arange(20.0)
    found = load(model, form, lowering).filter(2 * k + np.sin(k * k), u=k + 1e5)
    # The covariance forms cannot beat the rounding times the offset squared.
    assert found.P[-1, 1, 1] == pytest.approx(1 / (20 * k.var()), rel=1e-5)


@pytest.mark.parametrize("lowering", LOWERINGS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_singular_noise_with_nearly_equal_rows_is_factored_whole(dtype, lowering):
    G = sp.Matrix([[0.3, 0.7], [0.3, 0.7 + q], [1.0, -0.4]])
    model = Model.linear(
        "thin", F=np.eye(3), G=G, H=[1, 0, 0], Q=1, R=1, P0=0, params={q: 1}
    )
    module = load(model, "sqrt", lowering, dtype)
    for gap in np.geomspace(1e-12, 1, 100):
        root = np.array([[0.3, 0.7], [0.3, 0.7 + gap], [1.0, -0.4]])
        P = module.filter([np.nan], params={"q": gap}).P[0]
        assert_close(P, root @ root.T, 32 * np.finfo(dtype).eps)
    # Rounded to float32, this has a pivot of zero in a row that is not zero.
    P0 = np.outer([1, 3, 0.1], [1, 3, 0.1]).astype("f4")
    assert_close(module.Filter(P0=P0).P, P0, 1e-6)


@pytest.mark.parametrize("count", [3, 9])
def test_readings_that_repeat_one_another_after_a_huge_start(count):
    """Taken together, their innovation covariance is singular to rounding."""
    H, P0 = np.eye(8)[np.arange(count) % 2], 1e18 * np.eye(8)
    model = Model.linear("twice", F=np.eye(8), H=H, Q=0, R=1, P0=P0)
    z = np.arange(2.0 * count).reshape(2, count)
    exact = JointGaussian(
        z, np.eye(8), H, 0 * P0, np.eye(count), np.zeros(8), P0, digits=60
    )
    found = load(model, "joseph", "looped").filter(z)
    assert_each_variance_close(found, exact.estimates(), 1e-12)
    assert found.loglik == pytest.approx(exact.loglik(), rel=1e-12)
