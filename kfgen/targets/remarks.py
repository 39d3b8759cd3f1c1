"""The comments of a function: the model's equations, and those of its form."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator

import sympy as sp
from sympy.printing.str import StrPrinter

from kfgen.algorithms.forms.table import stated_equations
from kfgen.compiler import AnyCompiled, Compiled
from kfgen.emit.identifiers import distinct
from kfgen.machines.source.pruning import work_of
from kfgen.machines.source.statements import Statement
from kfgen.machines.storage import Blocks
from kfgen.model.dag import exceeds

MOST_EQUATIONS, LARGEST_EQUATION, ROOM = 24, 90, 76
FIXED = {
    "recall": "The filter as it stands.",
    "noise": "The process noise must be a covariance.",
    "gap": "A component that is NaN has not been measured.",
    "gate": "The gate: a chi-square quantile, for the components that are present.",
    "reset": "A rotation has turned, so P = J P J' with the turn's right Jacobian.",
    "bounds": "Out of bounds, x moves to the nearest point inside, in P's metric.",
    "check": "All must be finite, and no variance negative.",
    "keep": "Only now does the filter change.",
    "valid": "P must be finite, symmetric and positive semidefinite.",
    "blocks": "P must not join states that the filter keeps apart.",
    "follow": "If x or P has been assigned, every mode starts again from them.",
    "combine": "The estimate is the mixture of the modes, by their probabilities.",
}
BY_SIGMA_POINTS = (
    "Where that is not linear, the Jacobian is a regression over sigma points,\n"
    "whose residual adds to the noise."
)


class _Notation(StrPrinter):
    """In identifiers alone, so that no text of the user's reaches a comment."""

    def __init__(self, names: dict[sp.Symbol, str]) -> None:
        super().__init__({"full_prec": False})
        self.names = names

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return self.names.get(symbol) or symbol.name  # dt and t

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.6g}"

    def _print_interpolated(self, call: sp.Function) -> str:
        return f"interp({self.doprint(call.args[1])})"

    def _print_Mul(self, product: sp.Mul) -> str:
        return re.sub(r"^(-?)1\*", r"\1", super()._print_Mul(product))

    def equations(self, pairs: Iterable[tuple[str, sp.Expr]]) -> Iterator[str]:
        for count, (left, right) in enumerate(pairs):
            if count == MOST_EQUATIONS:
                yield "    and so on, as the model has it"
                return
            if exceeds(right, LARGEST_EQUATION):
                symbols = right.free_symbols & self.names.keys()
                used = sorted({self.names[symbol] for symbol in symbols})
                more = ", ..." * (len(used) > 12)
                text = f"a function of {', '.join(used[:12])}{more}"
            else:
                text = self.doprint(right).replace("**", "^")
                text = re.sub(r"[^ -~]|[\\?]", " ", text)
            yield textwrap.fill(
                f"{left} = {text}",
                ROOM,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
                break_long_words=False,
            )


def remarks_for(compiled: AnyCompiled) -> dict[str, str]:
    if isinstance(compiled, Compiled):
        return FIXED | _remarks_of_one(compiled)
    remarks = dict(FIXED)
    for j, label in enumerate(distinct(compiled.model.modes, "mode", set())):
        own = _remarks_of_one(compiled.modes[j])
        title = (
            f"Mode {label} starts from a mixture of all, by the chances of switching."
        )
        remarks[f"mode {j}"] = "\n".join([title, own["motion"], own["predict"]])
        title = f"Mode {label}, whose density then weighs it."
        for key in (key for key in own if key.startswith("sensor")):
            remarks[f"mode {j} {key}"] = "\n".join([title, own[key], own["update"]])
    return remarks


def _remarks_of_one(compiled: Compiled) -> dict[str, str]:
    model, names, form = compiled.system.model, compiled.names, compiled.program.form
    symbols = *model.states, *model.inputs, *model.params
    own = *names.states, *names.inputs, *names.params
    notation = _Notation(dict(zip(symbols, own, strict=True)))
    if model.derivative is None:
        how, lefts = "", [f"next {state}" for state in names.states]
    else:
        is_exact = compiled.structure.motion != "Integrated"
        how = ", exactly from" if is_exact else ", by Runge-Kutta from"
        lefts = [f"d {error} / dt" for error in names.errors]
    title = f"The next state, with its Jacobian F and its noise Q{how}:"
    rights = model.transition if model.derivative is None else model.derivative
    motion = zip(lefts, rights or (), strict=True)
    summary = (inspect.getdoc(form) or "").splitlines()[0]
    equations = "\n".join(stated_equations(form))
    factors = ", on the factors by Thornton's Gram-Schmidt" * form.factored
    order = "One component at a time, with" if form.sequential else "With"
    remarks = {
        "motion": "\n".join([title, *notation.equations(motion)]),
        "predict": f"P = F P F' + Q{factors}.",
        "update": f"{summary}\n{order} Re = H P_prior H' + R and x += K e:\n"
        + textwrap.indent(equations, " " * 4),
    }
    for index, sensor in enumerate(model.sensors):
        components = distinct(sensor.measures, "component", set())
        measured = zip(components, sensor.measures.values(), strict=True)
        title = "The innovation e, with its Jacobian H and its noise R, for:"
        remarks[f"sensor {index}"] = "\n".join([title, *notation.equations(measured)])
    if transform := compiled.program.transform:
        keys = ["motion", *(f"sensor {i}" for i in range(len(model.sensors)))]
        parts = transform.motion, *transform.sensors
        for key, curved in zip(keys, parts, strict=True):
            remarks[key] += f"\n{BY_SIGMA_POINTS}" * bool(curved)
    return remarks


def blocks_in_words(compiled: AnyCompiled, blocks: Blocks | None) -> str:
    """Nothing, unless there are several."""
    errors = compiled.names.errors
    listed = [f"[{', '.join(errors[i] for i in block)}]" for block in blocks or ()]
    return " ".join(listed) if listed[1:] else ""


def operations_in(body: list[Statement]) -> str:
    return f"{round(work_of(body)[0]):,} operations"
