"""Pictures of estimates, as matplotlib figures that need no display."""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError('pictures need matplotlib: pip install "kfgen[plot]"') from None

from kfgen.plot._innovations import innovations
from kfgen.plot._series import forecast, parts
from kfgen.plot._states import states
from kfgen.plot._track import track

__all__ = ["forecast", "innovations", "parts", "states", "track"]
