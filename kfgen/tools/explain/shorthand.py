"""Names for the parts that long expressions repeat."""

import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from kfgen.symbolic.derive.bounded import Matrix, size, sizes
from kfgen.tools.explain.document import Block, Definitions, Value

LONGEST_LEFT_WHOLE = 30
SMALLEST_NAMED = 9
LARGEST_ABBREVIATED = 30_000
MOST_NAMES = 40


def abbreviated(values: Sequence[Value]) -> Iterator[Block]:
    """The values, followed by the definitions of any names that shorten them."""
    matrices = [value.matrix for value in values]
    entries = [entry for matrix in matrices for entry in matrix.todok().values()]
    if (
        max(sizes(entries), default=0) <= LONGEST_LEFT_WHOLE
        or size(*matrices) > LARGEST_ABBREVIATED
    ):
        yield from values
        return
    taken = {symbol.name for matrix in matrices for symbol in matrix.free_symbols}
    names = (sp.Symbol(f"c{i}") for i in itertools.count(1) if f"c{i}" not in taken)
    seen: set[sp.Basic] = set()
    repeated: set[sp.Basic] = set()
    definitions: dict[sp.Basic, tuple[sp.Symbol, sp.Expr]] = {}

    def visit(node: sp.Basic) -> None:
        (repeated if node in seen else seen).add(node)
        for part in () if node in repeated else node.args:
            visit(part)

    def shortened(node: sp.Basic) -> sp.Basic:
        if node in definitions:
            return definitions[node][0]
        parts = tuple(map(shortened, node.args))
        short = node if parts == node.args else node.func(*parts)
        if (
            node in repeated
            and isinstance(node, sp.Expr)
            and sizes([short])[0] >= SMALLEST_NAMED
            and len(definitions) < MOST_NAMES
        ):
            definitions[node] = next(names), short
            return definitions[node][0]
        return short

    # Each entry counts once, or the two triangles of P would name all of them.
    for entry in dict.fromkeys(entries):
        visit(entry)
    for value in values:
        rows = [list(map(shortened, row)) for row in value.matrix.tolist()]
        yield value._replace(matrix=Matrix(rows))
    if definitions:
        yield "where"
        yield Definitions(list(definitions.values()))
