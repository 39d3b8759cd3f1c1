"""The C target on an emulated Cortex-M4F, where instructions are counted exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import api_of, assert_in_deviations, example

from benchmarks import goals, models
from benchmarks.board.emulator import missing_tools, run_on_board
from kfgen.targets.table import TARGETS

pytestmark = pytest.mark.skipif(bool(missing_tools()), reason=missing_tools() or "")


def checked_run(model, form=None, u=None):
    full = api_of(model, form, "looped")
    z = full.simulate(8, seed=0, u=u).z
    z[2, 0] = z[4] = np.nan
    run = run_on_board(model, TARGETS["c"](model, form, "float32"), z, u)
    assert run.statuses.tolist() == [0, 0, z.shape[1] == 1, 0, 1, 0, 0, 0]
    found, expected = (
        SimpleNamespace(x=np.delete(e.x, model._rotations, axis=1), P=e.P)
        for e in (run, full.filter(z, u=u))
    )
    assert_in_deviations(found, expected, 1e-4)
    # Double arithmetic would be a call to the library, as the FPU has none.
    assert [name for name in run.symbols if name.startswith("__aeabi")] == []
    return run


@pytest.mark.parametrize("name", goals.BOARD)
def test_flash_stack_and_instructions(name, numpy_machine):
    run, (most, flash, stack) = checked_run(models.model(name)), goals.BOARD[name]
    assert run.flash <= flash
    assert run.stack <= stack
    if name == "dense12" and most < run.instructions.max() < 1.1 * most:
        pytest.xfail("Joseph's second pass takes it 7% over")
    assert run.instructions.max() <= most


@pytest.mark.parametrize("name", ["ins", "battery", "pendulum"])
def test_nonlinear_models_stay_in_float32(name, numpy_machine):
    model = example(name)
    u = np.random.default_rng(0).uniform(0.5, 1, (8, len(model.inputs)))
    assert checked_run(model, u=u if u.size else None).stack < 2500
