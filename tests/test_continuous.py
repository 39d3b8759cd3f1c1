"""Continuous time: exact discretisation, Runge-Kutta, Kalman-Bucy and observers."""

import functools

import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import sympy as sp
from oracle import JointGaussian
from support import FORMS, assert_close, assert_estimates, load

from kfgen import Model, Sensor, t

q, r, tau, x, v = sp.symbols("q r tau x v")


def exact_step(A, Q, step):
    """The transition, its integral and the noise, by Van Loan's method in mpmath."""
    n, zero = len(A), np.zeros_like(A)
    blocks = np.block([[-A, Q, zero], [zero, A.T, zero], [zero, np.eye(n), zero]])
    with mpmath.workdps(60 + int(np.abs(A.diagonal()).max() * step)):
        E = mpmath.expm(mpmath.matrix(blocks.tolist()) * step)
        F = E[n : 2 * n, n : 2 * n].T
        parts = F, E[2 * n :, n : 2 * n].T, F * E[:n, n : 2 * n]
        return [np.array(part.tolist(), float) for part in parts]


def singer(time_constant):
    return np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / time_constant]])


@pytest.mark.parametrize(
    ("F", "values"),
    [
        (singer(tau), [60, 0.5, 1e9]),
        ([[0, 1, 0], [0, 0, tau], [0, 0, 0]], [2]),
        ([[0, 1, 0], [-tau, -0.1, 1], [0, 0, -1]], [4, 0.0025]),
    ],
    ids=["singer", "nilpotent", "oscillator"],
)
def test_each_entry_is_right_at_any_step(F, values):
    options = {"params": {tau: 1, q: 1}, "time": "continuous-discrete"}
    module = load(
        Model.linear(
            "moving", F=F, G=[0, 0, 1], B=[0, 0, 1], H=[1, 0, 0], Q=q, R=1, **options
        )
    )
    for value in values:
        A = np.array(sp.Matrix(F).subs(tau, value), float)
        for step in (1e-5, 0.01, 1.0, 100.0):
            transition, held, noise = exact_step(A, np.diag([0.0, 0, 1]), step)
            starts, pushes = np.eye(4, 3), np.eye(4)[:, 3, None, None]
            found = module.filter_many(
                np.full((4, 1), np.nan),
                u=pushes,
                dt=step,
                x0=starts,
                P0=0,
                params={"tau": value},
            )
            np.testing.assert_allclose(found.x[:3, 0].T, transition, rtol=1e-9)
            np.testing.assert_allclose(found.x[3, 0], held[:, 2], rtol=1e-9)
            scale = np.sqrt(np.outer(noise.diagonal(), noise.diagonal()))
            assert (np.abs(found.P[0, 0] - noise) <= 1e-10 * scale).all()


def test_singers_position_noise_does_not_cancel():
    model = Model.linear(
        "singer",
        F=singer(60),
        G=[0, 0, 1],
        H=[1, 0, 0],
        Q=1,
        R=1,
        time="continuous-discrete",
    )
    noise = load(model).forecast(1, dt=0.01, P0=0).P[0, 0, 0]
    assert noise == pytest.approx(4.999537064593e-12, rel=1e-12, abs=0)


def test_a_slow_mode_beside_a_fast_one():
    model = Model.linear(
        "stiff",
        F=np.diag([-1e9, -1e-3]),
        H=[1, 1],
        Q=1,
        R=1,
        time="continuous-discrete",
    )
    found = load(model).forecast(1, dt=100.0, x0=[1, 1], P0=0)
    np.testing.assert_allclose(found.x[0], [0, np.exp(-0.1)], rtol=1e-12)
    np.testing.assert_allclose(
        found.P[0].diagonal(), [5e-10, -np.expm1(-0.2) / 2e-3], rtol=1e-12
    )


