"""The faults that are the user's to mend."""


class ModelError(ValueError):
    """A model is declared wrongly. The message names the fault and the fix."""

    __module__ = "kfgen"
