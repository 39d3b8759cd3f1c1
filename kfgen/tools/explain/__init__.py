"""A model and its filter, written out for people to read."""

from kfgen.compiler import compile_model
from kfgen.model import Model
from kfgen.model.settings import as_form
from kfgen.symbolic.derive import Derivation
from kfgen.symbolic.derive.problem import state_problem
from kfgen.tools.explain import analysis, arithmetic, declaration, equations
from kfgen.tools.explain.document import Document
from kfgen.tools.explain.point import Evaluator
from kfgen.tools.explain.render import RENDERERS

__all__ = ["explain"]


def explain(
    model: Model, style: str = "text", form: str | None = None, encoding: str = "utf-8"
) -> str:
    """`style` is text, markdown or latex. What `encoding` cannot hold is escaped."""
    if style not in RENDERERS:
        raise ValueError(f"format must be one of {', '.join(RENDERERS)}, not {style!r}")
    form = as_form(model.form if form is None else form)
    compiled = compile_model(model, form)
    problem = state_problem(model)
    found = Derivation(problem)
    evaluator = Evaluator(compiled)
    sections = {
        "Model": declaration.model_section(problem, compiled),
        "Jacobians": declaration.jacobian_section(problem, found),
        "Filter": equations.filter_section(problem, found, form),
        "Riccati equation": equations.riccati_section(problem, found),
        "Steady state": analysis.steady_section(problem, found, evaluator),
        "Observability and controllability": analysis.structure_section(evaluator),
        "Poles": analysis.pole_section(evaluator),
        "Compiled arithmetic": arithmetic.arithmetic_section(compiled),
        "Operations": analysis.cost_section(compiled),
    }
    blocks = {title: list(section) for title, section in sections.items()}
    document = Document(model.name, {k: v for k, v in blocks.items() if v})
    return RENDERERS[style](encoding).document(document)
