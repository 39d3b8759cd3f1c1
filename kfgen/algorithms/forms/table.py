"""Algorithms: the forms that a user can choose, by name."""

import inspect

from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.forms.covariance import Joseph, Standard
from kfgen.algorithms.forms.information import Information
from kfgen.algorithms.forms.square_root import SquareRoot
from kfgen.algorithms.forms.ud import UD

FORMS: dict[str, type[Form]] = {
    "joseph": Joseph,
    "standard": Standard,
    "information": Information,
    "sqrt": SquareRoot,
    "ud": UD,
}


def stated_equations(algorithm: object) -> list[str]:
    """The second paragraph of its docstring. A test holds the code to them."""
    paragraphs = (inspect.getdoc(algorithm) or "").split("\n\n")
    return paragraphs[1].splitlines() if len(paragraphs) > 1 else []
