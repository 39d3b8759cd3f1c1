"""The sections on sigma points, and on how an IMM's modes interact."""

from collections.abc import Iterator

from kfgen.algorithms.forms.table import FORMS, stated_equations
from kfgen.compiler import Compiled
from kfgen.model import IMM, Model
from kfgen.tools.explain.document import Block, Facts, Formulas, Value
from kfgen.tools.wording import assignments, listed


def unscented_section(compiled: Compiled, model: Model) -> Iterator[Block]:
    transform, errors = compiled.program.transform, model._error_names
    assert transform
    yield (
        f"The filter is unscented, with {model.method}. For P = L L' with L lower "
        "triangular, the sigma points are x, and x plus and minus "
        f"{transform.c**0.5:.4g} times each column of L. They are drawn afresh for the "
        "motion and for each sensor, but only for what is not linear:"
    )
    names = [errors] + [
        [name for sensor in group.sensors for name in sensor._error_names]
        for group in compiled.structure.groups
    ]
    labels = ["the motion"] + [
        f"sensor {listed(sensor.name for sensor in group.sensors)}"
        for group in compiled.structure.groups
    ]
    parts = transform.motion, *transform.sensors
    yield Facts(
        {
            label: f"{2 * part.reach + 1} points for "
            + listed(own[i] for i in part.rows)
            if part
            else "linear, so the plain equations are exact"
            for label, own, part in zip(labels, names, parts, strict=True)
        }
    )
    yield (
        "The points give a function's mean, its covariance Y, and its covariance C "
        "with the states. The mean stands for f or h, the slope J for F or H, and the "
        "residual N is added to Q or R:"
    )
    yield Formulas(["J = C' P^-1", "N = Y - J P J'"])
    yield f"Then the predict and the update are those of the {compiled.form} form:"
    lines = ["P_prior = F P F' + Q", "Re = H P_prior H' + R"]
    yield Formulas([*lines, *stated_equations(FORMS[compiled.form])])


def modes_section(model: IMM) -> Iterator[Block]:
    names = list(model.modes)
    facts = {
        "kind": "interacting multiple models",
        "states": listed(model.states),
        **{f"mode {name}": listed(mode.states) for name, mode in model.modes.items()},
        "params": assignments({s.name: value for s, value in model.params.items()}),
    }
    yield Facts({label: fact for label, fact in facts.items() if fact})
    yield "Each row of T holds the chances of the next mode, after that row's mode."
    yield Value("T", model.switching, names, names)
    if model.probabilities is None:
        yield "The modes start with the probabilities that T leaves as they are."
    else:
        yield "The modes start with the probabilities p."
        yield Value("p", model.probabilities, names)


def interaction_section() -> Iterator[Block]:
    yield (
        "Before its predict, mode j starts from the mixture of all modes i, with "
        "weights in proportion to p[i] T[i, j]. The sum of those is its new p[j]. A "
        "mode that lacks a state takes it from those that have it."
    )
    yield (
        "Each mode then runs its own filter, below. A reading multiplies p[j] by its "
        "density in mode j. The estimate is the mixture of the modes with the weights "
        "p, whose covariance includes the spread between their means."
    )
