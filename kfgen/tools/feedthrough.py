"""Telling an input's value at a reading from its value over the step before it."""

import itertools

import sympy as sp

from kfgen.model.dag import Rewriter, joined, symbols_in
from kfgen.model.model import Model
from kfgen.model.sensor import Sensor

AT_READING = " at the reading"


def with_reading_inputs(model: Model) -> Model:
    """The model, but its sampled sensors read inputs of their own, after the others.

    A command that changes at a row has driven the step into that row with its old
    value, while a sensor there already sees the new one.
    """
    sampled = [sensor for sensor in model.sensors if not sensor.continuous]
    parts = ((sp.Matrix([*s.measures.values()]), s.R, s.S) for s in sampled)
    used = symbols_in(*itertools.chain.from_iterable(parts))
    turned = [model.inputs[first : first + 4] for first in model._input_rotations]
    turned = [parts for parts in turned if used.intersection(parts)]
    used.update(*turned)
    own = {
        symbol: sp.Symbol(symbol.name + AT_READING, **symbol.assumptions0)
        for symbol in model.inputs
        if symbol in used
    }
    if not own:
        return model

    def rewritten(matrix: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
        return joined(matrix.applyfunc(Rewriter(own)))

    def renamed(sensor: Sensor) -> Sensor:
        h = sp.ImmutableMatrix([*sensor.measures.values()])
        return sensor._replace(
            _measures=dict(zip(sensor.measures, rewritten(h), strict=True)),
            R=rewritten(sensor.R),
            S=None if sensor.S is None else rewritten(sensor.S),
        )

    starts = (len(model.inputs) + list(own).index(parts[0]) for parts in turned)
    return model._replace(
        inputs=(*model.inputs, *own.values()),
        sensors=tuple(s if s.continuous else renamed(s) for s in model.sensors),
        _input_rotations=(*model._input_rotations, *starts),
    )
