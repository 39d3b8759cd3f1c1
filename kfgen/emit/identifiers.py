"""Safe identifiers for the user's names, which may be any text at all."""

import itertools
import keyword
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator

from kfgen.lower.functions import Names
from kfgen.model import AnyModel
from kfgen.symbolic.structure import Structure

LONGEST = 20
# A fixed list of the builtins that linters guard, so that no host changes the output.
_BUILTINS = """abs all any bin bool bytes chr complex dict dir filter float format hash
    hex id input int iter len list map max min next object oct open ord pow print range
    repr round set slice str sum super tuple type vars zip"""
RESERVED = frozenset([*keyword.kwlist, *_BUILTINS.split(), "I", "O", "l", "math"])


def _ascii(character: str) -> str:
    if character.isascii():
        return character
    name = unicodedata.name(character, "")
    if match := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        return match[2].lower() if match[1] == "SMALL" else match[2].title()
    return "" if unicodedata.combining(character) else "_"


def identifier(name: str, fallback: str, longest: int = LONGEST) -> str:
    text = "".join(map(_ascii, unicodedata.normalize("NFKD", name)))
    text = "_".join(re.findall(r"[A-Za-z0-9]+", text))[:longest].rstrip("_")
    return text if text[:1].isalpha() else fallback + text


def numbered(base: str) -> Iterator[str]:
    """base, base_2, base_3 and so on."""
    yield base
    yield from (f"{base}_{count}" for count in itertools.count(2))


def first_free(base: str, taken: Container[str]) -> str:
    return next(name for name in numbered(base) if name not in taken)


def distinct(names: Iterable[str], fallback: str, taken: set[str]) -> list[str]:
    chosen = []
    for name in names:
        chosen.append(first_free(identifier(name, fallback), taken))
        taken.add(chosen[-1])
    return chosen


def public_names(
    names: Iterable[str], fallback: str, spelt: Callable[[str], str] = str
) -> list[str]:
    """For users to type, so a name that is an identifier keeps its own spelling."""
    given = list(names)
    plain = {n for n in given if re.fullmatch(r"[A-Za-z]\w*", n, re.ASCII)}
    chosen: dict[str, str] = {}
    for name in sorted(given, key=lambda n: (n not in plain, spelt(n) != n)):
        base = spelt(name if name in plain else identifier(name, fallback, 60))
        others = itertools.islice(numbered(base.rstrip("_")), 1, None)
        candidates = itertools.chain([base], others)
        chosen[name] = next(c for c in candidates if c not in chosen.values())
    return [chosen[name] for name in given]


def choose_names(model: AnyModel, structure: Structure) -> Names:
    symbols: set[str] = set()
    components = [name for sensor in model.sensors for name in sensor.measures]
    states = [s.name for s in model.states]
    return Names(
        states=distinct(states, "state", symbols),
        errors=distinct(model._error_names, "state", set()),
        inputs=distinct((s.name for s in model.inputs), "input", symbols),
        params=distinct((s.name for s in model.params), "param", symbols),
        components=distinct(
            model._reading_space.error_names(components), "component", set()
        ),
        groups=distinct((g.sensors[0].name for g in structure.groups), "sensor", set()),
    )
