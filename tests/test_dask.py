"""`kfgen.dask` in this process, against the module's own functions."""

import dask
import dask.array as da
import numpy as np
import pytest
from support import assert_close, example, run_python

import kfgen
import kfgen.dask
from kfgen.runtime.host.results import RESULTS

N, T = 11, 6
CART, NILE = example("cart"), example("nile")
RANDOM = np.random.default_rng(0)
Z = np.where(RANDOM.random((N, T, 1)) < 0.2, np.nan, RANDOM.normal(size=(N, T, 1)))
U = RANDOM.normal(size=(N, T, 1))
STEPS = RANDOM.uniform(0.5, 2, (N, T))
STAMPS = np.datetime64("2020-01-01", "ms") + (STEPS.cumsum(1) * 1e3).astype("m8[ms]")
BY_SERIES = {
    "u": U,
    "dt": STEPS,
    "x0": RANDOM.normal(size=(N, 2)),
    "P0": np.eye(2) * RANDOM.uniform(1, 2, (N, 1, 1)),
    "params": {"r": RANDOM.uniform(1, 2, N), "q": 0.3},
}


def lazy(value, size=3):
    if isinstance(value, dict):
        return {key: lazy(item, size) for key, item in value.items()}
    return da.from_array(value, size) if isinstance(value, np.ndarray) else value


def never_computed(*shape, dtype=float):
    return da.zeros(shape, chunks=4).map_blocks(
        lambda _: pytest.fail("computed"), meta=np.zeros((0,) * len(shape), dtype)
    )


