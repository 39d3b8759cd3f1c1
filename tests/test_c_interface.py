"""What the C target promises beside its numbers."""

import re

import numpy as np
import pytest
import sympy as sp
from playing import (
    FAILED,
    NO_READING,
    OK,
    REJECTED,
    WARNINGS,
    CFilter,
    force_unrolling,
    played,
    run,
    tool,
)
from support import ROOT, api_of, assert_close, assert_estimates, example

import kfgen
from kfgen import IMM, Model, Sensor, dt, t
from kfgen.cli.build import build
from kfgen.machines.source.writer import Unrolling

NAN, INF = np.nan, np.inf


def two_axes():
    a, b, push, q, r = sp.symbols("a b push q r")
    return Model(
        "axes",
        states=[a, b],
        inputs=[push],
        params={q: 1.0, r: 1.0},
        derivative=[push - a, -q * b],
        Q=[q, 1],
        sensors=Sensor("both", {"ya": a, "yb": b}, R=[r, 1], gate=0.99, patience=2),
    )


@pytest.mark.parametrize(
    ("compiler", "flags", "dtype"),
    [
        ("cc", ("-O2",), "float64"),
        ("gcc", ("-O3", "-ffast-math"), "float32"),
        ("clang", ("-O3", "-ffast-math"), "float64"),
    ],
)
def test_a_step_that_does_not_go_through_changes_nothing(
    compiler, flags, dtype, tmp_path
):
    with CFilter(two_axes(), tmp_path, flags, compiler, dtype=dtype) as live:
        assert f"// {live.bytes:.0f} bytes." in live.header
        for u, step in (
            ([NAN], 1),
            ([INF], 1),
            ((), 1),
            ([0], -1),
            ([0], NAN),
            ([0], INF),
        ):
            assert (live.predict(u, step), live.unchanged) == (FAILED, True)
        for z, status in ([NAN, NAN], NO_READING), ((), NO_READING), ([INF, 0], FAILED):
            assert (live.update(0, z), live.unchanged) == (status, True)
        for value in (-3, NAN):
            live.ask("q", [value, value])
            assert (live.predict([0], 1), live.unchanged) == (FAILED, True)
            assert (live.update(0, [0, 0]), live.unchanged) == (FAILED, True)
        live.ask("q", [1, 3])
        assert live.update(0, [2, NAN]) == OK
        assert_close(
            [*live.x, *live.P.flat, live.nis], [0.5, 0, 0.75, 0, 0, 1, 1], 1e-6
        )
        x, P = live.x, live.P
        for _ in range(2):
            assert live.update(0, [NAN, 10]) == REJECTED
            assert (live.x == x).all() and (live.P == P).all() and live.nis == 50
        assert live.update(0, [NAN, 10]) == OK  # its patience is spent


@pytest.mark.parametrize("form", ["joseph", "ud"])
def test_only_a_covariance_that_fits_the_blocks_is_taken(form, tmp_path):
    F = np.eye(4)
    F[0, 1:3] = 1
    model = Model.linear("m", F=F, H=np.eye(4), Q=1, R=1)
    root = np.array([[1, 2e4, 3e-4, 0], [2, 0, 1e-4, 0], [0, 0, 0, 0]])  # so singular
    good = root.T @ root

    def but(*changes):
        P = np.eye(4)
        for i, j, value in changes:
            P[i, j] = P[j, i] = value
        return P

    pairwise = but((0, 1, 0.9), (0, 2, 0.9), (1, 2, -0.9))
    skewed = good * (1 + 0.01 * np.eye(4, k=1))
    with CFilter(model, tmp_path, form=form) as live:
        assert "[x1, x2, x3] [x4]" in live.header
        joined, beside_zero = but((0, 3, 0.1)), but((0, 0, 0), (0, 1, 0.1))
        for P in (
            pairwise,
            skewed,
            joined,
            beside_zero,
            *(but((3, 3, v)) for v in (-1, NAN, INF)),
        ):
            assert (live.ask("P", P), live.unchanged) == (FAILED, True)
        assert live.ask("P", good) == OK
        np.testing.assert_allclose(live.P, good, rtol=1e-12)


def test_float32_time_does_not_drift(tmp_path):
    x = sp.Symbol("x")
    model = Model(
        "m", states=[x], transition=[t + dt], Q=1, sensors=Sensor("s", {"y": x}, R=1)
    )
    with CFilter(model, tmp_path, ("-O2",), dtype="float32") as live:
        live.ask("t", 2.0**18)  # where float32 has steps of 0.03
        for _ in range(100):
            assert live.predict(dt=0.01) == OK
        assert live.t == 2**18 + 1 == pytest.approx(live.x[0], abs=0.04)


@pytest.mark.parametrize("level", [Unrolling.VECTORS, Unrolling.SPANS])
@pytest.mark.parametrize("h", [[0, 1, 0], [0.5, 0.5, 0]])
def test_josephs_form_survives_a_huge_prior_in_float32(h, level, tmp_path, monkeypatch):
    """The standard form is off by the rounding of 1e5 here, which is up to 1%."""
    force_unrolling(monkeypatch, level)
    P0 = np.diag([1, 98765.4, 1]) + 0.5
    model = Model.linear("m", F=np.eye(3), H=[h], Q=1, R=0.7, P0=P0)
    with CFilter(model, tmp_path, ("-O2", "-march=native"), dtype="float32") as live:
        assert live.update(0, [1]) == OK
        assert h @ live.P @ h == pytest.approx(
            1 / (1 / 0.7 + 1 / (h @ P0 @ h)), rel=1e-5
        )


