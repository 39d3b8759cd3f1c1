"""However the arguments come, the answer is right or the fault is named."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numba.core import event
from support import LOWERINGS, assert_close, assert_estimates, example, load

from kfgen import Model, Sensor

Z = np.array([[1, 2], [3, 5], [4, 7], [6, 8], [9, 9]], float)
GAPS = np.array([[1, 1], [0, 0], [0, 1], [0, 0], [1, 1]], bool)


@pytest.fixture(scope="module")
def tracker():
    return load(example("tracker"))


@pytest.fixture(scope="module")
def cart():
    return load(example("cart"))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@contextlib.contextmanager
def nothing_compiled():
    with event.install_recorder("numba:compiler_lock") as recorder:
        yield
    assert not recorder.buffer


def test_every_kind_of_array_gives_the_same_and_compiles_nothing(tracker):
    expected = tracker.filter(Z)
    records = np.zeros(5, [("flag", "i1"), ("north", "f8"), ("east", "f8")])
    records["east"], records["north"] = Z.T
    for z in (
        *(Z.astype(kind) for kind in (int, np.uint8, np.float32, object, ">f8")),
        *(
            read_only(Z),
            np.asfortranarray(Z),
            Z.repeat(2, axis=0)[::2],
            Z.tolist(),
            records,
        ),
        np.frombuffer(b"\0" + Z.tobytes(), offset=1).reshape(5, 2),
        {"north": Z[:, 1], "east": list(Z[:, 0]), "note": "anything"},
        pd.DataFrame(
            {"note": list("abcde"), "north": Z[:, 1], "east": Z[:, 0].astype(int)}
        ),
        pd.DataFrame(Z, columns=["east", "north"]).astype("Int64"),
    ):
        with nothing_compiled():
            assert (tracker.filter(z).x == expected.x).all()


@pytest.mark.parametrize(
    "spelt",
    [
        lambda array: array.astype(int),
        lambda array: array.astype(np.float32),
        read_only,
        np.asfortranarray,
        lambda array: array.repeat(2, axis=-1)[..., ::2],
        np.ndarray.tolist,
    ],
    ids=["int", "float32", "read-only", "fortran", "strided", "list"],
)
def test_every_other_argument_may_be_any_kind_of_array(cart, spelt):
    z, u, steps = np.random.default_rng(0).integers(1, 9, (3, 9, 5)).astype(float)
    P0 = np.eye(2) * z[:, :1, None] + 1
    given = {"z": z, "u": u, "dt": steps, "x0": u[:, :2].copy(), "P0": P0}
    expected = cart.filter_many(**given)
    with nothing_compiled():
        found = cart.filter_many(**{k: spelt(array) for k, array in given.items()})
    assert (found.x == expected.x).all()
    assert (found.P == expected.P).all()


def test_every_way_to_mark_a_gap(tracker):
    z = np.where(GAPS, np.nan, Z)
    expected, table = tracker.filter(z), pd.DataFrame(z, columns=["east", "north"])
    masked = np.ma.array(np.where(GAPS, 1e9, Z), mask=GAPS)
    for given in (
        *(masked, masked.astype(int), list(masked), np.where(GAPS, None, Z).tolist()),
        *(
            table.astype("Float64"),
            table.astype("Int64"),
            table.astype("double[pyarrow]"),
        ),
    ):
        assert (tracker.filter(given).x == expected.x).all()
    live = tracker.Filter()
    for row in masked:
        live.step(row)
    assert_close(live.x, expected.x[-1])
    assert tracker.filter(np.full((3, 2), np.nan)).loglik == 0


def test_the_callers_arrays_are_left_alone(tracker):
    given = {"x0": np.ones(4), "P0": np.eye(4), "dt": np.ones(5)}
    z, copies = Z.copy(), {name: array.copy() for name, array in given.items()}
    tracker.filter(z, **given)
    tracker.smooth(z, **given)
    assert (z == Z).all()
    assert all((given[name] == copies[name]).all() for name in given)


def test_empty_and_single(tracker, cart):
    for run in (tracker.filter, tracker.smooth):
        for z in (np.zeros((0, 2)), []):
            empty = run(z)
            assert (empty.x.shape, empty.P.shape, empty.loglik) == (
                (0, 4),
                (0, 4, 4),
                0,
            )
    assert tracker.filter([], t=[]).x.shape == (0, 4)
    assert cart.filter([], u=[]).x.shape == (0, 2)
    none = tracker.filter_many(
        np.zeros((0, 5, 2)), x0=np.zeros((0, 4)), params={"q": np.zeros(0)}
    )
    assert (none.x.shape, none.loglik.shape, none.failed.shape) == (
        (0, 5, 4),
        (0,),
        (0,),
    )
    assert tracker.smooth_many(np.zeros((3, 0, 2))).P.shape == (3, 0, 4, 4)
    assert (tracker.filter_many([Z]).x[0] == tracker.filter(Z).x).all()


def test_what_is_not_kept_is_none(tracker):
    estimate = tracker.filter(Z, keep=())
    assert estimate.P is estimate.loglik is estimate.gain is estimate.nis is None
    assert_close(estimate.x, tracker.filter(Z).x, 1e-14)


def test_chunks_give_the_same_as_one_call(cart):
    z, u, steps = Z[:, 0], Z[:, 1], np.array([0.1, 0, 2.5, 1, 1])
    whole = cart.filter(z, u=u, dt=steps)
    first = cart.filter(z[:2], u=u[:2], dt=steps[:2])
    rest = cart.filter(z[2:], u=u[2:], dt=steps[2:], x0=first.x[-1], P0=first.P[-1])
    assert_close(rest.x, whole.x[2:], 1e-14)
    assert_close(first.loglik + rest.loglik, whole.loglik, 1e-14)


def test_timestamps(cart):
    z, u, seconds = Z[:, 0], Z[:, 1], np.array([10, 10, 11.5, 12, 14])
    live = cart.Filter()
    for k, step in enumerate(np.diff(seconds, prepend=10)):
        live.step(z[k], u[k], step) if step else live.update(z[k])
    dates = pd.Timestamp("2024-03-31 01:59:50", tz="Europe/Berlin") + pd.to_timedelta(
        seconds, "s"
    )
    for t in (
        seconds,
        dates,
        pd.Series(dates),
        dates.tz_convert(None).to_numpy(),
        list(dates),
        dates - dates[0],
    ):
        assert_close(cart.filter(z, u=u, t=t).x[-1], live.x)
    nanoseconds = 1_700_000_000_000_000_001 + np.arange(5)
    assert_close(
        cart.filter(z, u=u, t=nanoseconds).x, cart.filter(z, u=u, start="update").x
    )
    assert_close(
        cart.filter(z, u=u, dt=datetime.timedelta(seconds=2)).x,
        cart.filter(z, u=u, dt=2).x,
    )


def test_each_series_may_have_its_own_options(cart):
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(2, 9, 6))
    own = {
        "x0": rng.normal(size=(9, 2)),
        "P0": np.eye(2) * rng.uniform(1, 2, (9, 1, 1)),
        "u": u,
    }
    noise = rng.uniform(0.1, 1, 9)
    for name, clock in (
        ("dt", rng.uniform(0, 2, (9, 6))),
        ("t", rng.integers(2, size=(9, 6)).cumsum(1)),
    ):
        many = cart.filter_many(
            z, params={"r": noise, "q": 0.3}, **own, **{name: clock}
        )
        for i in range(9):
            alone = cart.filter(
                z[i],
                params={"r": noise[i], "q": 0.3},
                **{k: v[i] for k, v in (own | {name: clock}).items()},
            )
            assert_close(many.x[i], alone.x)
            assert_close(many.loglik[i], alone.loglik)


def test_unused_inputs_and_steps_may_be_nan(cart):
    z, holed = Z[:, 0], np.array([np.nan, 1, 1, 1, 1])
    found = cart.filter(z, u=holed, dt=holed, start="update")
    assert_estimates(found, cart.filter(z, u=np.ones(5), start="update"))


def test_to_pandas(tracker):
    table = pd.DataFrame(Z, columns=["east", "north"], index=list("abcde"))
    estimate = tracker.filter(table, keep=("P", "nis"))
    frame = estimate.to_pandas()
    assert list(frame) == [
        *tracker.STATES,
        *(f"{s}_sd" for s in tracker.STATES),
        "fix_nis",
    ]
    assert frame.loc["c", "north_sd"] == np.sqrt(estimate.P[2, 1, 1])
    many = tracker.filter_many([Z, 2 * Z])
    assert many.to_pandas().loc[(1, 3), "east"] == many.x[1, 3, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z": np.ones((1, 5))}, r"z must have shape \(T, 1\).* has shape \(1, 5\)"),
        ({"z": np.ones((5, 2))}, r"z must have shape \(T, 1\).* has shape \(5, 2\)"),
        ({"z": 1.0}, r"z must have shape .* has shape \(\)"),
        ({"z": None}, "z must have shape"),
        ({"z": ["1", "2"]}, "z must be an array of real numbers"),
        ({"z": [1j]}, "z must be an array of real numbers"),
        ({"z": [[1], [1, 2]]}, "z must be an array of real numbers"),
        ({"z": {"why": [1]}}, r"column named 'y', but has \['why'\]"),
        ({"z": [1, 2, 3, -np.inf, 5]}, "z holds inf.* in row 3"),
        ({"u": None}, "u is missing; cart has the inputs push"),
        ({"u": np.ones(4)}, r"u must have shape \(5, 1\).* has shape \(4,\)"),
        ({"u": [1, 1, np.nan, 1, 1]}, "'push' is not in row 2"),
        ({"dt": -1}, "dt must be finite and not negative"),
        ({"dt": [1, np.nan, 1, 1, 1]}, "dt must be finite .* row 1"),
        ({"dt": [0.1, 0, 2.5, -1, 1]}, "dt must be .* not negative.* row 3"),
        ({"dt": [1, 1]}, r"dt must have shape \(\) or \(5,\), but has shape \(2,\)"),
        ({"dt": 1, "t": range(5)}, "either dt or t"),
        ({"t": [0, 1, 3, 2, 4]}, "t must not decrease .* row 3"),
        ({"t": np.array([0, 1, 3, 2, 4], np.uint8)}, "t must not decrease .* row 3"),
        ({"t": [0, 1, np.nan, 2, 4]}, "t must be finite.* row 2"),
        ({"t": range(5), "t0": 1}, "before t0"),
        ({"t": range(5), "t0": np.datetime64("2020-01-01")}, "same kind as t"),
        ({"x0": [1, 2, 3]}, r"x0 must have shape \(2,\).* has shape \(3,\)"),
        ({"x0": [1, np.nan]}, "x0 must be finite"),
        ({"x0": {"pos": 1}}, r"x0 must have .* 'vel', but has \['pos'\]"),
        ({"P0": {"pos": 1}}, r"P0 must have .* 'vel', but has \['pos'\]"),
        ({"P0": np.eye(3)}, r"P0 must have shape \(2, 2\)"),
        ({"P0": [[1, 0.5], [0, 1]]}, "P0 is not symmetric"),
        ({"P0": [[1, 2], [2, 1]]}, "P0 is not positive semidefinite"),
        ({"P0": [[0, 1e-3], [1e-3, 1]]}, "P0 is not positive semidefinite"),
        ({"P0": np.nan}, "P0 holds a value that is not finite"),
        ({"params": {"qq": 1}}, "names 'qq' .did you mean 'q'"),
        ({"params": {"q": -1}}, "Q has the negative variance -1"),
        ({"params": {"r": -1}}, "R of sensor 'gps' has the negative"),
        ({"params": {"r": [1, 2]}}, "param 'r' must have shape"),
        ({"params": {"r": np.nan}}, "param 'r' must be finite"),
        ({"params": [1, 2]}, "params must map names"),
        ({"start": "middle"}, "start must be"),
        ({"keep": ["covariance"]}, "keep names 'covariance'"),
        ({"gain": "optimal"}, "gain must be"),
    ],
)
def test_a_bad_argument_is_named(cart, options, message):
    with pytest.raises(ValueError, match=message):
        cart.filter(**{"z": Z[:, 0], "u": Z[:, 1]} | options)


@pytest.mark.parametrize(
    ("param", "name"), [("a", "Q"), ("b", "R of sensor 'z'"), ("c", "P0")]
)
def test_a_param_that_makes_a_covariance_indefinite(param, name):
    params = dict.fromkeys(sp.symbols("a b c"), 0.5)
    Q, R, P0 = ([[1, value], [value, 1]] for value in params)
    module = load(
        Model.linear("tied", F=np.eye(2), H=np.eye(2), Q=Q, R=R, P0=P0, params=params)
    )
    for call in (
        lambda: module.filter(Z, params={param: 1.01}),
        lambda: module.smooth_many([Z, Z], params={param: [0.5, -1.01]}),
        lambda: module.Filter(params={param: 1.01}),
    ):
        with pytest.raises(ValueError, match=f"^{name} is not positive semidefinite"):
            call()


def test_a_labelled_start_is_matched_by_name(cart):
    for start in ({"vel": 2, "pos": 1}, pd.Series({"vel": 2.0, "pos": 1.0})):
        live = cart.Filter(start, start)
        assert (live.x.tolist(), live.P.tolist()) == ([1, 2], [[1, 0], [0, 2]])
    names = ["vel", "pos"]
    live.P = pd.DataFrame([[4.0, 1], [1, 3]], names, names)
    assert live.P.tolist() == [[3, 1], [1, 4]]


def test_setting_a_matrix_of_a_live_filter_warns(cart):
    for live in (cart.Filter(), cart.Bank()):
        assert not hasattr(live, "R")
        with pytest.warns(UserWarning, match="setting R has no effect"):
            live.R = 4.0
        assert live.R == 4.0


def test_other_bad_calls(tracker):
    nile = load(example("nile"))
    for call, message in (
        (lambda: nile.filter([1.0], dt=1), "never mentions dt"),
        (lambda: nile.filter([1.0], u=[1]), "has no inputs"),
        (lambda: tracker.filter_many(Z), r"\(N, T, 2\).* has shape \(5, 2\)"),
        (lambda: tracker.filter_many([Z], threads=0), "threads must be"),
        (
            lambda: tracker.filter_many([Z] * 2, x0=np.ones((3, 4))),
            r"\(2, 4\), but has",
        ),
        (lambda: tracker.filter_many([Z, Z * np.inf]), "row 0 of series 1"),
        (lambda: tracker.filter_many([Z] * 2, params={"q": [1, -1]}), r"\(series 1\)"),
        (lambda: tracker.smooth(Z, lag=-1), "lag must be"),
        (lambda: tracker.smooth_point(Z, 5), "k must be a row"),
        (lambda: tracker.forecast(1.5), "steps must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_result_too_large_for_memory_points_to_keep(tracker):
    with pytest.raises(
        MemoryError, match=r"P, of shape .* GB; ask for less with keep="
    ):
        tracker.allocated("P", (10**9, 10**6, 4, 4), float)


@pytest.mark.parametrize("lowering", LOWERINGS)
def test_inf_is_refused_even_where_it_would_move_nothing(lowering):
    x = sp.Symbol("x")
    sensors = [Sensor("gated", {"a": x}, R=1, gate=0.9), Sensor("idle", {"b": 0}, R=1)]
    model = Model("deaf", states=[x], transition=[x], Q=1, sensors=sensors)
    module = load(model, None, lowering)
    for component in range(2):
        z = np.zeros((3, 2))
        z[1, component] = -np.inf
        with pytest.raises(ValueError, match="z holds inf in row 1;"):
            module.filter(z)
        with pytest.raises(ValueError, match="z holds inf in row 1 of series 1"):
            module.filter_many([np.zeros((3, 2)), z])
