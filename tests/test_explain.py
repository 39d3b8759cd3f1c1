"""`kfgen explain`: what it says of each kind of model, and in each format."""

import functools
import re
import shutil
import subprocess

import numpy as np
import pytest
import sympy as sp
from support import FORMS, ROOT, example, run_python
from typer.testing import CliRunner

from kfgen import Model, Sensor, dt, t
from kfgen.cli import app
from kfgen.compiler import compile_model
from kfgen.symbolic.derive.bounded import Matrix
from kfgen.tools.explain import explain
from kfgen.tools.explain.document import Value
from kfgen.tools.explain.notation import as_text
from kfgen.tools.explain.shorthand import abbreviated

a, b, c, q, r = sp.symbols("a b c q r")
HOSTILE = [
    *("a b", "x^2_", "50%$#&{", "\\end{document}", "θ", "速度", "<b>*`|", "_"),
    *("new\n\nline\x1b[2J", "lambda", "F", "3d", "a]~"),
]


def small(name, measures=a, sensors=None, **options):
    options = {"states": [a, b], "Q": 1} | options
    sensors = sensors or [Sensor("meter", {"y": measures}, R=1)]
    return Model(name, sensors=sensors, **options)


def hostile():
    *x, p = map(sp.Symbol, HOSTILE)
    return Model(
        "hostile_name",
        states=x,
        params={p: 1e-9},
        transition=[s / 2 + sp.sin(x[i - 1]) ** 2 * p for i, s in enumerate(x)],
        Q=p,
        sensors=[Sensor("a]$\\ θ%", {"é}": x[0], "^^M": x[4]}, R=1.5e-12, gate=0.99)],
    )


def dense():
    rng = np.random.default_rng(0)
    F, H = rng.normal(size=(14, 14)) / 4, rng.normal(size=(5, 14))
    return Model.linear("dense", F=F, H=H, Q=1, R=1)


MODELS = {
    "hostile": hostile,
    "dense": dense,
    "unseen": lambda: small("unseen", b, transition=[a + b, b]),
    "decaying": lambda: small("decaying", transition=[a, b / 2], Q=[1, 0]),
    "stepless": lambda: small("stepless", derivative=[b, 0], Q=[0, 1]),
    "squared": lambda: small("squared", a**2, transition=[a + b, b]),
    "ranging": lambda: small("ranging", sp.sqrt(a**2 + b**2), transition=[a + b, b]),
    "swinging": lambda: small("swinging", derivative=[b, -sp.sin(a)], dt=0.1),
    "seasonal": lambda: small("seasonal", a + b * sp.sin(t), transition=[a, b]),
    "kinked": lambda: small(
        "kinked", sp.Abs(a), transition=[sp.Max(a, b), sp.sign(b) * dt], dt=1
    ),
    "correlated": lambda: Model.linear("correlated", F=0.5, H=1, Q=1, R=1, S=0.5),
    "mixed": lambda: small(
        "mixed",
        derivative=[b, -a],
        sensors=[
            Sensor("flow", {"y": a}, R=1, S=[[0.1], [0]], continuous=True),
            Sensor("fix", {"w": b}, R=1),
        ],
    ),
} | {
    name: functools.partial(example, name)
    for name in (
        "cart",
        "pendulum",
        "tracker",
        "singer",
        "kalman_bucy",
        "least_squares",
    )
}


@functools.cache
def explained(name, style="text"):
    return explain(MODELS[name](), style)


def squeezed(text):
    return " ".join(text.split())


SAYINGS = {
    "cart": [
        "F = [ 1 dt ] [ 0 1 ]",
        "In closed form",
        "P_prior = [ 0.353649 0.0923932 ] [ 0.0923932 0.0482766 ]",
        "K = [ 0.414279 ] [ 0.108233 ]",
        "Observable: ",
        "Controllable from the noise",
        "Controllable from the inputs",
    ],
    "pendulum": [
        "H = [ length*cos(angle) 0 ]",
        "There is none, since the matrices change with the states.",
        "the linearisation at x0 (angle = 0.5, rate = 0)",
    ],
    "tracker": ["(east, v_east), (north, v_north)"],
    "singer": ["F = expm(A dt)", "exp(-dt/tau)", "No closed form was found."],
    "kalman_bucy": [
        "dP/dt = A P + P A' + Q - K R K'",
        "P = r*(sqrt(q/r + 1) - 1)",
        "P = 0.231662",
        "P(t) =",
        "the filter's error -3.31662",
    ],
    "least_squares": [
        "every input held at 1: Not observable: no sensor sees a mode of a, b, c.",
        "With inputs that vary instead: Observable",
        "nothing drives a mode of a, b, c.",
    ],
    "unseen": [
        "no sensor sees a mode of a. It is not detectable",
        "there is no steady state",
    ],
    "decaying": [
        "a mode of b. What is missed decays, so it is detectable",
        "stabilisable",
    ],
    "stepless": ["dt = 1 (assumed, since the model has no default)", "dt**3/3"],
    "squared": ["(a = 0, b = 0): Not observable", "near x0 instead: Observable"],
    "ranging": ["not finite there", "near x0 instead: Observable"],
    "swinging": ["A = [ 0 1 ] [ -cos(a) 0 ]", "worked out at run time"],
    "seasonal": ["change with time", "With time passing instead: Observable"],
    "correlated": ["Kp = (F P H' + S) Re^-1", "P_prior = 0.75", "Kp = 0.5"],
    "mixed": ["Kalman-Bucy", "Update in the Joseph form", "P jumps"],
    "dense": [
        "F is 14 x 14 with 196 non-zero entries",
        "Q = I",
        "Observable: ",
        "dense loops",
    ],
    "hostile": ["'a b'", "速度", r"new\n\nline\x1b[2J"],
}


