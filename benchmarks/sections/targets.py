"""The other targets: C on an emulated Cortex-M4F, and the minimal module."""

import functools
import types
from collections.abc import Iterator

import numpy as np

from benchmarks import goals, models, problems
from benchmarks.board.emulator import BoardRun, c_array, missing_tools, run_on_board
from benchmarks.contest import (
    Answer,
    DisagreementError,
    Entry,
    Record,
    answer_of,
    difference,
    race,
    skipped,
)
from benchmarks.settings import ROOT, Settings
from kfgen import Model
from kfgen.targets.table import TARGETS

ROWS, FLOAT32_TOLERANCE = 20, 1e-3
PLAIN_HEADER = """typedef struct { float x[N], P[N][N]; } plain_filter;
void plain_init(plain_filter *f);
int plain_predict(plain_filter *f, const float *u, float dt);
int plain_update_z(plain_filter *f, const float *z, const float *u);
void plain_get_covariance(const plain_filter *f, float *P);
"""


def _plain_loops(matrices: models.Matrices, z: np.ndarray) -> BoardRun:
    components, states = matrices["H"].shape
    lines = [f"#define N {states}", f"#define M {components}"]
    lines += [c_array(name, values) for name, values in matrices.items()]
    files = {
        "plain.h": "\n".join([*lines, PLAIN_HEADER]),
        "plain.c": (ROOT / "benchmarks/peers/plain_filter.c").read_text(),
    }
    return run_on_board(Model.linear("plain", **matrices), files, z, flags=("-O3",))


def _costs(who: str, run: BoardRun, expected: Answer) -> list[int]:
    if not (apart := difference(Answer(run.x, run.P), expected)) <= FLOAT32_TOLERANCE:
        raise DisagreementError(f"{who} differs on the board by {apart:.1e} deviations")
    return [int(run.instructions.max()), run.flash, run.stack]


def board(settings: Settings) -> Iterator[Record]:
    for name in settings.models_among(*goals.BOARD):
        if reason := missing_tools():
            yield skipped(name, "plain C loops", f"it {reason}")
            continue
        model, z = models.model(name), problems.one_series(name, ROWS, gaps=False).z
        expected = answer_of(problems.built(name).module.filter(z))
        ours = run_on_board(model, TARGETS["c"](model, None, "float32"), z)
        yield {
            "case": name,
            "rival": "plain C loops",
            "kfgen": _costs("kfgen", ours, expected),
            "theirs": _costs(
                "the loops", _plain_loops(models.LINEAR[name], z), expected
            ),
            "goals": goals.BOARD[name],
        }


def minimal(settings: Settings) -> Iterator[Record]:
    for name in settings.models_among("cv4"):
        (text,) = TARGETS["minimal"](models.model(name), None, "float64").values()
        exec(text, vars(module := types.ModuleType(name)))  # noqa: S102 (our own text)
        full = problems.built(name).module
        z = problems.one_series(name, settings.size.rows).z
        entries = [
            Entry(functools.partial(m.filter, z), len(z), answer_of)
            for m in (module, full)
        ]
        expected = answer_of(full.filter(z))
        yield from race(
            name,
            entries[0],
            {"the full module": functools.partial(list, entries[1:])},
            lambda _, expected=expected: expected,
            {"the full module": goals.MINIMAL},
            3 * settings.size.rounds,
        )
