"""The generated file as a product, and the work that it does."""

import collections
import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from oracle import random_case
from support import FORMS, ROOT, example, interpreting, load

import kfgen
from kfgen import Model
from kfgen.compiler import compile_model
from kfgen.emit.bundle import homes, source_of
from kfgen.model.files import read_models


@pytest.mark.parametrize("name", ["cart", "nile"])
def test_checked_in_modules_are_current(name):
    text = (ROOT / "generated" / f"{name}.py").read_text()
    assert text == compile_model(example(name)).text, "run `make generated`"


def test_the_models_part_comes_first_and_the_whole_stays_short():
    text = compile_model(example("cart")).text
    own, runtime = text.split("# The model's part ends here.")
    assert len(text.splitlines()) <= 7122  # no more than in the first release
    assert len(own.splitlines()) < 400
    assert "def specification" in own
    assert not re.search(r"\b(cart|gps|vel)\b", runtime)


def test_every_example_passes_ruff(tmp_path):
    models = [
        m for path in sorted(ROOT.glob("examples/*.py")) for m in read_models(path)
    ]
    models += [
        random_case(1, 20, 3, 1.0).model(),
        random_case(2, correlated=True).model(),
    ]
    for i, model in enumerate(models):
        form = (
            None if any(s.continuous for s in model.sensors) else FORMS[i % len(FORMS)]
        )
        kfgen.build(model, tmp_path / str(i), form=form)
    for command in (["check"], ["format", "--check"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--isolated", "--no-cache"]
        subprocess.run([*ruff, tmp_path], check=True)


def test_the_runtimes_names_do_not_collide():
    owners = collections.defaultdict(set)
    for module, names in homes().items():
        source = source_of(module)
        assert names == set().union(*(d.names for d in source.definitions)), module
        for definition in source.definitions:
            for name in definition.names:
                owners[name].add(module)
        for name, origin in source.external_imports.items():
            owners[name].add(origin)
    assert {name: modules for name, modules in owners.items() if len(modules) > 1} == {}
    own = "dynamics|default_start|changing_noises|(predict|factor|expand)_covariance"
    assert not [
        n for n in owners if re.fullmatch(f"{own}|(measure|apply|smoother)_.*", n)
    ]


def test_a_module_carries_only_what_its_model_can_use():
    nile, pendulum = (
        compile_model(example(name)).text for name in ("nile", "pendulum")
    )
    assert "def solve_steady_state" in nile
    for unused in (
        "def solve_steady_state",
        "scipy",
        "class Coupling",
        "def runge_kutta",
        "class Information",
        "class Dual",
        "class Twins",
        "def gate_for",
        "def iterate",
        "class CovariancePass",
    ):
        assert unused not in pendulum
    assert "P_angle_rate" in pendulum


def chain(axes):
    F, H = np.kron(np.eye(axes), [[1, 0.1], [0, 1]]), np.kron(np.eye(axes), [1, 0])
    return Model.linear(
        "axes", F=F, H=H, Q=np.kron(np.eye(axes), [[1, 1], [1, 2]]), R=1
    )


def test_operation_counts():
    one, three = (compile_model(chain(axes)) for axes in (1, 3))
    assert one.program.operations <= 42
    assert three.program.operations == 3 * one.program.operations
    assert three.structure.blocks == ((0, 1), (2, 3), (4, 5))
    assert compile_model(chain(1), "standard").program.operations <= 32


def test_the_lowering_follows_the_operation_count():
    assert compile_model(chain(25)).program.filter.routines
    assert compile_model(random_case(0, 3, 2, 1.0).model()).program.filter.routines
    assert not compile_model(random_case(0, 10, 3, 1.0).model()).program.filter.routines


@pytest.mark.parametrize(
    ("lowering", "n", "allocations"), [("unrolled", 3, 0), ("looped", 30, 1)]
)
def test_a_step_allocates_nothing_and_takes_no_logarithm(lowering, n, allocations):
    case = random_case(n + 500, n, 2, 1.0)
    module = load(case.model(), None, lowering)
    z, u = case.data(1000)
    module.filter(z, u=u)
    (dispatcher,) = module.DISPATCHERS
    body = re.search(
        r"define [^\n]*@body.*?\n}",
        dispatcher.inspect_llvm(dispatcher.signatures[0]),
        re.DOTALL,
    )[0]
    calls = collections.Counter(re.findall(r"call [^@\n]*@(?!llvm\.)(\w+)", body))
    assert calls == collections.Counter(malloc=allocations, free=allocations)
    logarithms = []
    module.log = lambda value: logarithms.append(value) or np.log(value)
    module.KERNELS.clear()
    module.API._shortcuts.clear()
    module.compiled = interpreting(module)
    module.filter(z, u=u)
    assert 0 < len(logarithms) < np.isfinite(z).sum() / 10


def test_row_loops_take_the_components_together():
    case = random_case(612, 12, 4, 1.0)
    module, (z, u) = load(case.model()), case.data(50)
    alone, update = [], module.Joseph.update_scalar
    module.Joseph.update_scalar = lambda *all_: alone.append(1) or update(*all_)
    module.compiled = interpreting(module)
    assert np.allclose(
        module.filter(z, u=u).x[7], case.oracle(z[:8], u[:8]).estimates().x[7]
    )
    assert not alone


def test_a_smoother_of_many_axes_needs_no_room_for_its_links():
    module, z = load(chain(4)), np.ones((5000, 4))
    module.smooth(z)
    tracemalloc.start()
    estimate = module.smooth(z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - estimate.x.nbytes - estimate.P.nbytes < 8 * len(z)
