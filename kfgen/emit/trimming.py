"""A runtime source as it is copied: with no types, and no branch that a model lacks.

The text is edited in place, so its comments and layout stay as they were written.
"""

import ast
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kfgen.emit.layout import INDENT, WIDTH, bracketed, filled

Located = ast.stmt | ast.expr
_BARE = ast.Name | ast.Attribute | ast.Subscript | ast.Call | ast.Constant
_SPEC = re.compile(r"(\w+\.)*_?spec\.(\w+)")
_ITEMS = re.compile(r"(?<=[(\[{]\n)( +)[^ #\n][^#\n]*,\n(\1[^ #\n][^#\n]*,\n)+")
_CLOSER = re.compile(r"^( +[^ #\n][^#\n]*)\n *([)\]}][^\n]*)$", re.MULTILINE)


class Edit(NamedTuple):
    start: int
    stop: int
    text: str


class _Text:
    """Source text, which must be ASCII, with the places of its nodes."""

    def __init__(self, text: str) -> None:
        self.text, self.tree = text, ast.parse(text)
        lengths = map(len, text.splitlines(keepends=True))
        self.line_starts = [0, 0, *itertools.accumulate(lengths)]

    def start(self, node: Located) -> int:
        return self.line_starts[node.lineno] + node.col_offset

    def stop(self, node: Located) -> int:
        return self.line_starts[node.end_lineno or 0] + (node.end_col_offset or 0)

    def of(self, node: Located) -> str:
        return self.text[self.start(node) : self.stop(node)]

    def replacing(self, node: Located, text: str) -> Edit:
        return Edit(self.start(node), self.stop(node), text)

    def deleting(self, node: ast.stmt) -> Edit:
        """Its whole lines, with any decorators."""
        first = min(n.lineno for n in (node, *getattr(node, "decorator_list", ())))
        stop = self.line_starts[(node.end_lineno or 0) + 1]
        return Edit(self.line_starts[first], stop, "")

    def edited(self, edits: Sequence[Edit]) -> str:
        """An edit that lies within an earlier one is left out."""
        parts, done = list[str](), 0
        for start, stop, text in sorted(edits):
            if start >= done:
                parts += self.text[done:start], text
                done = stop
        return "".join([*parts, self.text[done:]])


def _blocks(node: ast.AST) -> Iterator[list[ast.stmt]]:
    """Every list of statements within the node."""
    for field in ("body", "orelse", "finalbody", "handlers"):
        if block := getattr(node, field, None):
            yield block
            for statement in block:
                yield from _blocks(statement)


def _signature(source: _Text, function: ast.FunctionDef) -> Edit:
    given = function.args

    def spelt(argument: ast.arg, default: ast.expr | None) -> str:
        return argument.arg + (f"={source.of(default)}" if default else "")

    plain = [*given.posonlyargs, *given.args]
    defaults = [*[None] * (len(plain) - len(given.defaults)), *given.defaults]
    items = list(map(spelt, plain, defaults))
    if given.vararg or given.kwonlyargs:
        items.append("*" + (given.vararg.arg if given.vararg else ""))
    items += map(spelt, given.kwonlyargs, given.kw_defaults)
    items += [f"**{given.kwarg.arg}"] if given.kwarg else []
    indent = " " * function.col_offset
    text = bracketed(f"def {function.name}(", items, "):", WIDTH - len(indent))
    text = text.replace(",\n):", "\n):")
    assert function.returns, f"{function.name} has no return annotation"
    stop = source.text.index(":", source.stop(function.returns)) + 1
    return Edit(source.start(function), stop, text.replace("\n", "\n" + indent))


def _bases(source: _Text, node: ast.ClassDef) -> Iterator[Edit]:
    """With no type arguments, and none that is a protocol of the same file."""
    protocols = re.findall(r"^class (\w+)\(Protocol", source.text, re.MULTILINE)
    bases = [source.of(base).partition("[")[0] for base in node.bases]
    if bases and node.name not in protocols:
        kept = ", ".join(base for base in bases if base not in protocols)
        start, stop = source.start(node.bases[0]) - 1, source.stop(node.bases[-1]) + 1
        yield Edit(start, stop, f"({kept})" * bool(kept))


