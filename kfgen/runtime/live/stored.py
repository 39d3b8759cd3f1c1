"""Live: the pickled form, which does not depend on the lowering or the CPU."""

from typing import cast

import numpy as np

from kfgen.algorithms.diffuse.augmented import IS_OPEN, PROGRESS
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.storage import arrays_of, assign, dense
from kfgen.runtime.host.start import diffuse_scheme, finite_scheme
from kfgen.runtime.kernels.live import layout, recalled
from kfgen.runtime.kernels.series import new_track
from kfgen.runtime.live.arguments import live_schemes
from kfgen.runtime.live.rows import estimates_in, with_states
from kfgen.runtime.spec import Scheme, Spec
from kfgen.runtime.step.modes import Interacting, ModeStates
from kfgen.runtime.step.packing import pack, state_size

PICKLE_FORMAT = 1
SHARED_BY_MODES = ("probabilities", "logs", "x", "P", "step")


def signature(spec: Spec) -> dict:
    names = {name: getattr(spec, name) for name in ("states", "measurements", "inputs")}
    if spec.modes:
        names["modes"] = tuple(
            zip(spec.modes.names, (m.states for m in spec.modes.specs), strict=True)
        )
    return {"format": PICKLE_FORMAT, **names}


def check_signature(spec: Spec, stored: dict) -> None:
    if stored["format"] > PICKLE_FORMAT:
        raise ValueError(
            f"this pickle has format {stored['format']}, but {spec.name} reads up to "
            f"{PICKLE_FORMAT}; rebuild the module with a newer kfgen"
        )
    for name, value in signature(spec).items():
        if name != "format" and tuple(stored.get(name, ())) != value:
            raise ValueError(
                f"this pickle is of a model with the {name} {stored.get(name)}, but "
                f"{spec.name} now has {value}; load it with the module that made it"
            )


def exported_modes(modes: ModeStates) -> dict:
    """Each mode as its x and P, which any form can take."""
    own = {name: dense(getattr(modes, name)) for name in SHARED_BY_MODES}
    return own | {
        "each": [(dense(t.state.x), dense(t.covariance())) for t in modes.tracks]
    }


def import_modes(modes: ModeStates, stored: dict) -> None:
    for name in SHARED_BY_MODES:
        assign(getattr(modes, name), stored[name])
    for track, (x, P) in zip(modes.tracks, stored["each"], strict=True):
        track.load(x, P)


def exported(spec: Spec, scheme: Scheme, memory: np.ndarray) -> dict:
    """One row of memory as named, whole matrices."""
    at = layout(spec)
    with running_on(NumpyMachine()):
        track = recalled(spec, scheme, memory)
        state: dict = {name: dense(a) for name, a in arrays_of(track.state).items()}
        if spec.modes:
            state["modes"] = exported_modes(cast("Interacting", track).modes)
    return {
        "params": dict(zip(spec.params, memory[: at.u].tolist(), strict=True)),
        "u": memory[at.u : at.dt].copy(),
        "counters": memory[at.dt : at.distance].tolist(),
        "coupling": arrays_of(track.coupling) if track.coupling else {},
        "likelihood": memory[at.deviance : at.kept].tolist(),
        "rejections": [*track.gating.counts.listed().values()] if spec.patient else [],
        "belief": state,
        "P": estimates_in(spec, scheme, memory[None])[1][0],
    }


def scheme_of(spec: Spec, rows: list[dict]) -> Scheme:
    """A scheme that can hold all these exported rows."""
    schemes = live_schemes(spec, any("drift" in row["belief"] for row in rows))
    if any({"flat", "A"} & row["belief"].keys() for row in rows):
        return diffuse_scheme(schemes)
    n = spec.space.errors
    spans = [row["P"] for row in rows]
    spans += [row["belief"]["U"][:, -n:] for row in rows if "U" in row["belief"]]
    return finite_scheme(schemes, np.reshape(spans, (-1, n, n)))


def with_unknowns_apart(old: dict) -> dict:
    """A diffuse state as release 0.1.0 stored it: U' diag(d + kappa flat) U."""
    n, flat = len(old["d"]), (old["flat"] > 0) * 1.0
    U = np.hstack([old["U"], old["U"][:, n:]])  # a link leads to both s and b
    new = {"x": old["x"], "d": old["d"], "unknown": flat, "unseen": flat}
    new |= {"U": U - flat[:, None] * U, "A": flat[:, None] * U}
    new |= {"origin": np.diag((old["flat"] + (1 - flat)) ** -0.5)}
    new |= {"peaks": np.abs(new["A"][:, :n]), "progress": np.equal(PROGRESS, IS_OPEN)}
    if "drift" in old:
        new |= {"drift": np.tile(old["drift"], 2), "N": np.tile(old["N"], (2, 2))}
    return new


def imported(spec: Spec, scheme: Scheme, row: dict) -> np.ndarray:
    at = layout(spec)
    memory = np.concatenate([at.blank, np.zeros(state_size(spec, scheme))])
    memory[: at.u] = [row["params"].get(name, v) for name, v in spec.params.items()]
    memory[at.u : at.dt], memory[at.dt : at.distance] = row["u"], row["counters"]
    memory[at.deviance : at.kept] = row.get("likelihood", (0.0, 1.0))
    with running_on(NumpyMachine()):
        track = new_track(spec, scheme)
        if spec.patient and len(row.get("rejections", ())) == len(spec.groups):
            assign(track.gating.counts, row["rejections"])
        if track.coupling and row["coupling"]:
            vars(track.coupling).update(row["coupling"])
        arrays, belief = arrays_of(track.state), row["belief"]
        if spec.modes:
            belief = dict(belief)
            import_modes(cast("Interacting", track).modes, belief.pop("modes"))
        pack(track.carried, memory[at.kept :])
        if "flat" in belief:
            belief = arrays | with_unknowns_apart(belief)
        if arrays.keys() != belief.keys():  # another form
            return with_states(spec, scheme, memory[None], belief["x"], row["P"])[0]
        for name, array in arrays.items():
            assign(array, belief[name])
        pack([track.state], memory[at.state :])
    return memory
