"""Any mix of features equals the reference, or is refused as docs/limits.md says."""

import contextlib
import decimal
import pickle
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from pairings import PARAMS, draw_case, model_of, reference
from playing import CFilter, minimal, played
from random_models import pick
from reference import INFINITE
from running import run as run_command
from support import ROOT, load, seeds

import kfgen
from kfgen.building import import_text
from kfgen.compiler import compile_model
from kfgen.runtime.host.readings import as_readings
from kfgen.tools import loaded

# In standard deviations. The reference's differences are good to about 1e-9.
TOLERANCES = {"float64": 1e-7, "float32": 2e-3}
# What is refused: the manual's words for the two features, and the error's.
REFUSED = {
    ("diffuse", "unscented"): ("A diffuse start", "the unscented filter", "inf|finite"),
    ("diffuse", "modes"): ("A diffuse start", "an IMM", "diffuse|finite"),
    ("diffuse", "c"): ("A diffuse start", "the C and minimal targets", "diffuse"),
    ("diffuse", "minimal"): ("A diffuse start", "the C and minimal targets", "diffuse"),
    ("diffuse", "kernels"): ("A diffuse start", "the `njit` kernels", "P must be fin"),
    ("unscented", "iterations"): ("The unscented filter", "`iterations`", "iterations"),
    ("modes", "minimal"): ("An IMM", "the minimal target", "IMM"),
    ("modes", "point"): ("An IMM", "`smooth_point`", "smooth_point"),
    ("modes", "P_lag"): ("`P_lag`", "an IMM", "P_lag"),
    ("modes", "resting in the call"): ("A stationary start in a call", "an IMM", "IMM"),
    ("curved motion", "resting in the call"): (
        "A stationary start in a call",
        "a motion that is not linear",
        "stationary start in a call",
    ),
}


def options_of(case, rows=slice(None)):
    options = {"params": case.params[0]}
    if len(case.params) > 1 and case.params[0] != case.params[1]:
        options["params"] = {name: [p[name] for p in case.params] for name in PARAMS}
    if case.inputs:
        options["u"] = case.u[rows]
    if "uneven steps" in case.has:
        options["dt"] = case.dt[rows]
    return options | (case.start if "start in the call" in case.has else {})


def assert_row(case, x, P, expected, rough=False):
    """A `rough` result adds up corrections to a rotation as vectors."""
    space, tolerance = case.numpy[0].space, TOLERANCES[case.dtype]
    x_exact, P_exact = expected[0], expected[1].astype(float)
    sd = np.sqrt(P_exact.diagonal())
    if rough and space.turns.any():
        tolerance += 3 * sd[space.turns].max()
    known = sd**2 < INFINITE
    assert x.dtype == case.dtype
    errors = space.local(x.astype(float), x_exact) / sd
    np.testing.assert_allclose(errors[known], 0, atol=tolerance)
    np.testing.assert_array_equal(np.isfinite(P.diagonal()), known)
    errors = (P - P_exact) / np.outer(sd, sd)
    np.testing.assert_allclose(errors[np.ix_(known, known)], 0, atol=tolerance)


def assert_filtered(case, found, run, at=...):
    for k, row in enumerate(run.rows):
        assert_row(case, found.x[at][k], found.P[at][k], (row.x, row.P))
    tolerance = TOLERANCES[case.dtype]
    if getattr(found, "loglik", None) is not None:
        assert np.asarray(found.loglik)[at] == pytest.approx(
            run.loglik, 0, 5 * tolerance
        )
    if getattr(found, "rejected", None) is not None:
        assert found.rejected[at].tolist() == [row.rejected for row in run.rows]
    if getattr(found, "probabilities", None) is not None:
        chances = [row.chances for row in run.rows]
        np.testing.assert_allclose(found.probabilities[at], chances, 0, tolerance)


def assert_smoothed(case, found, run, lag, at=...):
    last = len(run.rows) - 1
    expected = run.smoothed(0, last)
    for k in range(last + 1):
        own = run.smoothed(k, k + lag)[0] if k + lag < last else expected[k]
        rough = bool({"diffuse", "modes"} & case.has)
        assert_row(case, found.x[at][k], found.P[at][k], own, rough)


