"""A model's filter as sympy matrices, for reading and checking rather than running."""

from kfgen.symbolic.derive.derivation import Derivation, derive
from kfgen.symbolic.derive.errors import NoClosedFormError

__all__ = ["Derivation", "NoClosedFormError", "derive"]
