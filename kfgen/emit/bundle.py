"""Copying into one namespace the parts of the runtime that a module needs."""

import ast
import functools
import importlib
import math
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from kfgen.emit.layout import WIDTH
from kfgen.emit.trimming import without_branches, without_docstrings, without_types

PACKAGE = Path(__file__).parent.parent
FOLDERS = ("machines", "algorithms", "runtime")
# These say nothing of filters, so they are copied tightly, with no docstrings.
PLUMBING = re.compile(
    r"kfgen\.(machines|runtime\.(host\.(?!results)|kernels|live\.(?!bank|filter)"
    r"|step\.(packing|stages|health)|api\.posterior))"
)
_DEFINED = re.compile(
    r"^(?:(?:def|class) (\w+)|(\w[\w, ]*(?: = \w+)?)(?::[^=\n]+)? = )", re.MULTILINE
)
# Users call the methods of these, so all that are public must stay.
PUBLIC_CLASSES = ("BaseBank", "BaseEstimate", "BaseFilter")

Imports = dict[str, tuple[str, str | None]]
"""Bound name -> the module, and the name taken from it or None."""


@dataclass(frozen=True, eq=False)
class Definition:
    """A statement of a module or of a class, with the comments above it.

    A class is its head alone, and has `members`. An attribute is spelt ".name".
    """

    names: frozenset[str]
    needs: frozenset[str]
    lines: tuple[str, ...]
    is_assignment: bool = False
    members: tuple["Definition", ...] = ()


@dataclass(frozen=True)
class Source:
    summary: str
    external_imports: Imports
    definitions: tuple[Definition, ...]


@dataclass(frozen=True)
class Bundle:
    imports: str
    text: str


@functools.cache
def _texts() -> dict[str, str]:
    paths = [p for folder in FOLDERS for p in sorted((PACKAGE / folder).rglob("*.py"))]
    return {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): (
            path.read_text(encoding="ascii")
        )
        for path in paths
        # Only builds use the source machine.
        if path.stem != "__init__" and path.parent.name != "source"
    }


@functools.cache
def homes() -> dict[str, frozenset[str]]:
    """The names that each module defines. A module comes after those it imports.

    They are found without parsing, which is left until a module is needed.
    """
    ordered: dict[str, frozenset[str]] = {}

    def visit(name: str) -> None:
        if name not in ordered:
            text = _texts()[name].split('"""', 2)[2]  # past its docstring
            for other in re.findall(r"^from (kfgen[\w.]+) import", text, re.MULTILINE):
                visit(other)
            defined = " ".join(map(" ".join, _DEFINED.findall(text)))
            ordered[name] = frozenset(re.findall(r"\w+", defined))

    for name in _texts():
        visit(name)
    return ordered


@functools.cache
def _plain(module: str) -> str:
    text = without_types(_texts()[module])
    if PLUMBING.match(module):
        return re.sub(r"\n\n(?= {4}[@d])", "\n", without_docstrings(text))
    return text


@functools.cache
def source_of(module: str, lacks: frozenset[str] = frozenset()) -> Source:
    return _parse(without_branches(_plain(module), lacks))


def _with_lines(
    statements: list[ast.stmt], lines: list[str], end: int
) -> Iterator[tuple[ast.stmt, tuple[str, ...]]]:
    for statement in statements:
        yield statement, tuple(lines[end : statement.end_lineno])
        end = statement.end_lineno or 0


@functools.cache
def _parse(text: str) -> Source:
    tree, lines = ast.parse(text), text.splitlines()
    definitions = []
    external: Imports = {}
    for statement, own in list(_with_lines(tree.body, lines, 0))[1:]:
        if isinstance(statement, ast.Import):
            external |= {a.asname or a.name: (a.name, None) for a in statement.names}
        elif isinstance(statement, ast.ImportFrom) and (module := statement.module):
            if not module.startswith("kfgen."):
                external |= {a.name: (module, a.name) for a in statement.names}
        elif isinstance(statement, ast.ClassDef):
            definitions.append(_class(statement, own, lines))
        else:
            definitions.append(_definition(statement, own))
    summary = ast.get_docstring(tree, clean=False) or ""
    return Source(summary, external, tuple(definitions))


def _names(*trees: ast.AST) -> tuple[set[str], set[str]]:
    """Those that are read, with attributes, and those that are bound."""
    loads, stores = set[str](), set[str]()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if type(node) is ast.Name:
            (stores if type(node.ctx) is ast.Store else loads).add(node.id)
        elif type(node) is ast.Attribute:
            loads.add(f".{node.attr}")
        elif type(node) is ast.arg:
            stores.add(node.arg)
    return loads, stores