@pytest.mark.parametrize("name", SAYINGS)
def test_says_what_holds_in_a_readable_length(name):
    text = explained(name)
    for saying in SAYINGS[name]:
        assert saying in squeezed(text)
    lines = text.splitlines()
    assert len(lines) < 300
    assert max(map(len, lines)) <= 88
    assert all(line.isprintable() for line in lines)


def test_poles_and_operations_are_those_of_the_filter():
    text, program = squeezed(explained("cart")), compile_model(example("cart")).program
    F, K = np.array([[1, 1], [0, 1]]), np.array([[0.41427949], [0.10823313]])
    pole = np.linalg.eigvals((np.eye(2) - K @ [[1, 0]]) @ F)[0]
    assert f"{pole.real:.6g} +/- {abs(pole.imag):.6g}i" in text
    own, ours, dense = map(
        int,
        re.search(r"functions (\d+) .* update (\d+) .* filter (\d+)", text).groups(),
    )
    assert (own + ours, dense) == (program.operations, program.dense_operations)


@pytest.mark.parametrize("form", FORMS)
def test_shows_the_equations_of_the_chosen_form_alone(form):
    marks = {
        "joseph": "+ K R K'",
        "standard": "P = (I - K H) P_prior For",
        "information": "P^-1 = P_prior^-1 + H' R^-1 H",
        "sqrt": "U = V U_prior",
        "ud": "U = U_prior V",
    }
    text = squeezed(explain(example("nile"), form=form))
    assert [name for name, mark in marks.items() if mark in text] == [form]


def test_shorthand_keeps_the_value_and_avoids_names_in_use():
    c1 = sp.Symbol("c1")
    root = sp.sqrt(c1**2 + q * r + a * b)
    nested = sp.sqrt(root * a + b / root + q)
    matrix = Matrix([nested + root, r * nested / (1 + root)])
    value, _, definitions = abbreviated([Value("v", matrix, ["a", "b"])])
    assert [name.name for name, _ in definitions.pairs] == ["c2", "c3"]
    assert value.matrix.subs(definitions.pairs[::-1]) == matrix


@pytest.mark.parametrize("name", ["hostile", "singer"])
def test_latex_is_ascii_with_balanced_groups(name):
    text = explained(name, "latex")
    assert text.isascii()
    bare = re.sub(r"\\[^a-zA-Z]", "", text)
    depth = np.cumsum([{"{": 1, "}": -1}.get(character, 0) for character in bare])
    assert (depth.min(), depth[-1]) == (0, 0)
    assert not set(bare) & set("%$#~")
    assert text.count(r"\end{document}") == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", ["hostile", "kinked", "singer"])
def test_latex_compiles(name, tmp_path):
    (tmp_path / "model.tex").write_text(explained(name, "latex"))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "model.tex"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout


def test_a_factor_of_one_is_left_out():
    assert as_text(1.0 * a - 1.0 * sp.exp(0.5 * a)) == "a - exp(0.5*a)"


def test_names_are_not_taken_for_markdown():
    text = explained("hostile", "markdown")
    assert text.startswith("# hostile\\_name\n\n## Model\n")
    assert r"\<b\>\*\`\|" in text
    assert "<b>" not in text
    assert text.splitlines().count("$$") == 2 * text.count(r"\begin{aligned}")


def test_command_picks_the_model_format_and_form():
    path = str(ROOT / "examples" / "nile.py")
    options = ["--format", "markdown", "--model", "nile", "--form", "sqrt"]
    result = CliRunner().invoke(app, ["explain", path, *options])
    assert result.stdout == explain(example("nile"), "markdown", "sqrt")
    result = CliRunner().invoke(app, ["explain", path, "--format", "pdf"])
    assert "one of text, markdown, latex" in str(result.exception)


def test_terminal_that_is_not_utf8(tmp_path):
    (tmp_path / "model.py").write_text(
        "import sympy, kfgen\n"
        "x = sympy.Symbol('θ')\n"
        "sensor = kfgen.Sensor('é', {'y': x}, R=1)\n"
        "m = kfgen.Model('m', states=[x], transition=[x], Q=1, sensors=[sensor])\n",
        "utf-8",
    )
    code = "from kfgen.cli import main; main()"
    done = run_python(code, tmp_path, "explain", "model.py", PYTHONIOENCODING="ascii")
    assert r"f[\u03b8] = \u03b8" in done.stdout
