"""Which of a model's names --degrees stands for."""

from collections.abc import Mapping, Sequence

from kfgen.algorithms.attitudes import EULER
from kfgen.model import AnyModel
from kfgen.model.geometry import parts_called


def angle_names(
    model: AnyModel, given: Sequence[str], columns: Mapping[str, str]
) -> list[str]:
    """A header stands for the name read from it, and a rotation for its angles."""
    states = [symbol.name for symbol in model.states]
    meanings: dict[str, list[str]] = {}
    for space, names in [
        (model._space, states),
        (model._input_space, [symbol.name for symbol in model.inputs]),
        (model._reading_space, [name for s in model.sensors for name in s.measures]),
    ]:
        turned = {at for first in space.rotations for at in range(first, first + 4)}
        meanings |= {name: [name] for at, name in enumerate(names) if at not in turned}
    for stem in (states[first][:-2] for first in model._space.rotations):
        meanings[stem] = [f"{stem}_{angle}" for angle in EULER]
        meanings |= {angle: [angle] for angle in meanings[stem]}
    for name, header in columns.items():
        meanings.setdefault(header, [name])
    chosen = []
    for text in given:
        listed = [text] if text in meanings else map(str.strip, text.split(","))
        for name in (own for stem in listed for own in parts_called(stem, [*meanings])):
            if name not in meanings:
                raise ValueError(
                    f"--degrees takes some of {', '.join(meanings)}, not {name!r}"
                )
            chosen += meanings[name]
    return chosen
