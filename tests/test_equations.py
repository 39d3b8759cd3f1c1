"""What `derive` and `explain` show is what the compiled algorithms do."""

import re

import numpy as np
import pytest
import sympy as sp
from support import FORMS, example

import kfgen
from kfgen.algorithms import kalman_bucy
from kfgen.algorithms.forms import table
from kfgen.algorithms.forms.covariance import Standard
from kfgen.algorithms.forms.table import stated_equations
from kfgen.algorithms.spaces import Space
from kfgen.compiler import compile_model
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.storage import arrays_of
from kfgen.tools.explain import explain
from kfgen.tools.explain.arithmetic import assignments


def value_of(formula, known):
    code = re.sub(r"(?<=[\w)'])\s+(?=[\w(])", " @ ", formula)
    code = code.replace("^-1", ".I").replace("'", ".T")
    matrices = {name: np.asmatrix(value) for name, value in known.items()}
    return eval(code, matrices | {"diag": lambda v: np.asmatrix(np.diagflat(v))})


def assert_hold(equations, known):
    checked = 0
    for left, right in (equation.split(" = ") for equation in equations):
        if left.isidentifier() and left not in known:
            known[left] = value_of(right, known)
        else:
            expected, checked = value_of(left, known), checked + 1
            np.testing.assert_allclose(value_of(right, known), expected, atol=1e-12)
    assert checked >= 2


def covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + np.eye(size)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize("form", FORMS)
def test_a_form_does_what_its_docstring_states(form):
    rng = np.random.default_rng(0)
    P, R, H = covariance(rng, 3), covariance(rng, 2), rng.normal(size=(2, 3))
    gains = []
    with running_on(NumpyMachine()):
        for e in np.eye(2):
            state = table.FORMS[form](Space(3))
            state.load(P)
            known = {f"{k}_prior": v.copy() for k, v in arrays_of(state).items()}
            state.update(e, H, R, e)
            gains.append(state.x)
        known |= arrays_of(state) | {"P": state.covariance(), "P_prior": P}
    known |= {"K": np.transpose(gains), "H": H, "R": R, "I": np.eye(3)}
    known["Re"] = H @ P @ H.T + R
    if "U" in known:
        undone = np.linalg.inv(known["U_prior"])
        known["V"] = known["U"] @ undone if form == "sqrt" else undone @ known["U"]
    assert_hold(stated_equations(table.FORMS[form]), known)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_the_kalman_bucy_filter_does_what_its_docstring_states():
    rng = np.random.default_rng(0)
    A, H, S = (rng.normal(size=shape) for shape in ((3, 3), (2, 3), (3, 2)))
    P, Q, R = (covariance(rng, size) for size in (3, 3, 2))
    f, e = rng.normal(size=3), rng.normal(size=2)
    with running_on(NumpyMachine()):
        drift, W, Y = kalman_bucy.riccati_terms(f, A, Q, (e, H, R, S, e), None)
        rate = kalman_bucy.covariance_rate(P, drift[:3, :3], W[:3, :3], Y[:3, :3])
    known = {"A": A, "H": H, "S": S, "P": P, "Q": Q, "R": R, "dP": rate}
    known |= {"dx": (drift[:3, 3] - Y[3, :3] @ P)[:, None]}
    known |= {"f": f[:, None], "z": e[:, None], "h": np.zeros((2, 1))}
    stated = stated_equations(kalman_bucy)
    assert_hold([re.sub(r"/dt|\(x\)", "", line) for line in stated], known)


def test_a_change_to_an_algorithm_shows(monkeypatch):
    cart, predict = example("cart"), Standard.predict
    before = kfgen.derive(cart)
    noise, text = before.Q, explain(cart)
    prior = before.P_prior
    monkeypatch.setattr(Standard, "predict", lambda s, F, Q: predict(s, F, Q + Q))
    assert kfgen.derive(cart).P_prior - prior == noise
    assert "F P F' + Q + Q" in explain(cart)
    assert "Q + Q" not in text


@pytest.mark.parametrize("form", ["joseph", "standard", "information"])
def test_the_arithmetic_shown_is_the_kalman_update(form):
    routine = compile_model(example("cart"), form).program.filter.routines["update 0"]
    a, b, c, r, e = sp.Rational(3), sp.Rational(1), sp.Rational(2), sp.Rational(1, 2), 7
    values = {"P_pos_pos": a, "P_pos_vel": b, "P_vel_vel": c, "pos": 0, "vel": 0}
    for name, value in assignments(routine):
        given = {"R": r, "e": e}
        values[name.name] = value.xreplace(
            {s: values.get(s.name, given.get(s.name[0])) for s in value.free_symbols}
        )
    found = [values[name] for name in ("pos_new", "vel_new", "P_vel_vel_new")]
    expected = [a * e / (a + r), b * e / (a + r), c - b * b / (a + r)]
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float))