@pytest.mark.parametrize("damping", [0, 0.7])
def test_uneven_steps_and_an_input(damping):
    A, Q = np.array([[0, 1], [0, -damping]], float), np.diag([0, 0.3])
    module = load(
        Model.linear(
            "uneven", F=A, B=[0, 1], H=[1, 0], Q=Q, R=0.5, time="continuous-discrete"
        )
    )
    steps, u = np.array([0.1, 0, 2.5, 0.4, 0.4, 1.0]), np.array([0, 0, 3.0, 0, 0, 0])
    z = np.array([[0.3], [0.1], [np.nan], [5], [7], [9]])
    F, held, noise = map(
        np.array, zip(*(exact_step(A, Q, h) for h in steps), strict=True)
    )
    exact = JointGaussian(
        z,
        F,
        np.eye(1, 2),
        noise,
        np.eye(1) / 2,
        np.zeros(2),
        np.eye(2),
        b=held[:, :, 1] * u[:, None],
    )
    assert_estimates(module.filter(z, u=u, dt=steps), exact.estimates())
    assert_estimates(module.smooth(z, u=u, dt=steps), exact.smoothed())
    assert_estimates(
        module.smooth(z, u=u, t=5 + steps.cumsum(), t0=5), exact.smoothed()
    )
    halves, whole = (module.forecast(k, u=np.ones(k), dt=3 / k) for k in (2, 1))
    assert_close(halves.P[-1], whole.P[-1], 1e-14)
    assert_close(halves.x[-1], whole.x[-1], 1e-14)


def solved(slope, start, P0, times):
    def both(time, y):
        n = len(start)
        dx, dP = slope(time, y[:n], y[n:].reshape(n, n))
        return [*dx, *dP.ravel()]

    y = scipy.integrate.solve_ivp(
        both, times, [*start, *np.ravel(P0)], "DOP853", rtol=1e-12, atol=1e-14
    ).y[:, -1]
    return y[: len(start)], y[len(start) :].reshape(np.shape(P0))


def test_runge_kutta_converges_at_fourth_order():
    def slope(time, state, P):
        A = np.array([[0, 1], [-np.cos(state[0]), -time]])
        noise = np.diag([0, 1 + state[0] ** 2])
        return [state[1], -np.sin(state[0]) - time * state[1]], A @ P + P @ A.T + noise

    exact, errors = solved(slope, [1, 0], np.eye(2), (2, 3)), []
    for substeps in (8, 16, 200):  # the last is too long to unroll
        model = Model(
            "swing",
            states=[x, v],
            derivative=[v, -sp.sin(x) - t * v],
            Q=[0, 1 + x**2],
            sensors=[Sensor("s", {"y": x}, R=1)],
            substeps=substeps,
        )
        found = load(model).forecast(1, dt=1.0, t0=2, x0=[1, 0])
        errors.append(
            [np.abs(found.x[0] - exact[0]).max(), np.abs(found.P[0] - exact[1]).max()]
        )
    assert (np.divide(errors[0], errors[1]) > 13).all()
    assert max(errors[2]) < 1e-9


FIRST_ORDER = Model.linear(
    "first", F=-1, H=1, Q=q, R=r, params={q: 1, r: 1}, time="continuous"
)


@pytest.mark.parametrize(
    ("density", "noise", "early", "late"),
    [
        (0.1, 0.1, 0.0751780086, 0.0414213562),
        (1, 0.1, 0.2351070773, 0.2316624790),
        (1, 1, 0.4828488205, 0.4142135624),
    ],
)
def test_first_order_system(density, noise, early, late):
    module, params = load(FIRST_ORDER), {"q": density, "r": noise}
    found = module.riccati([1e9, 0, 0.7], params=params)
    np.testing.assert_allclose(found[:, 0, 0], [late, 1, early], atol=1e-10)
    steady = module.steady_state(params=params)
    np.testing.assert_allclose(
        [steady.P, steady.P_prior, steady.gain * noise], late, atol=1e-10
    )
    # Sampled a million times slower than its pole, it just settles on each reading.
    slow = module.filter([2.0, 3.0], dt=1e6, params=params)
    K = late / noise
    np.testing.assert_allclose(slow.x[:, 0], np.array([2, 3]) * K / (1 + K), rtol=1e-8)
    assert slow.loglik is None


