"""Runtime: the failures of a generated module."""


class FilterError(ArithmeticError):
    """The numbers broke down. The message names the row and a remedy."""


class NoSteadyStateError(FilterError, ValueError):
    """The covariance has no limit. The message names the states at fault."""
