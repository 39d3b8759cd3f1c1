"""The header and the source file of a model, and an Arduino library around them."""

import functools
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kfgen.compiler import AnyCompiled
from kfgen.emit.identifiers import distinct, public_names
from kfgen.emit.layout import INDENT, WIDTH, bracketed
from kfgen.emit.render import rendered
from kfgen.errors import ModelError
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.source.statements import storages_in
from kfgen.runtime.host.start import make_start
from kfgen.runtime.kernels.series import new_track
from kfgen.runtime.spec import Row, Spec, looped
from kfgen.runtime.step.modes import Interacting
from kfgen.targets.c.functions import Interface
from kfgen.targets.c.syntax import CPrinter
from kfgen.targets.c.words import HEADERS, free_in_c
from kfgen.targets.layout import Layout, carried_arrays
from kfgen.targets.planning import Planner, Written
from kfgen.targets.remarks import blocks_in_words, operations_in, remarks_for
from kfgen.targets.steps import spec_for
from kfgen.version import SIGNATURE, VERSION

PURPOSES = {
    "P": "the upper triangle of P",
    "U": "the unit triangular factor of P",
    "d": "the diagonal factor of P",
    "D": "the diagonal factor of P",
    "rejections": "of each sensor, in a row",
    "coupled": "what the readings have told of the next step's noise",
    "step": "the last exact step, kept while dt and the params stay",
    "dt": "of the last predict",
    "t_lost": "what rounding has left out of t",
    "logs": "the logarithms of the probabilities",
    "left": "the mixture as it was left, to tell whether it has been assigned",
}


def _purpose(field: str) -> str:
    first, _, rest = field.partition("_")
    if first.startswith("mode"):
        own = "the mean" if rest == "x" else PURPOSES.get(rest, PURPOSES["step"])
        return f"of mode {first.removeprefix('mode')}, {own}"
    return PURPOSES[first]


class Function(NamedTuple):
    name: str
    body: str
    operations: str
    reads_inputs: bool
    components: Sequence[str] = ()


def start_values(spec: Spec, layout: Layout) -> Iterator[tuple[str, float]]:
    """Each number of the struct's arrays at the default start."""
    params = np.array([list(spec.params.values())])
    x, P = make_start(spec, None, None, params, spec.dt or 1.0)
    with running_on(NumpyMachine()):
        track = new_track(spec, looped(spec.filter.usual.form))
        track.load(x[0], P[0])
        if isinstance(track, Interacting):
            track.follow(Row(np.zeros(0), spec.dt or 1.0, 0.0, 0.0, params[0]))
    for name, (storage, cells) in layout.fields.items():
        array = carried_arrays(track)[name]
        for k, place in enumerate(cells.cells if cells else storage.places()):
            indexes = [k] if cells or storage.symmetric else place
            spelt = storage.name + "".join(f"[{i}]" for i in indexes)
            # The step that no dt equals is NaN, which fast arithmetic does not honour.
            value = float(np.nan_to_num(array[place], nan=-1.0))
            yield storage.spellings[k] if storage.spellings else spelt, value


def check_model(compiled: AnyCompiled, spec: Spec) -> None:
    if spec.name.lower() in HEADERS:
        raise ModelError(f"{spec.name}.h would hide a system header; rename the model")
    if any(spec.rest) and "dt" in spec.uses.matrices and not spec.dt:
        raise ModelError(
            "the c target works out P0='stationary' as it builds, which takes a step; "
            "give the model a dt"
        )


