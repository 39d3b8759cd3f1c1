"""Declaring and checking a model."""

from kfgen.model.model import FORMS, Model
from kfgen.model.sensor import Sensor
from kfgen.model.symbols import dt, t

__all__ = ["FORMS", "Model", "Sensor", "dt", "t"]
