"""The pickled form of a live filter. It does not depend on the lowering or the CPU."""

from typing import Any

import numpy as np

from kfgen.runtime.launch import belief_size
from kfgen.runtime.memory import covariances_in, layout, recalled, with_beliefs
from kfgen.runtime.packing import pack
from kfgen.runtime.slots import MODEL
from kfgen.runtime.start import scheme_for
from kfgen.runtime.track import Track
from kfgen.symbolic.algorithms.ops import Machine, running_on
from kfgen.symbolic.algorithms.storage import arrays_of, assign, dense

PICKLE_FORMAT = 1


def signature() -> dict[str, Any]:
    names = ("states", "measurements", "inputs")
    return {"format": PICKLE_FORMAT, **{name: getattr(MODEL, name) for name in names}}


def check_signature(stored: dict[str, Any]) -> None:
    if stored["format"] > PICKLE_FORMAT:
        raise ValueError(
            f"this pickle has format {stored['format']}, but {MODEL.name} reads up to "
            f"{PICKLE_FORMAT}; rebuild the module with a newer kfgen"
        )
    for name, value in signature().items():
        if name != "format" and tuple(stored[name]) != value:
            raise ValueError(
                f"this pickle is of a model with the {name} {stored[name]}, but "
                f"{MODEL.name} now has {value}; load it with the module that made it"
            )


def exported(scheme: str, memory: np.ndarray) -> dict[str, Any]:
    """One row of memory as named, whole matrices."""
    at = layout()
    with running_on(Machine()):
        track = recalled(scheme, memory)
        belief = {name: dense(a) for name, a in arrays_of(track.belief).items()}
    return {
        "params": dict(zip(MODEL.params, memory[: at.u].tolist(), strict=True)),
        "u": memory[at.u : at.dt].copy(),
        "counters": memory[at.dt : at.distance].tolist(),
        "coupling": arrays_of(track.coupling) if track.coupling else {},
        "belief": belief,
        "P": covariances_in(scheme, memory[None])[0],
    }


def scheme_of(rows: list[dict[str, Any]]) -> str:
    """A scheme that can hold all these exported rows."""
    family = "smoother" if any("drift" in row["belief"] for row in rows) else "filter"
    if any("flat" in row["belief"] for row in rows):
        return "diffuse smoother" if family == "smoother" else "diffuse"
    n = len(MODEL.states)
    spans = [row["P"] for row in rows]
    spans += [row["belief"]["U"][:, -n:] for row in rows if "U" in row["belief"]]
    return scheme_for(family, np.reshape(spans, (-1, n, n)))


def imported(scheme: str, row: dict[str, Any]) -> np.ndarray:
    at = layout()
    memory = np.concatenate([at.blank, np.zeros(belief_size(scheme))])
    memory[: at.u] = [row["params"].get(name, v) for name, v in MODEL.params.items()]
    memory[at.u : at.dt], memory[at.dt : at.distance] = row["u"], row["counters"]
    with running_on(Machine()):
        track = Track(MODEL.schemes[scheme])
        if track.coupling and row["coupling"]:
            vars(track.coupling).update(row["coupling"])
            pack([track.coupling], memory[at.kept :])
        if arrays_of(track.belief).keys() != row["belief"].keys():  # another form
            return with_beliefs(scheme, memory[None], row["belief"]["x"], row["P"])[0]
        for name, array in arrays_of(track.belief).items():
            assign(array, row["belief"][name])
        pack([track.belief], memory[at.belief :])
    return memory