def test_double_integrator_and_an_undriven_unstable_mode():
    model = Model.linear(
        "double",
        F=[[tau, 1], [0, 0]],
        G=[0, 1],
        H=[1, 0],
        Q=q,
        R=r,
        params={q: 2, r: 3, tau: 0},
        time="continuous",
    )
    module, cross = load(model), 6**0.5
    expected = [[2**0.75 * 3**0.75, cross], [cross, 2**1.25 * 3**0.25]]
    assert_close(module.steady_state().P, expected)
    assert_close(module.riccati(1e4), expected)
    assert_close(
        module.riccati(2000.0, P0=[1, 0], params={"q": 0, "tau": 1}), [[6, 0], [0, 0]]
    )


A, H = np.array([[0, 1], [-2, -0.3]]), np.array([[1, 0.2], [0, 1]])
Q = np.diag([0.2, 1.0])
R = np.array([[0.1, 0.02], [0.02, 0.3]])
S = np.array([[0.05, 0], [0.1, 0.2]])
COUPLED = Model.linear("coupled", F=A, H=H, Q=Q, R=R, S=S, B=[0, 1], time="continuous")
READINGS = np.array([[1, 0.5], [np.nan, -1], [np.nan, np.nan], [0.2, 0.1]])
STEPS, PUSHES = np.array([0.3, 2.0, 0.5, 0.01]), np.array([1.0, 0, -1, 0])


def coupled_by_ode(gain=None, readings=READINGS, steps=STEPS, x0=(0, 0)):
    state, results = (np.array(x0, float), np.eye(2)), []
    for z, step, push in zip(readings, steps, PUSHES, strict=True):

        def slope(_, mean, P, z=z, push=push):
            seen = ~np.isnan(z)
            h, noise, cross = H[seen], R[np.ix_(seen, seen)], S[:, seen]
            K = (
                (P @ h.T + cross) @ np.linalg.inv(noise)
                if gain is None
                else gain[:, seen]
            )
            half = (A - K @ h) @ P - K @ cross.T
            return A @ mean + [0, push] + K @ (
                z[seen] - h @ mean
            ), half + half.T + Q + K @ noise @ K.T

        results.append(state := solved(slope, *state, (0, step)))
    return map(np.array, zip(*results, strict=True))


@pytest.mark.parametrize("form", FORMS)
def test_kalman_bucy_with_gaps_and_correlated_noise(form):
    module, (means, covariances) = load(COUPLED, form), coupled_by_ode()
    found = module.filter(READINGS, u=PUSHES, dt=STEPS, keep=("P", "gain"))
    assert_close(found.x, means)
    assert_close(found.P, covariances)
    assert_close(found.gain[-1], (covariances[-1] @ H.T + S) @ np.linalg.inv(R))


@pytest.mark.parametrize("shared", [False, True], ids=["own gaps", "shared gaps"])
def test_kalman_bucy_for_many_series(shared):
    module, rng = load(COUPLED), np.random.default_rng(0)
    z, x0 = rng.normal(size=(9, 4, 2)), rng.normal(size=(9, 2))
    gaps = np.isnan(READINGS) if shared else rng.random(z.shape) < 0.3
    z = np.where(gaps, np.nan, z)
    # Steps of unlike lengths take unlike numbers of doublings.
    steps = STEPS if shared else STEPS * 10 ** rng.uniform(-2, 0.3, (9, 4))
    found = module.filter_many(z, u=PUSHES, dt=steps, x0=x0)
    smoothed = module.smooth_many(z, u=PUSHES, dt=steps, x0=x0)
    assert found.loglik is None
    for i, own in enumerate(np.broadcast_to(steps, (9, 4))):
        means, covariances = coupled_by_ode(None, z[i], own, x0[i])
        assert_close(found.x[i], means)
        assert_close(found.P[i], covariances)
        alone = module.smooth(z[i], u=PUSHES, dt=own, x0=x0[i])
        assert_close(smoothed.x[i], alone.x)
        assert_close(smoothed.P[i], alone.P)