def module_of(case):
    module = load(model_of(case), None, case.lowering, case.dtype)
    module.repays = lambda *_: True  # so that even a few series share a covariance
    return module


def try_filter(case, rng, _):
    keep = ["P", "loglik", "rejected", *pick(rng, (), ("nis", "innovation_cov"))]
    found = module_of(case).filter(case.z[0], keep=keep, **options_of(case))
    assert_filtered(case, found, case.runs[0])


def try_many(case, rng, _):
    keep = ["P", "loglik", *pick(rng, (), ("rejected",))]
    found = module_of(case).filter_many(case.z, keep=keep, **options_of(case))
    for i, run in enumerate(case.runs):
        assert_filtered(case, found, run, i)


def try_smooth(case, rng, _):
    module, lag = module_of(case), pick(rng, None, None, 2)
    found = module.smooth(case.z[0], lag=lag, **options_of(case))
    assert_smoothed(case, found, case.runs[0], lag or np.inf)


def try_smooth_many(case, rng, _):
    module, lag = module_of(case), pick(rng, None, None, 2)
    found = module.smooth_many(case.z, lag=lag, **options_of(case))
    for i, run in enumerate(case.runs):
        assert_smoothed(case, found, run, lag or np.inf, i)


def try_point(case, rng, _):
    first = pick(rng, 0, 1, 2)
    found = module_of(case).smooth_point(case.z[0], first, **options_of(case))
    for j, (x, P) in enumerate(zip(found.x, found.P, strict=True)):
        assert_row(case, x, P, case.runs[0].smoothed(first, first + j)[0], rough=True)


def try_P_lag(case, rng, _):
    """Its errors are about the filtered rotations, so those entries are rough."""
    found = module_of(case).smooth(case.z[0], keep="P_lag", **options_of(case))
    rows, turns = case.runs[0].smoothed(0, len(case.dt) - 1), case.numpy[0].space.turns
    sd = np.sqrt([P.diagonal().astype(float) for _, P, _ in rows])
    tolerance = TOLERANCES[case.dtype] + 3 * sd[:, turns].max(initial=0)
    for k in range(1, len(rows)):
        errors = (found.P_lag[k] - rows[k][2].astype(float)) / np.outer(
            sd[k], sd[k - 1]
        )
        known = np.ix_(sd[k] ** 2 < INFINITE, sd[k - 1] ** 2 < INFINITE)
        np.testing.assert_allclose(errors[known], 0, atol=tolerance)


def try_live(case, rng, _):
    """It is pickled on the way, and has a lag."""
    module, lag = module_of(case), pick(rng, 0, 2)
    options, rough = options_of(case), bool({"diffuse", "modes"} & case.has)
    live = module.Filter(options.get("x0"), options.get("P0"), case.params[0], lag=lag)
    run = case.runs[0]
    for k, (z, row) in enumerate(zip(case.z[0], run.rows, strict=True)):
        given = options_of(case, k)
        live.step(z, given.get("u"), given.get("dt"))
        assert_row(case, live.x, live.P, (row.x, row.P))
        if k >= lag > 0:
            expected = run.smoothed(k - lag, k)[0]
            assert_row(case, live.lagged.x, live.lagged.P, expected, rough)
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(sys.modules, module.__name__, module)
            live = pickle.loads(pickle.dumps(live)) if k % 3 == 1 else live
    assert live.loglik == pytest.approx(run.loglik, 0, 5 * TOLERANCES[case.dtype])


def try_late(case, rng, _):
    """The readings come in any order."""
    options, times = options_of(case), np.cumsum(case.dt)
    start = options.get("x0"), options.get("P0"), case.params[0]
    live = module_of(case).Filter(*start, history=times[-1])
    live.observe(0.0, None)
    for k in rng.permutation(len(times)):
        live.observe(times[k], case.z[0, k], u=options_of(case, k).get("u"))
    run = case.runs[0]
    assert_row(case, live.x, live.P, (run.rows[-1].x, run.rows[-1].P))
    assert live.loglik == pytest.approx(run.loglik, 0, 5 * TOLERANCES[case.dtype])


