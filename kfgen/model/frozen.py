"""Immutability for objects that check and convert their arguments."""

import copy
from typing import NoReturn, Self


class Frozen:
    """Attributes are set once, through `_set`."""

    def _set(self, **values: object) -> None:
        self.__dict__.update(values)

    def _replace(self, **values: object) -> Self:
        """A copy, which is not checked again."""
        variant = copy.copy(self)
        variant._set(**values)
        return variant

    def __setattr__(self, name: str, value: object) -> NoReturn:
        kind = type(self).__name__
        raise AttributeError(f"a {kind} is immutable; make a new one to change {name}")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)
