"""Copying into one namespace the parts of the runtime that a module needs."""

import ast
import functools
import re
import sys
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kfgen.emit.layout import WIDTH

PACKAGE = Path(__file__).parent.parent
FOLDERS = ("symbolic/algorithms", "runtime")
SUPPLIED = "kfgen.runtime.slots"


@dataclass(frozen=True)
class Definition:
    """A top-level statement, with the comments above it."""

    names: frozenset[str]
    needs: frozenset[str]
    text: str
    follows_closely: bool
    is_assignment: bool


@dataclass(frozen=True)
class Source:
    summary: str
    internal_imports: tuple[str, ...]
    external_imports: dict[str, tuple[str, str | None]]
    """Bound name -> the module, and the name taken from it or None."""
    definitions: tuple[Definition, ...]


@dataclass(frozen=True)
class Bundle:
    imports: str
    text: str


@functools.cache
def sources() -> dict[str, Source]:
    """Every module that may be copied, each after those it imports."""
    found = {
        f"kfgen.{folder.replace('/', '.')}.{path.stem}": path
        for folder in FOLDERS
        for path in sorted((PACKAGE / folder).glob("*.py"))
    }
    ordered: dict[str, Source] = {}

    def visit(name: str) -> None:
        if name not in ordered and name != SUPPLIED:
            source = _parse(found[name].read_text(encoding="utf-8"))
            for imported in source.internal_imports:
                visit(imported)
            ordered[name] = source

    for name in found:
        visit(name)
    return ordered


def _parse(text: str) -> Source:
    docstring, *statements = ast.parse(text).body
    lines, end = text.splitlines(), docstring.end_lineno or 0
    internal, definitions = [], []
    external: dict[str, tuple[str, str | None]] = {}
    for statement in statements:
        own, end = lines[end : statement.end_lineno], statement.end_lineno or 0
        if isinstance(statement, ast.Import):
            external |= {a.asname or a.name: (a.name, None) for a in statement.names}
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            if statement.module.startswith("kfgen."):
                internal.append(statement.module)
            else:
                external |= {
                    a.name: (statement.module, a.name) for a in statement.names
                }
        else:
            definitions.append(_definition(statement, own))
    summary = ast.literal_eval(docstring.value)  # type: ignore[attr-defined]
    return Source(summary, tuple(internal), external, tuple(definitions))


def _names(tree: ast.AST) -> tuple[set[str], set[str]]:
    """Those that are read, and those that are bound."""
    loads, stores = set[str](), set[str]()
    for node in ast.walk(tree):
        if type(node) is ast.Name:
            (stores if type(node.ctx) is ast.Store else loads).add(node.id)
        elif type(node) is ast.arg:
            stores.add(node.arg)
    return loads, stores


def _globals_read(tree: ast.AST) -> set[str]:
    if isinstance(tree, ast.ClassDef):
        return set().union(*map(_globals_read, (*tree.bases, *tree.body)))
    loads, stores = _names(tree)
    return loads - stores if isinstance(tree, ast.FunctionDef) else loads


def _definition(statement: ast.stmt, lines: list[str]) -> Definition:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        names, is_assignment = {statement.name}, False
    else:
        names, is_assignment = _names(statement)[1], True
    loads = _globals_read(statement)
    text = "\n".join(lines).strip("\n")
    return Definition(
        frozenset(names), frozenset(loads), text, bool(lines[0]), is_assignment
    )


def names_in(code: str) -> set[str]:
    """The global names that generated code may use: those it calls or qualifies."""
    code = re.sub(r'""".*?"""|"(?:\\.|[^"\\])*"', "", code, flags=re.DOTALL)
    return {*re.findall(r"(?<![\w.])[A-Za-z]\w*(?=\()", code), "math"}


def bundle(roots: Iterable[str]) -> Bundle:
    """The definitions that these names need, and the imports that those need."""
    providers: dict[str, list[Definition]] = {}
    for source in sources().values():
        for definition in source.definitions:
            for name in definition.names:
                providers.setdefault(name, []).append(definition)
    needed, pending = set(), list(roots)
    while pending:
        if (name := pending.pop()) not in needed:
            needed.add(name)
            pending += [need for d in providers.get(name, ()) for need in d.needs]
    sections = []
    imports: dict[str, tuple[str, str | None]] = {}
    for source in sources().values():
        kept = [d for d in source.definitions if d.names & needed]
        imports |= {k: v for k, v in source.external_imports.items() if k in needed}
        if kept:
            sections.append(_section(source.summary, kept))
    return Bundle(_import_lines(imports), "\n\n\n".join(sections))


def _section(summary: str, definitions: list[Definition]) -> str:
    paragraphs = (
        textwrap.fill(part, WIDTH, initial_indent="# ", subsequent_indent="# ")
        for part in summary.strip().split("\n\n")
    )
    text = "# ".ljust(WIDTH, "-") + "\n" + "\n#\n".join(paragraphs)
    after_assignment = True
    for i, definition in enumerate(definitions):
        newlines = 3
        if after_assignment and definition.is_assignment:
            newlines = 1 if definition.follows_closely and i else 2
        text += "\n" * newlines + definition.text
        after_assignment = definition.is_assignment
    return text


def _import_lines(imports: dict[str, tuple[str, str | None]]) -> str:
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