def try_bank(case, rng, _):
    bank, options = module_of(case).Bank(case.params[0]), options_of(case)
    ids = [bank.add(options.get("x0"), options.get("P0")) for _ in case.z]
    for k in range(len(case.dt)):
        given = options_of(case, k)
        bank.predict(given.get("u"), given.get("dt"))
        bank.update(ids, case.z[:, k])
        for x, P, run in zip(bank.x, bank.P, case.runs, strict=True):
            assert_row(case, x, P, (run.rows[k].x, run.rows[k].P))


def try_kernels(case, rng, _):
    module, options = module_of(case), options_of(case)
    start = module.Filter(options.get("x0"), options.get("P0"), case.params[0])
    x, P, carry = start.x.copy(), start.P.copy(), np.zeros(module.CARRY_SIZE)
    params = np.array(list(case.params[0].values()))
    for k in range(len(case.dt)):
        known = case.u[k : k + len(case.inputs)], case.dt[k], 0.0, params, carry
        module.predict_kernel(x, P, *known)
        module.update_kernel(x, P, case.z[0, k], *known)
        row = case.runs[0].rows[k]
        assert_row(case, x, P, (row.x, row.P))


def try_gradient(case, rng, _):
    """What a fit climbs by. A fit leaves the gates out of it."""
    model, options, h = model_of(case), options_of(case), 1e-5
    text = compile_model(model, None, "float64", case.lowering, loaded.FIT_EXTRAS).text
    module, values = import_text(text, model.name), case.params[0]
    z = as_readings(module.MODEL, case.z[0], False)
    batch = loaded.checked_batch(module, z, False, options)
    objective = loaded.objective(module, batch, range(len(values)), options, 0, 1)
    loglik, slopes = objective(np.array(list(values.values())))
    assert loglik == pytest.approx(reference(case, gates=False).loglik, 0, 1e-6)
    name = pick(rng, *values)
    ends = [reference(case, 0, False, **{name: values[name] + s}) for s in (h, -h)]
    expected = (ends[0].loglik - ends[1].loglik) / (2 * h)
    assert slopes[list(values).index(name)] == pytest.approx(expected, 1e-4, 1e-4)


def assert_fitted(case, series, r, loglik):
    """The likelihood is that of the readings which the gates let through at `r`."""
    rejected = [row.rejected for row in reference(case, series, r=r).rows]
    sizes = [sum(sensor.space.kinds) for sensor in case.numpy[0].sensors]
    case.z[series, np.repeat(rejected, sizes, axis=1)] = np.nan
    below, at, above = (
        reference(case, series, False, r=r * share).loglik for share in (0.99, 1, 1.01)
    )
    assert loglik == pytest.approx(at, 0, 1e-6)
    assert max(below, above) < at + 1e-5


def try_fit(case, rng, _):
    fit = kfgen.fit(model_of(case), case.z[0], free=["r"], **options_of(case))
    assert_fitted(case, 0, fit.params["r"], fit.loglik)


def try_fit_many(case, rng, _):
    fits = kfgen.fit_many(model_of(case), case.z, free=["r"], **options_of(case))
    for i, (r, loglik) in enumerate(zip(fits.params["r"], fits.loglik, strict=True)):
        assert_fitted(case, i, r, loglik)


def try_run(case, rng, folder):
    """Two series in one file, each opened by a row at the time of the start."""
    model, smooths = model_of(case), pick(rng, False, True)
    names = [name for sensor in model.sensors for name in sensor.measures]
    rows = {"t": np.cumsum([0, *case.dt]), "push": [0, *case.u]}
    z = np.insert(case.z, 0, np.nan, axis=1)
    log = pd.concat(pd.DataFrame(own, None, names).assign(**rows) for own in z)
    log.assign(id=np.arange(len(z)).repeat(z.shape[1])).to_csv(folder / "log.csv")
    packed = pickle.dumps(model)
    (folder / "m.py").write_text(f"import pickle\nmodel = pickle.loads({packed})")
    options = f"--time t --by id --dtype {case.dtype}" + " --smooth" * smooths
    done = run_command(folder / "m.py", folder / "log.csv", *options.split())
    if done.error:
        raise ValueError(done.error)
    table, size = done.table.drop(columns=["id", "t"]), len(model.states)
    for run, own in zip(case.runs, np.split(table.to_numpy(), len(z)), strict=True):
        filtered = [(row.x, row.P) for row in run.rows]
        expected = run.smoothed(0, len(filtered) - 1) if smooths else filtered
        for found, (x, P, *_) in zip(own[1:].astype(case.dtype), expected, strict=True):
            variances = np.diag(found[size : size + len(P)] ** 2)
            rough = smooths and bool({"diffuse", "modes"} & case.has)
            assert_row(case, found[:size], variances, (x, np.diag(P.diagonal())), rough)


