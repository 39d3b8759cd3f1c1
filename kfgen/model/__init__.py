"""Declaring and checking a model."""

from kfgen.model.curves import interp
from kfgen.model.geometry import Rotation, Vector
from kfgen.model.imm import IMM, AnyModel
from kfgen.model.model import Model
from kfgen.model.sensor import Sensor
from kfgen.model.settings import FORMS, Unscented
from kfgen.model.symbols import dt, t

__all__ = [
    "FORMS",
    "IMM",
    "AnyModel",
    "Model",
    "Rotation",
    "Sensor",
    "Unscented",
    "Vector",
    "dt",
    "interp",
    "t",
]
