"""Algorithms: the forms that a user can choose, by name."""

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