def _definition(statement: ast.stmt, lines: tuple[str, ...]) -> Definition:
    loads, stores = _names(statement)
    if isinstance(statement, ast.FunctionDef):
        return Definition(frozenset([statement.name]), frozenset(loads - stores), lines)
    return Definition(frozenset(stores), frozenset(loads), lines, is_assignment=True)


def _class(node: ast.ClassDef, own: tuple[str, ...], lines: list[str]) -> Definition:
    """A method is needed once its name is, and any other member with the class."""
    members = []
    for statement, text in _with_lines(node.body, lines, node.lineno):
        name = statement.name if isinstance(statement, ast.FunctionDef) else "__"
        public = node.name in PUBLIC_CLASSES and not name.startswith("_")
        wanted_with = node.name if public or name.startswith("__") else f".{name}"
        needs = _definition(statement, text).needs
        members.append(Definition(frozenset([wanted_with]), needs, text))
    head = own[: len(own) - sum(len(member.lines) for member in members)]
    needs = frozenset(_names(*node.bases, *node.decorator_list)[0])
    return Definition(frozenset([node.name]), needs, head, members=tuple(members))


def names_in(code: str) -> set[str]:
    """The global names that generated code may use: those it calls or qualifies."""
    code = re.sub(r'""".*?"""|"(?:\\.|[^"\\])*"', "", code, flags=re.DOTALL)
    return {*re.findall(r"(?<![\w.])[A-Za-z]\w*(?=\()", code), "math"}


def _reached(roots: Iterable[str], lacks: frozenset[str]) -> set[str]:
    needed, count = set(roots), 0
    while count < (count := len(needed)):
        for module, names in reversed(homes().items()):
            own = () if needed.isdisjoint(names) else _source(module, lacks).definitions
            for found in (d for d in own[::-1] if not needed.isdisjoint(d.names)):
                needed |= found.needs
                needed.update(*(m.needs for m in found.members if m.names <= needed))
    return needed


@functools.cache
def _source(module: str, lacks: frozenset[str]) -> Source:
    """Models that differ only in what the module does not mention share it."""
    mentioned = re.findall(r"spec\.(\w+)", _plain(module))
    return source_of(module, lacks.intersection(mentioned))


def bundle(roots: Iterable[str], lacks: frozenset[str]) -> Bundle:
    """The definitions that these names need, and the imports that those need."""
    needed = _reached(roots, lacks)
    chosen = [_source(module, lacks) for module, own in homes().items() if own & needed]
    sections = []
    imports: Imports = {}
    for source in chosen:
        imports |= {k: v for k, v in source.external_imports.items() if k in needed}
        if kept := [d for d in source.definitions if d.names & needed]:
            sections.append(_section(source.summary, kept, needed))
    return Bundle(_import_lines(imports), "\n\n".join(sections))


def imported(names: Iterable[str]) -> dict:
    """The same names from the package itself, where `bundle` would copy them."""
    wanted, found = set(names), {"math": math}
    for module, own in homes().items():
        for name in wanted & own:
            found[name] = getattr(importlib.import_module(module), name)
    return found


def _section(summary: str, definitions: list[Definition], needed: set[str]) -> str:
    text = "\n#\n".join(map(_commented, f"--- {summary.strip()}".split("\n\n")))
    after_assignment = True
    for i, definition in enumerate(definitions):
        is_paired = (
            after_assignment and definition.is_assignment and definition.lines[0]
        )
        newlines = 1 if (is_paired if i else "\n" not in text) else 2
        members = [m.lines for m in definition.members if m.names <= needed]
        body = "\n".join(line for member in members for line in member).strip("\n")
        text += "\n" * newlines + "\n".join(definition.lines).strip("\n")
        text += f"\n{body or '    pass'}" if definition.members else ""
        after_assignment = definition.is_assignment
    return text


def _commented(paragraph: str) -> str:
    """Prose is filled again, and indented equations stay as they are."""
    is_prose = not paragraph.startswith(" ")
    text = textwrap.fill(paragraph, WIDTH - 2) if is_prose else paragraph
    return textwrap.indent(text, "# ")


def _import_lines(imports: Imports) -> str:
    """In isort's order."""
    sections = []
    for standard in (True, False):
        chosen = {
            bound: origin
            for bound, origin in imports.items()
            if (origin[0].partition(".")[0] in sys.stdlib_module_names) == standard
        }
        lines = sorted(
            f"import {module}" + (f" as {bound}" if bound != module else "")
            for bound, (module, name) in chosen.items()
            if name is None
        )
        for module in sorted({module for module, name in chosen.values() if name}):
            names = [
                name for origin, name in chosen.values() if name and origin == module
            ]
            lines.append(f"from {module} import {', '.join(sorted(names))}")
        sections.append("\n".join(lines))
    return "\n\n".join(sections)
