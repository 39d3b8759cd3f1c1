"""Maximum-likelihood estimates of a model's params."""

from kfgen.tools.fitting.fit import fit, fit_pooled
from kfgen.tools.fitting.many import fit_many
from kfgen.tools.fitting.result import Fit, Fits

__all__ = ["Fit", "Fits", "fit", "fit_many", "fit_pooled"]
