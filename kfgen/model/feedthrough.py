"""Telling an input's value at a reading from its value over the step before it."""

import copy

import sympy as sp

from kfgen.model.model import Model
from kfgen.model.sensor import Sensor

AT_READING = " at the reading"


def with_reading_inputs(model: Model) -> Model:
    """The model, but its sampled sensors read inputs of their own, after the others.

    A command that changes at a row has driven the step into that row with its old
    value, while a sensor there already sees the new one.
    """
    used: set[sp.Symbol] = set()
    for sensor in (s for s in model.sensors if not s.continuous):
        parts = [*sensor.measures.values(), sensor.R, sensor.S]
        used.update(*(part.free_symbols for part in parts if part is not None))
    own = {
        symbol: sp.Symbol(symbol.name + AT_READING, **symbol.assumptions0)
        for symbol in model.inputs
        if symbol in used
    }
    if not own:
        return model

    def renamed(sensor: Sensor) -> Sensor:
        changed = copy.copy(sensor)
        changed._set(
            _measures={name: h.xreplace(own) for name, h in sensor.measures.items()},
            R=sensor.R.xreplace(own),
            S=None if sensor.S is None else sensor.S.xreplace(own),
        )
        return changed

    variant = copy.copy(model)
    variant._set(
        inputs=(*model.inputs, *own.values()),
        sensors=tuple(s if s.continuous else renamed(s) for s in model.sensors),
    )
    return variant