def test_modes_of_three_sizes_each_have_their_own_subroutines(
    tmp_path, monkeypatch, numpy_machine
):
    force_unrolling(monkeypatch, Unrolling.VECTORS)
    a, b, c = sp.symbols("a b c")
    modes = {}
    for name, states in (("one", [a]), ("two", [a, b]), ("three", [a, b, c])):
        sensor = Sensor("s", {"y": sum(states)}, R=1)
        transition = [0.5 * state + 0.1 * a for state in states]
        modes[name] = Model(
            name, states=states, transition=transition, Q=1, sensors=sensor
        )
    z = np.array([[1.0], [-2.0], [0.5]])
    model = IMM("sizes", modes=modes, switching=0.1 + 0.7 * np.eye(3))
    with CFilter(model, tmp_path) as live:
        found = played(live, model, z, [()] * 3, [1] * 3)
    assert "sizes_multiply_symmetric_3(" in (tmp_path / "sizes.c").read_text()
    assert_estimates(found, api_of(model).filter(z))


def awkward(name):
    states = sp.symbols("int f sinf x X z dt P NULL") + (sp.Symbol("a */ b\\\n??/"),)
    names = (
        "double",
        "errno",
        "M_PI",
        "class",
        "PI",
        "R0",
        "a_name_of_more_than_twenty_letters",
        "θ",
    )
    params, inputs = sp.symbols(names), sp.symbols("u linux")
    rows = [
        s + sp.sin(params[i % 8] * inputs[i % 2] * states[i - 1])
        for i, s in enumerate(states)
    ]
    sensors = [
        Sensor(s, {f"{s}\n#error": states[i]}, R=1)
        for i, s in enumerate(["for", "*/", "a-b", "a_b"])
    ]
    return Model(
        name,
        states=states,
        inputs=inputs,
        params=dict.fromkeys(params, 0.1),
        transition=rows,
        Q=1,
        sensors=sensors,
    )


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_two_models_with_awkward_names_link_into_one_program(compiler, tmp_path):
    kfgen.build(awkward("float"), tmp_path, target="c", dtype="float32")
    kfgen.build(example("battery"), tmp_path, target="c", form="ud")
    (tmp_path / "main.cpp").write_text("""#include <errno.h>
        #include <math.h>
        #include "float.h"
        #include "battery.h"
        int main() {
            float_filter f; battery_filter b;
            float u[] = {1, 2}, z = 1; double amps = 1;
            float_init(&f); battery_init(&b);
            f.params.R0 = f.params.a_name_of_more_than_twenty_letters = f.params.class_;
            return float_predict(&f, u, 1) | float_update_a_b(&f, &z, u)
                | battery_predict(&b, &amps, 1) | (f.x[FLOAT_STATE_X_2] < 0.5f);
        }
        """)
    sources, cc = ("float.c", "battery.c"), (tool(compiler), *WARNINGS, "-Wshadow")
    run(*cc, "-x", "c++", "-std=c++11", "-fsyntax-only", *sources, cwd=tmp_path)
    run(*cc, "-std=gnu11", "-fsyntax-only", *sources, cwd=tmp_path)
    run(*cc, "-std=c99", "-O2", "-c", *sources, cwd=tmp_path)
    run(*cc, "main.cpp", "float.o", "battery.o", "-lm", cwd=tmp_path)
    assert run("./a.out", cwd=tmp_path) == ""
    symbols = run(tool("nm"), "float.o", "battery.o", cwd=tmp_path)
    assert not re.search(r" [bBdDC] |alloc", symbols)  # no state, and no heap


def test_the_arduino_sketch_runs(tmp_path):
    build(ROOT / "examples/cart.py", tmp_path, dtype="float32", arduino=True)
    library = tmp_path / "cart"
    assert "\nname=cart\n" in (library / "library.properties").read_text()
    (tmp_path / "main.cpp").write_text("""#include <math.h>
        #include <iostream>
        struct {
            void begin(long) {}
            template <class T> void print(T value, int = 0) { std::cout << value; }
            void println(const char *text = "") { std::cout << text << "\\n"; }
        } Serial;
        unsigned long now;
        unsigned long micros() { return now; }
        #include "cart/examples/cart_example/cart_example.ino"
        int main() {
            setup();
            tracked.x[CART_STATE_VEL] = 2;
            for (now = 0; now <= 2000000; now += 500000) loop();
        }
        """)
    sources = "main.cpp", "-x", "c++", library / "src/cart.c"
    run(tool("g++"), *WARNINGS, "-I", library / "src", *sources, cwd=tmp_path)
    assert run("./a.out", cwd=tmp_path) == "pos:2 vel:2\npos:4 vel:2\n"


@pytest.mark.parametrize("flags", [("-O2",), ("-O2", "-ffast-math")])
def test_no_choice_or_bound_hides_a_failure(flags, tmp_path):
    x, heat, gain = sp.symbols("x heat gain")
    model = Model(
        "oven",
        states=[x],
        inputs=[heat, gain],
        transition=[x + sp.Piecewise((1, heat > 0), (0, True))],
        Q=1,
        bounds={x: (-5, 5)},
        sensors=Sensor("s", {"plain": x, "scaled": sp.Max(gain, 1) * x}, R=1),
    )
    with CFilter(model, tmp_path, flags, "gcc", dtype="float32") as live:
        for bad in (NAN, INF, -INF):
            assert (live.predict([bad, 1], 1), live.unchanged) == (FAILED, True)
            assert (live.update(0, [0, 0], [1, bad]), live.unchanged) == (FAILED, True)
            assert live.predict([1, bad], 1) == OK
            assert live.update(0, [0, NAN], [bad, bad]) == OK
        for bad in (NAN, INF):
            live.ask("x", [bad])
            assert live.predict([1, 1], 1) == FAILED
