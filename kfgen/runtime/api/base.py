"""API: what the public functions of one model share."""

from kfgen.runtime.host.results import BaseEstimate
from kfgen.runtime.spec import Spec
from kfgen.runtime.step.stages import Owner


def bound(base: type[Owner], **attributes: object) -> type[Owner]:
    """A subclass for one model, under the name by which pickles find it."""
    name = base.__name__.removeprefix("Base")
    return type(name, (base,), {"__doc__": base.__doc__, **attributes})


class ModelFunctions:
    def __init__(self, spec: Spec) -> None:
        self.spec, self.Estimate = spec, bound(BaseEstimate, _spec=spec)
        self._shortcuts: dict = {}

    def __reduce__(self) -> str:
        """So that the functions pickle by name, for a pool of processes."""
        return "API"
