"""Maximum-likelihood estimates of a model's params."""

from kfgen.tools.fitting.fit import fit, fit_pooled
from kfgen.tools.fitting.result import Fit

__all__ = ["Fit", "fit", "fit_pooled"]