def spoilt(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def assert_same(actual, expected):
    computed = actual.compute()
    assert type(computed) is type(expected)
    for name in (*RESULTS, "failed"):
        field, wanted = getattr(actual, name), getattr(expected, name)
        if wanted is None:
            assert field is None
        else:
            assert (field.shape, field.dtype) == (wanted.shape, wanted.dtype)
            assert_close(getattr(computed, name) * 1.0, wanted * 1.0)


@pytest.mark.parametrize("given", [lambda value: value, lazy], ids=["numpy", "dask"])
@pytest.mark.parametrize(
    "function, options",
    [
        ("filter_many", BY_SERIES),
        ("filter_many", {"u": U[0], "dt": STEPS[0], "x0": np.ones(2), "P0": 3.0}),
        ("filter_many", {"u": U[..., 0], "t": STAMPS, "t0": STAMPS[:, 0] - 500}),
        ("filter_many", {"u": {"push": U[..., 0]}, "keep": RESULTS, "threads": 2}),
        ("filter_many", {"u": U, "x0": {"pos": STEPS[:, 0], "vel": STEPS[:, 1]}}),
        ("filter_many", {**BY_SERIES, "dt": 2.0, "gain": "steady", "keep": ()}),
        ("smooth_many", BY_SERIES),
        ("smooth_many", {"u": U, "lag": 2, "start": "update", "keep": "P"}),
    ],
)
def test_results_are_those_of_the_module(function, options, given):
    actual = getattr(kfgen.dask, function)(CART, lazy(Z, 4), **given(options))
    assert actual.x.chunks == ((4, 4, 3), (T,), (2,))
    assert_same(actual, getattr(kfgen.load(CART), function)(Z, **options))


@pytest.mark.parametrize(
    "z",
    [
        Z,
        Z.tolist(),
        lazy(Z[..., 0], 4),
        {"volume": lazy(Z[..., 0], 4), "other": 1},
        lazy(np.ma.masked_array(np.nan_to_num(Z, nan=9.0), np.isnan(Z)), 4),
        da.from_array(Z, ((4, 0, 7), T, 1)),
    ],
)
def test_readings_come_in_every_form(z):
    assert_same(kfgen.dask.filter_many(NILE, z), kfgen.load(NILE).filter_many(Z))


@pytest.mark.parametrize("z", [Z[:0], Z[:, :0]])
def test_no_series_or_no_rows(z):
    expected = kfgen.load(NILE).filter_many(z)
    assert_same(kfgen.dask.filter_many(NILE, z), expected)
    assert_same(kfgen.dask.filter_many(NILE, lazy(z)), expected)


def test_form_and_dtype():
    options = {"form": "sqrt", "dtype": "float32"}
    expected = kfgen.load(NILE, **options).filter_many(Z)
    assert_same(kfgen.dask.filter_many(NILE, lazy(Z, 4), **options), expected)


def test_large_numpy_readings_are_chunked():
    assert kfgen.dask.filter_many(NILE, np.zeros((4000, 1000))).x.npartitions == 2


def test_each_chunk_is_read_and_filtered_once(monkeypatch):
    calls, run_chunk = [], kfgen.dask._arrays.run_chunk

    def counted(call, first, *arguments):
        calls.append(first)
        return run_chunk(call, first, *arguments)

    monkeypatch.setattr(kfgen.dask._arrays, "run_chunk", counted)
    estimate = kfgen.dask.filter_many(NILE, lazy(Z, 4))
    assert not calls
    dask.compute(estimate.x.mean(), estimate.P, estimate.loglik, estimate.failed)
    assert sorted(calls) == [0, 4, 8]
    estimate.x[5].compute()
    assert calls[3:] == [4]
    assert_close(dask.compute(estimate)[0].x, kfgen.load(NILE).filter_many(Z).x)


def test_later_edits_do_not_reach_the_result():
    z, x0 = Z.copy(), np.ones(1)
    estimate = kfgen.dask.filter_many(NILE, z, x0=x0)
    z[:], x0[:] = 0, 1e6
    assert_same(estimate, kfgen.load(NILE).filter_many(Z, x0=1))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"z": never_computed(N, T, 2)}, r"z must have shape \(N, T, 1\)"),
        ({"z": never_computed(N, T, dtype=complex)}, "real numbers"),
        ({"z": {"Y": never_computed(N, T)}}, "column named 'y'"),
        ({"z": lazy(Z)[lazy(STEPS[:, 0]) > 1]}, "compute_chunk_sizes"),
        ({"z": spoilt(Z, (9, 2), np.inf)}, "^series 9: z holds inf in row 2;"),
        ({"u": None}, "u is missing"),
        ({"u": never_computed(N - 1, T, 1)}, r"\(11, 6, 1\).*\(10, 6, 1\)"),
        ({"u": spoilt(U, (6, 1), np.nan)}, "^series 6: u must .* in row 1$"),
        ({"dt": -1.0}, "^dt must be finite"),
        ({"dt": spoilt(STEPS, (10, 3), -1)}, "^series 10: dt must .* in row 3$"),
        ({"dt": 1.0, "t": never_computed(N, T)}, "either dt or t"),
        ({"x0": never_computed(N, 3)}, r"x0 must have shape .*\(11, 2\)"),
        ({"P0": -1.0}, "^P0 "),
        ({"P0": "large"}, "'stationary'"),
        ({"params": {"rr": never_computed(N)}}, "did you mean 'r'"),
        ({"params": {"r": never_computed(N), "q": np.nan}}, "^param 'q' must be"),
        ({"params": {"r": spoilt(np.ones(N), 7, -1)}}, "^series 7: "),
        ({"params": [1.0]}, "params must map"),
        ({"keep": ["Q"]}, "keep names 'Q'"),
        ({"start": "now"}, "start must be"),
        ({"gain": "fast"}, "gain must be"),
        ({"threads": 0}, "threads must be"),
        ({"form": "best"}, "best"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    arguments = {"z": never_computed(N, T, 1), "u": never_computed(N, T, 1)}
    with pytest.raises(ValueError, match=message):
        kfgen.dask.filter_many(CART, **arguments | options)


def test_a_bad_lag_or_model_is_refused_at_once():
    with pytest.raises(ValueError, match="lag must be"):
        kfgen.dask.smooth_many(NILE, never_computed(N, T), lag=-1)
    with pytest.raises(kfgen.ModelError, match=r"expected a kfgen\.Model"):
        kfgen.dask.filter_many(kfgen.load(NILE), Z)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"z": spoilt(Z, (9, 2), np.inf)}, "^series 9: z holds inf in row 2;"),
        ({"params": {"r": spoilt(np.ones(N), 5, -1)}}, "^series 5: param 'r'"),
    ],
)
def test_faults_in_lazy_values_name_the_series(options, message):
    estimate = kfgen.dask.filter_many(NILE, **lazy({"z": Z} | options, 4))
    with pytest.raises(ValueError, match=message):
        estimate.compute()


def test_a_failed_series_is_marked_and_named():
    noise = spoilt(np.ones(N), 6, 0)
    options = {"params": {"q": noise, "r": noise}, "P0": 0.0}
    with pytest.warns(RuntimeWarning, match="1 of 11 series failed"):
        expected = kfgen.load(NILE).filter_many(Z, **options)
    with pytest.warns(RuntimeWarning, match="1 of series 4 to 7 .* first series 6 "):
        assert_same(kfgen.dask.filter_many(NILE, lazy(Z, 4), **options), expected)
    assert np.flatnonzero(expected.failed).tolist() == [6]


def test_dask_is_an_extra(tmp_path):
    code = """
import sys, kfgen
assert "dask" not in sys.modules
sys.modules["dask"] = None
try:
    import kfgen.dask
except ImportError as error:
    print(error)
del sys.modules["dask"]
print(kfgen.dask.__all__)
"""
    assert run_python(code, tmp_path).stdout.splitlines() == [
        'kfgen.dask needs Dask: pip install "kfgen[dask]"',
        "['filter_many', 'fit_many', 'smooth_many']",
    ]