def _type_edits(source: _Text) -> Iterator[Edit]:
    fields: set[ast.stmt] = set()  # of a record, which must have some annotation
    for node in itertools.chain.from_iterable(_blocks(source.tree)):
        if isinstance(node, ast.FunctionDef):
            overload = "overload" in map(source.of, node.decorator_list)
            yield source.deleting(node) if overload else _signature(source, node)
        elif isinstance(node, ast.ClassDef):
            if node.decorator_list or "NamedTuple" in map(source.of, node.bases):
                fields.update(node.body)
            yield from _bases(source, node)
        elif isinstance(node, ast.AnnAssign):
            if node in fields:
                yield source.replacing(node.annotation, "object")
            elif node.value:
                yield Edit(source.stop(node.target), source.stop(node.annotation), "")
            else:
                yield source.deleting(node)
        elif isinstance(node, ast.If) and source.of(node.test) == "TYPE_CHECKING":
            yield source.deleting(node)
    for call in ast.walk(source.tree) if "cast(" in source.text else ():
        if isinstance(call, ast.Call) and source.of(call.func) == "cast":
            value = call.args[1]
            text = source.of(value)
            yield source.replacing(
                call, text if isinstance(value, _BARE) else f"({text})"
            )


def _refilled(items: re.Match[str]) -> str:
    lines = filled(re.findall(r"(\S.*),", items[0]), WIDTH - len(items[1]))
    if items.string[items.end() :].lstrip().startswith(")"):  # of more than one item
        lines[-1] = lines[-1].removesuffix(",")
    return "".join(f"{items[1]}{line}\n" for line in lines)


def without_types(text: str) -> str:
    """They name contracts that a module does not carry.

    Items that stood one to a line are filled, like those in the model's part, and a
    closing bracket joins the line before it.
    """
    source = _Text(text)
    text = _ITEMS.sub(_refilled, source.edited(list(_type_edits(source))))
    return _CLOSER.sub(_hugged, text)


def _hugged(found: re.Match[str]) -> str:
    whole = found[1].removesuffix("," if found[2][0] != ")" else "") + found[2]
    return whole if len(whole) <= WIDTH else found[0]


@functools.cache
def without_docstrings(text: str) -> str:
    """Of functions and classes, but for one that is a whole body."""
    source = _Text(text)
    owners = itertools.chain.from_iterable(_blocks(source.tree))
    edits = [
        source.deleting(node.body[0])
        for node in owners
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and ast.get_docstring(node)
        and node.body[1:]
    ]
    return source.edited(edits)


def _field_tested(source: _Text, test: ast.expr) -> str | None:
    """The field in `spec.field` or `spec.field and ...`."""
    if isinstance(test, ast.BoolOp) and isinstance(test.op, ast.And):
        test = test.values[0]
    match = _SPEC.fullmatch(source.of(test))
    return match[2] if match else None


def _dead_branch(source: _Text, node: ast.If, is_alone: bool) -> Edit:
    whole, indent = source.deleting(node), " " * node.col_offset
    if not node.orelse:
        return whole._replace(text=f"{indent}pass\n" * is_alone)
    rest = source.text[source.deleting(node.body[-1]).stop : whole.stop]
    if rest.startswith(f"{indent}elif"):
        return whole._replace(text=rest.replace("elif", "if", 1))
    lines = rest.splitlines(keepends=True)[1:]
    return whole._replace(text="".join(line.removeprefix(INDENT) for line in lines))


def without_branches(text: str, lacks: frozenset[str]) -> str:
    """Leave out each `if spec.field:` for a field that is false."""
    while lacks.intersection(
        re.findall(r"\bif [\w.]*spec\.(\w+)(?: and|:$)", text, re.MULTILINE)
    ):
        source = _Text(text)
        edits = [
            _dead_branch(source, node, len(block) == 1)
            for block in _blocks(source.tree)
            for node in block
            if isinstance(node, ast.If)
            and source.of(node).startswith("if")
            and _field_tested(source, node.test) in lacks
        ]
        if not edits:
            break
        text = source.edited(edits)
    return text