def test_kalman_bucy_live_smoothed_and_with_a_fixed_gain():
    module, gain = load(COUPLED), np.array([[2.0, 0], [1, 3]])
    means, covariances = coupled_by_ode(gain)
    observer = module.filter(READINGS, u=PUSHES, dt=STEPS, gain=gain)
    assert_close(observer.x, means)
    assert_close(observer.P, covariances)
    live = module.Filter()
    for row in zip(READINGS, PUSHES, STEPS, strict=True):
        live.step(*row)
    assert_close(live.x, list(next(coupled_by_ode()))[-1])
    with pytest.raises(ValueError, match="held over a step"):
        live.update(READINGS[0])
    with pytest.raises(ValueError, match="'nis', which has no meaning"):
        module.filter(READINGS, u=PUSHES, dt=STEPS, keep="nis")
    # The smoother is the limit of ever more samples, each with noise R / dt.
    fine, pull = 20_000, S @ np.linalg.inv(R)
    sampled = Model.linear(
        "sampled",
        F=A - pull @ H,
        B=pull,
        H=H,
        Q=Q - pull @ S.T,
        R=R * fine,
        time="continuous-discrete",
    )
    z = READINGS[[0, 3, 0]]
    limit = load(sampled).smooth(z.repeat(fine, 0), u=z.repeat(fine, 0), dt=1 / fine)
    smoothed = module.smooth(z, u=np.zeros(3), dt=1.0)
    assert_close(smoothed.x, limit.x[fine - 1 :: fine], 5e-4)
    assert_close(smoothed.P, limit.P[fine - 1 :: fine], 5e-4)


def test_nonlinear_kalman_bucy_is_stable_on_long_steps():
    sensor = Sensor("s", {"y": x + x**3 / 10}, R=1e-3, continuous=True)
    model = Model(
        "bent", states=[x, v], derivative=[v, -sp.sin(x)], Q=[0, 1], sensors=[sensor]
    )

    def slope(_, mean, P, z=0.8):
        F = np.array([[0, 1], [-np.cos(mean[0]), 0]])
        h = np.array([1 + 0.3 * mean[0] ** 2, 0])
        K = P @ h / 1e-3
        moved = np.array([mean[1], -np.sin(mean[0])]) + K * (
            z - mean[0] - mean[0] ** 3 / 10
        )
        return moved, F @ P + P @ F.T + np.diag([0, 1]) - 1e-3 * np.outer(K, K)

    found = load(model).filter([0.8], dt=5.0)
    mean, P = solved(slope, [0, 0], np.eye(2), (0, 5))
    assert_close(found.x[0], mean, 1e-8)
    assert_close(found.P[0], P, 1e-8)
    # Each series needs its own number of inner steps.
    z, steps = np.linspace(-1, 1, 9), np.geomspace(1e-3, 0.5, 9)
    many = load(model).filter_many(z[:, None], dt=steps[:, None])
    for i in range(9):
        own = functools.partial(slope, z=z[i])
        mean, P = solved(own, [0, 0], np.eye(2), (0, steps[i]))
        assert_close(many.x[i, 0], mean, 1e-8)
        assert_close(many.P[i, 0], P, 1e-8)


def test_riccati_of_a_time_varying_model():
    model = Model.linear(
        "varying",
        F=[[0, 1], [-sp.cos(t), 0]],
        H=[1, 0],
        Q=[0, 1],
        R=1 + t,
        time="continuous",
    )

    def slope(time, mean, P):
        F = np.array([[0, 1], [-np.cos(time), 0]])
        return mean, F @ P + P @ F.T + np.diag([0, 1]) - np.outer(P[0], P[0]) / (
            1 + time
        )

    module = load(model)
    for found, time in zip(module.riccati([0.5, 7], P0=0), (0.5, 7), strict=True):
        assert_close(found, solved(slope, [0, 0], np.zeros((2, 2)), (0, time))[1], 1e-8)
    with pytest.raises(ValueError, match="change with t"):
        module.steady_state()


def test_simulated_continuous_readings_are_averages_over_the_step():
    run = load(COUPLED).simulate(1, runs=100_000, seed=0, u=[0], dt=0.5, P0=0)
    both = np.block([[A, np.zeros((2, 2))], [H, np.zeros((2, 2))]])
    expected = exact_step(both, np.block([[Q, S], [S.T, R]]), 0.5)[2]
    assert_close(np.cov(np.hstack([run.x[:, 0], 0.5 * run.z[:, 0]]).T), expected, 0.015)
