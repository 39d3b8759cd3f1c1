"""The C and minimal targets, driven step by step through one interface."""

import importlib.util
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import kfgen
from kfgen.targets import planning

OK, NO_READING, REJECTED, FAILED = range(4)
WARNINGS = ("-Wall", "-Wextra", "-Wpedantic", "-Wdouble-promotion", "-Werror")
SANITIZED = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr[:3000]
    return done.stdout


def force_unrolling(monkeypatch, level):
    """Whole matrices at this level, so that small models reach the loops too."""

    def steps(self, bodies, blocks):
        whole = self.layout(None)
        return whole, [self.written(body, whole, level) for body in bodies]

    monkeypatch.setattr(planning.Planner, "steps", steps)
    monkeypatch.setattr(planning, "MOST_STATEMENTS", np.inf)


class CFilter:
    """A context manager. After each call it has the struct's fields, and P."""

    def __init__(self, model, folder, flags=SANITIZED, compiler="cc", **options):
        source = kfgen.build(model, folder, target="c", **options)
        self.header, name = source.with_suffix(".h").read_text(), model.name
        updates = re.findall(rf"\b{name}_update_\w+", self.header)
        (folder / "names.h").write_text(f"""#include "{name}.h"
            #define NAMED(what) {name}_##what
            #define STATES {name.upper()}_STATES
            #define ERRORS {name.upper()}_ERRORS
            typedef {name}_real real;
            typedef {name}_filter filter;
            typedef {name}_status update(filter *, const real *, const real *);
            static update *const updates[] = {{{", ".join(updates)}}};
            """)
        run(tool(compiler), "-std=c99", *WARNINGS, *flags, "-c", source, cwd=folder)
        linked = SANITIZED if flags is SANITIZED else ()
        main = Path(__file__).with_suffix(".c")
        run(tool("cc"), *linked, "-I.", main, f"{name}.o", "-lm", cwd=folder)
        self.sizes, self.folder = (len(model.states), model._space.errors), folder

    def __enter__(self):
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            [self.folder / "a.out"], stdin=pipe, stdout=pipe, text=True
        )
        self.ask("x")
        return self

    def __exit__(self, failure, *_):
        self.process.communicate()
        assert failure or not self.process.returncode

    def ask(self, command, first=(), u=(), sensor=0):
        arrays = (np.ravel(array).astype(float).tolist() for array in (first, u))
        words = [word for array in arrays for word in (len(array), *array)]
        print(command, sensor, *words, file=self.process.stdin, flush=True)
        answer = np.array(self.process.stdout.readline().split(), float)
        assert answer.size, "the program has stopped"
        (size, n), (status, self.unchanged, self.bytes) = self.sizes, answer[:3]
        self.t, self.nis, self.x = *answer[3:5], answer[5 : 5 + size]
        self.P = answer[5 + size :].reshape(n, n)
        return int(status)

    def start(self, x, P, params, t):
        for command, values in (("x", x), ("q", params), ("t", t)):
            self.ask(command, values)
        return self.ask("P", P)

    def predict(self, u=(), dt=1.0):
        return self.ask("p", dt, u)

    def update(self, sensor, z, u=()):
        return self.ask("u", z, u, sensor)


def minimal(model, folder, **options):
    path = kfgen.build(model, folder, target="minimal", **options)
    spec = importlib.util.spec_from_file_location(model.name, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def played(live, model, z, u, steps, moves=None):
    """Each row's predict and updates."""
    ends = np.cumsum([len(sensor.measures) for sensor in model.sensors])
    rows = []
    for k, reading in enumerate(z):
        if moves is None or moves[k]:
            assert live.predict(u[k], steps[k]) == OK
        verdicts = [
            (live.update(i, part, u[k]), live.nis)
            for i, part in enumerate(np.split(reading, ends[:-1]))
        ]
        rows.append((live.x, live.P, *np.transpose(verdicts)))
    x, P, statuses, nis = map(np.array, zip(*rows, strict=True))
    assert (statuses != FAILED).all()
    nis = np.where(statuses == NO_READING, np.nan, nis)
    return SimpleNamespace(x=x, P=P, nis=nis, rejected=statuses == REJECTED)