def try_c(case, rng, folder):
    model, u = model_of(case), case.u[:, None][:, : len(case.inputs)]
    with CFilter(model, folder, dtype=case.dtype) as live:
        found = played(live, model, case.z[0], u, case.dt)
    found.x = found.x.astype(case.dtype)
    assert_filtered(case, found, case.runs[0])


def try_minimal(case, rng, folder):
    module = minimal(model_of(case), folder, dtype=case.dtype)
    with np.errstate(all="ignore"):
        found = module.filter(case.z[0], **options_of(case))
    assert_filtered(case, SimpleNamespace(**found._asdict()), case.runs[0])


USES = {name[4:]: f for name, f in list(globals().items()) if name.startswith("try_")}
SMOOTHERS = ("smooth", "smooth_many", "point", "live", "run")
MANY = ("many", "smooth_many", "bank", "fit_many", "run")
FITS = ("fit", "fit_many")
AS_DECLARED = ("c", "minimal", "run")


def drawn(rng, use):
    """The smoother of an IMM is exact only if its modes are equal."""
    series = pick(rng, 2, 5) if use in MANY else 1
    case = draw_case(rng, series, use in SMOOTHERS, 25 if use in FITS else None)
    if use in AS_DECLARED:
        case.has -= {"start in the call"}
        case.params = [PARAMS] * series
    if use == "bank":
        case.params = case.params[:1] * series
    has = case.has | {use}
    if has & {"nonlinear", "rotations"}:
        has.add("curved motion")
    if has >= {"stationary", "start in the call"}:
        has.add("resting in the call")
    case.refusals = [words for pair, words in REFUSED.items() if has >= set(pair)]
    case.runs = [] if case.refusals else [reference(case, i) for i in range(series)]
    return case


def is_clear(run):
    """Of gates and ties, and of variances that are neither modest nor infinite."""
    variances = np.array([row.P.diagonal() for row in run.rows], float)
    return run.margin > 0.05 and not ((variances > 300) & (variances < 1e10)).any()


def try_pairing(rng, use, folder):
    with decimal.localcontext(prec=60), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a gate's lock-out
        while not all(map(is_clear, (case := drawn(rng, use)).runs)):
            pass
        print(use, sorted(case.has), case.lowering, [m.form for m in case.modes])
        words = "|".join(error for *_, error in case.refusals)
        refusal = (
            pytest.raises((ValueError, ArithmeticError), match=words) if words else None
        )
        with refusal or contextlib.nullcontext():
            USES[use](case, rng, folder)


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("use", [use for use in USES if use not in FITS])
def test_in_plain_python(use, seed, tmp_path, numpy_machine):
    try_pairing(np.random.default_rng([*use.encode(), seed]), use, tmp_path)


@pytest.mark.parametrize("seed", seeds(2))
def test_compiled(seed, tmp_path):
    rng = np.random.default_rng([19, seed])
    use = pick(rng, "many", *(use for use in USES if use not in ("c", "minimal")))
    try_pairing(rng, use, tmp_path)


def test_the_manual_lists_each_refusal():
    rows = (ROOT / "docs" / "limits.md").read_text().splitlines()
    cells = [row.split(" | ")[:2] for row in rows if row.startswith("| ")]
    for one, other, _ in REFUSED.values():
        assert any(one in a and other in b for a, b in cells), (one, other)
