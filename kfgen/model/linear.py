"""The options of `Model` for people who have matrices."""

from typing import Any

import sympy as sp

from kfgen.errors import ModelError
from kfgen.model.limits import check_states
from kfgen.model.matrices import as_matrix
from kfgen.model.sensor import Sensor
from kfgen.model.symbols import as_symbols

TIMES = ("discrete", "continuous-discrete", "continuous")


def _numbered(prefix: str, count: int) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Symbol(f"{prefix}{i + 1}") for i in range(count))


def _times(matrix: sp.ImmutableMatrix, vector: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    return [
        sp.Add(*(a * b for a, b in zip(row, vector, strict=True) if a != 0))
        for row in matrix.tolist()
    ]


def linear_options(
    F: Any, H: Any, R: Any, B: Any, S: Any, time: str, options: dict[str, Any]
) -> dict[str, Any]:
    if time not in TIMES:
        raise ModelError(f"time must be one of {', '.join(TIMES)}, not {time!r}")
    for option in ("transition", "derivative", "sensors"):
        if option in options:
            raise ModelError(
                f"Model.linear makes {option} from the matrices; use Model to give it"
            )
    if hasattr(F, "shape") and len(F.shape) == 2:  # before the work on its entries
        check_states(F.shape[0])
    F = as_matrix(F, None, None, "F")
    if not F.is_square:
        raise ModelError(f"F must be square, but has shape {F.shape}")
    states = as_symbols(options.get("states", _numbered("x", F.rows)), "states")
    if len(states) != F.rows:
        raise ModelError(f"F has shape {F.shape}, but there are {len(states)} states")
    H = as_matrix(H, None, F.rows, "H")
    inputs = as_symbols(options.get("inputs", ()), "inputs")
    B = sp.zeros(F.rows, 0) if B is None else as_matrix(B, F.rows, None, "B")
    controls = _numbered("u", B.cols)
    own = {symbol.name for symbol in (*states, *controls)}
    for where, matrix in (("F", F), ("H", H), ("B", B)):
        for name in sorted(own & {symbol.name for symbol in matrix.free_symbols}):
            raise ModelError(
                f"{where} uses {name!r}, the name of a state or an input of B; "
                "rename it, or use Model for a nonlinear model"
            )
    sensor = Sensor(
        "z",
        {f"z{i + 1}": row for i, row in enumerate(_times(H, states))},
        R=R,
        S=S,
        continuous=time == "continuous",
    )
    dynamics = "transition" if time == "discrete" else "derivative"
    return options | {
        "states": states,
        "inputs": (*controls, *inputs),
        dynamics: _times(F.row_join(B), (*states, *controls)),
        "sensors": [sensor],
    }
