"""The options of `Model` for people who have matrices."""

from typing import Any

import sympy as sp

from kfgen.errors import ModelError
from kfgen.model.geometry import spread
from kfgen.model.limits import check_states
from kfgen.model.matrices import MatrixLike, as_matrix
from kfgen.model.sensor import Sensor
from kfgen.model.symbols import as_symbols, as_tuple, variables_in
from kfgen.model.time_functions import name_of

TIMES = ("discrete", "continuous-discrete", "continuous")


def _numbered(prefix: str, count: int) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Symbol(f"{prefix}{i + 1}") for i in range(count))


def _times(matrix: sp.ImmutableMatrix, vector: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    return [
        sp.Add(*(a * b for a, b in zip(row, vector, strict=True) if a != 0))
        for row in matrix.tolist()
    ]


def linear_options(
    F: MatrixLike,
    H: MatrixLike,
    R: MatrixLike,
    B: MatrixLike | None,
    S: MatrixLike | None,
    time: str,
    options: dict[str, Any],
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
    dynamics = as_matrix(F, None, None, "F")
    n = dynamics.rows
    if not dynamics.is_square:
        raise ModelError(f"F must be square, but has shape {dynamics.shape}")
    states = as_symbols(
        spread(options.get("states", _numbered("x", n))).entries, "states"
    )
    if len(states) != n:
        raise ModelError(f"F has shape {(n, n)}, but there are {len(states)} states")
    reading = as_matrix(H, None, n, "H")
    inputs = as_tuple(options.get("inputs", ()), "inputs")
    control = sp.zeros(n, 0) if B is None else as_matrix(B, n, None, "B")
    controls = _numbered("u", control.cols)
    own = {symbol.name for symbol in (*states, *controls)}
    for where, matrix in (("F", dynamics), ("H", reading), ("B", control)):
        for name in sorted(own & set(map(name_of, variables_in(matrix)))):
            raise ModelError(
                f"{where} uses {name!r}, the name of a state or an input of B; "
                "rename it, or use Model for a nonlinear model"
            )
    sensor = Sensor(
        "z",
        {f"z{i + 1}": row for i, row in enumerate(_times(reading, states))},
        R=R,
        S=S,
        continuous=time == "continuous",
    )
    option = "transition" if time == "discrete" else "derivative"
    return options | {
        "states": states,
        "inputs": (*controls, *inputs),
        option: _times(dynamics.row_join(control), (*states, *controls)),
        "sensors": [sensor],
    }