def describe(compiled: AnyCompiled) -> dict[str, object]:
    """All that the templates need."""
    spec = spec_for(compiled, "c")
    check_model(compiled, spec)
    name, upper = spec.name, spec.name.upper()
    params = public_names(spec.params, "param", functools.partial(free_in_c, name))

    def constants(kind: str, names: Iterable[str]) -> list[str]:
        spelt = public_names(names, kind, str.upper)
        return [f"{upper}_{kind.upper()}_{own}" for own in spelt]

    states, inputs = constants("state", spec.states), constants("input", spec.inputs)
    interface = Interface(spec, params)
    interface.u.spellings = [f"u[{constant}]" for constant in inputs]
    planner = Planner(compiled, spec, packs=True, prefix="f->")
    updates = [functools.partial(interface.update, i) for i in range(len(spec.groups))]
    blocks = spec.filter.usual.blocks or compiled.modes[0].structure.blocks
    layout, steps = planner.steps([interface.predict, *updates], blocks)
    layout.fields["x"].storage.spellings = [f"f->x[{constant}]" for constant in states]
    printer = CPrinter(planner.library, name, remarks_for(compiled))
    printer.by_rows = {interface.given, interface.wanted}

    def printed(name: str, written: Written, *taken: str) -> Function:
        body = printer.body(written.body, written.hints, taken)
        reads_inputs = interface.u in storages_in(written.body)
        return Function(name, body, operations_in(written.body), reads_inputs)

    predict, sensors = printed("predict", steps[0], "f", "u", "dt"), []
    named = public_names(spec.sensors, "sensor")
    for sensor, written, group in zip(named, steps[1:], spec.groups, strict=True):
        own = distinct(spec.measurements[group.first : group.stop], "component", set())
        sensors.append(printed(sensor, written, "f", "z", "u")._replace(components=own))
    get, put = (
        printed("", planner.shortest(body, layout), "f", "P").body
        for body in (interface.get_covariance, interface.set_covariance)
    )
    private = {
        printer.array(field.storage, key): _purpose(key)
        for key, field in layout.fields.items()
        if key not in ("x", "probabilities") and field.storage.size
    }
    scalars = ["dt"] * interface.keeps_dt + ["t_lost"] * interface.compensates
    private |= {f"{printer.real} {key}": PURPOSES[key] for key in scalars}
    values = [
        *zip(interface.params.spellings, spec.params.values(), strict=True),
        *start_values(spec, layout),
        *[("f->dt", spec.dt or np.nan)] * interface.keeps_dt,
    ]
    numbers = sum(field.storage.size for field in layout.fields.values())
    numbers += max(len(params), 1) + 2 + len(scalars)
    return {
        "name": name,
        "NAME": upper,
        "real": printer.real,
        "signature": f"{SIGNATURE} {VERSION}",
        "spec": spec,
        "bytes": numbers * np.dtype(spec.dtype).itemsize,
        "enumerated": lambda items: (
            bracketed("enum { ", items, " };", WIDTH)
            .replace(" \n", "\n")
            .replace("\n }", "\n}")
        ),
        "filled": lambda text: textwrap.fill(
            text, WIDTH, initial_indent=f"//{INDENT}", subsequent_indent=f"//{INDENT}"
        ),
        "states": states,
        "inputs": inputs,
        "modes": constants("mode", spec.modes.names if spec.modes else ()),
        "errors": compiled.names.errors,
        "renamed": [
            f"{constant} is {label}"
            for constant, own, label in zip(
                states + inputs,
                spec.states + spec.inputs,
                [*compiled.names.states, *compiled.names.inputs],
                strict=True,
            )
            if not constant.endswith(f"_{own.upper()}")
        ],
        "adapts": any(
            mode.structure.motion == "Integrated"
            and not mode.system.model._given_substeps
            for mode in compiled.modes
        ),
        "labels": compiled.names.states,
        "unit_inputs": compiled.model._input_rotations,
        "period": min(max(round(1e6 * (spec.dt or 0.1)), 1), 10**9),
        "params": dict(zip(params, spec.params.values(), strict=True)),
        "private": private,
        "blocks": blocks_in_words(compiled, layout.blocks),
        "needs_dt": interface.needs_dt,
        "start": [f"{left} = {printer.number(v)[0]};" for left, v in values if v],
        "predict": predict,
        "sensors": sensors,
        "get_covariance": get,
        "set_covariance": put,
        "subroutines": list(printer.subroutine_bodies()),
        "tables": [printer.table(storage) for storage in printer.tables],
        "helpers": printer.helpers,
        "suffix": printer.suffix,
    }


def _files(compiled: AnyCompiled, paths: dict[str, str]) -> dict[str, str]:
    context = describe(compiled)
    return {path: rendered(f"c/{name}", **context) for path, name in paths.items()}


def c_files(compiled: AnyCompiled) -> dict[str, str]:
    name = compiled.model.name
    return _files(compiled, {f"{name}.h": "filter.h", f"{name}.c": "filter.c"})


def arduino_files(compiled: AnyCompiled) -> dict[str, str]:
    name = compiled.model.name
    paths = {
        f"{name}/library.properties": "library.properties",
        f"{name}/examples/{name}_example/{name}_example.ino": "sketch.ino",
        f"{name}/src/{name}.h": "filter.h",
        f"{name}/src/{name}.c": "filter.c",
    }
    return _files(compiled, paths)
