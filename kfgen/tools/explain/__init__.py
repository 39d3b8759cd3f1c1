"""A model and its filter, written out for people to read."""

from collections.abc import Iterator

from kfgen.compiler import Compiled, compile_one
from kfgen.model import IMM, AnyModel, Model
from kfgen.model.settings import as_form
from kfgen.symbolic.derive import Derivation
from kfgen.symbolic.derive.problem import state_problem
from kfgen.tools.explain import analysis, arithmetic, declaration, equations, methods
from kfgen.tools.explain.document import Block, Document
from kfgen.tools.explain.point import Evaluator
from kfgen.tools.explain.render import RENDERERS

__all__ = ["explain"]

OF_A_MODE = ("Model", "Jacobians", "Filter", "Observability and controllability")


def explain(
    model: AnyModel,
    style: str = "text",
    form: str | None = None,
    encoding: str = "utf-8",
) -> str:
    """`style` is text, markdown or latex. What `encoding` cannot hold is escaped."""
    if style not in RENDERERS:
        raise ValueError(f"format must be one of {', '.join(RENDERERS)}, not {style!r}")
    form = None if form is None else as_form(form)
    if isinstance(model, IMM):
        sections = {
            "Modes": methods.modes_section(model),
            "Interaction": methods.interaction_section(),
        }
        for name, mode in zip(model.modes, model._models, strict=True):
            own = _sections(compile_one(mode, form, mixed=True), mode)
            sections |= {
                f"Mode {name}: {key}": own[key] for key in OF_A_MODE if key in own
            }
    else:
        sections = _sections(compile_one(model, form), model)
    blocks = {title: list(section) for title, section in sections.items()}
    document = Document(model.name, {k: v for k, v in blocks.items() if v})
    return RENDERERS[style](encoding).document(document)


def _sections(compiled: Compiled, model: Model) -> dict[str, Iterator[Block]]:
    problem = state_problem(model)
    if compiled.program.transform:
        evaluator = Evaluator(compile_one(model._replace(method=None)))
        return {
            "Model": declaration.model_section(problem, compiled),
            "Filter": methods.unscented_section(compiled, model),
            "Observability and controllability": analysis.structure_section(evaluator),
        }
    found, evaluator = Derivation(problem), Evaluator(compiled)
    return {
        "Model": declaration.model_section(problem, compiled),
        "Jacobians": declaration.jacobian_section(problem, found),
        "Filter": equations.filter_section(problem, found, compiled.form),
        "Riccati equation": equations.riccati_section(problem, found),
        "Steady state": analysis.steady_section(problem, found, evaluator),
        "Observability and controllability": analysis.structure_section(evaluator),
        "Poles": analysis.pole_section(evaluator),
        "Compiled arithmetic": arithmetic.arithmetic_section(compiled),
        "Operations": analysis.cost_section(compiled),
    }
