"""Expressions as directed acyclic graphs, in which a repeated part counts once.

sympy stores a repeated part once, but `free_symbols`, `has`, `xreplace`, printing and
many constructors visit it once for each use. The accelerations of a ten-link arm have
900 distinct parts and a billion uses. So large expressions are cut into small pieces,
each of which stands in the next as a `Subexpression`, where sympy's walks stop.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Self

import sympy as sp
from sympy.core.relational import Relational

LARGEST_PIECE = 120
"""A sum is cut off above this many nodes, and anything else above four times that."""
SMALLEST_PIECE = 12

Swaps = Mapping[sp.Basic, sp.Basic]


class Subexpression(sp.Symbol):
    """A real symbol that stands for its `definition`, and is named by a digest of it.

    `free_symbols` and `xreplace` see through it. `diff`, `subs`, `has` and `atoms` do
    not: use `calculus.jacobian`, `substituted` and `nodes`.
    """

    __slots__ = ("definition", "symbols")

    def __new__(cls, definition: sp.Expr) -> Self:
        digest = hashlib.blake2b(_spelling(definition).encode(), digest_size=16)
        self = sp.Symbol.__xnew__(cls, f"s{digest.hexdigest()}", real=True)
        self.definition = definition
        self.symbols = frozenset(
            s for s in definition.free_symbols if not isinstance(s, Subexpression)
        )
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[sp.Expr], dict[str, object]]:
        return (self.definition,), {}

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return {self, *self.symbols}

    def _xreplace(self, rule: Swaps) -> tuple[sp.Expr, bool]:
        if all(key.is_Symbol and key not in self.free_symbols for key in rule):
            return self, False
        result = substituted(self, rule)
        return result, result != self

    def _sympystr(self, printer: object) -> str:
        return "(...)"


def _spelling(node: sp.Basic) -> str:
    """Unlike `hash`, the same in every process."""
    if node.args:
        return f"{type(node).__name__}({','.join(map(_spelling, node.args))})"
    if node.is_Symbol:
        return ascii((type(node).__name__, node._hashable_content()))
    return str(node._mpf_) if node.is_Float else sp.srepr(node)


def exceeds(node: sp.Basic, size: int) -> bool:
    """Whether it has more nodes than that as a tree, found in at most as many steps."""
    return any(True for _ in islice(sp.preorder_traversal(node), size, None))


def named(expression: sp.Expr) -> sp.Expr:
    """The expression as a `Subexpression`, unless it is tiny."""
    is_tiny = not exceeds(expression, SMALLEST_PIECE)
    return expression if is_tiny else Subexpression(expression)


def parts(node: sp.Basic) -> tuple[sp.Basic, ...]:
    return (node.definition,) if isinstance(node, Subexpression) else node.args


def nodes(
    *roots: sp.Basic, below: Callable[[sp.Basic], Iterable[sp.Basic]] = parts
) -> Iterator[sp.Basic]:
    """Each distinct node once, outer ones first."""
    queue = list(dict.fromkeys(roots))
    seen = set(queue)
    for node in queue:
        yield node
        for part in below(node):
            if part not in seen:
                seen.add(part)
                queue.append(part)


def settled(relation: sp.Basic) -> sp.Basic:
    """The comparison, spelt so that a Piecewise can hold it.

    sympy turns some round and round for ever, such as 0.7 x >= -2.3 x, and which ones
    depends on the symbols' names. It leaves a comparison with zero in peace.
    """
    if not relation.is_Relational:
        return relation
    left, right = relation.args
    if (left.is_Add and right.is_Add) or left.free_symbols & right.free_symbols:
        return relation.func(left - right, 0)
    return relation


def with_parts(node: sp.Basic, new: Iterable[sp.Basic]) -> sp.Basic:
    """The node with other `parts`."""
    new = tuple(new)
    if all(a is b for a, b in zip(new, parts(node), strict=True)):
        return node
    return named(*new) if isinstance(node, Subexpression) else node.func(*new)


class Rewriter:
    """Rewrites from the leaves up, each node once, and cuts large results into pieces.

    `swaps` replace nodes as `xreplace` does. `rule` is applied to every other node,
    after its parts.
    """

    def __init__(
        self, swaps: Swaps, rule: Callable[[sp.Basic], sp.Basic] = lambda node: node
    ) -> None:
        self._swaps, self._rule = swaps, rule
        # By identity, since == walks two equal graphs as trees.
        self._done: dict[int, tuple[sp.Basic, sp.Basic]] = {}
        self._pieces: dict[sp.Basic, sp.Basic] = {}

    def __call__(self, node: sp.Basic) -> sp.Basic:
        if node in self._swaps:
            return self._swaps[node]
        if node.is_Atom and not isinstance(node, Subexpression):
            return node
        if id(node) not in self._done:
            new = list(map(self, parts(node)))
            result = with_parts(node, map(self._cut, new) if node.args else new)
            if isinstance(result, Relational):
                result = settled(result)
            self._done[id(node)] = node, self._rule(result)
        return self._done[id(node)][1]

    def _cut(self, node: sp.Basic) -> sp.Basic:
        if node.is_Atom or not isinstance(node, sp.Expr):
            return node
        if node not in self._pieces:
            # Cutting a product or a norm would hide its zeros.
            is_sum = node.is_Add and not all(map(_is_square, node.args))
            is_large = exceeds(node, LARGEST_PIECE * (1 if is_sum else 4))
            self._pieces[node] = Subexpression(node) if is_large else node
        piece = self._pieces[node]
        return piece if isinstance(piece, Subexpression) else node


def _is_square(term: sp.Expr) -> bool:
    return term.is_Pow and term.exp == 2


def substituted(expression: sp.Basic, swaps: Swaps) -> sp.Basic:
    """`xreplace`, in time that follows the graph. A large result is in pieces."""
    return Rewriter(swaps)(expression)


def in_pieces(expression: sp.Basic) -> sp.Basic:
    """The same value, in a form that sympy can walk and print at any size."""
    return substituted(expression, {})


def joined(matrix: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
    """The matrix with each `Subexpression` replaced by its definition."""
    done: dict[sp.Basic, sp.Basic] = {}

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            new = list(map(visit, parts(node)))
            if isinstance(node, Subexpression):
                done[node] = new[0]
            elif all(a is b or a == b for a, b in zip(new, node.args, strict=True)):
                done[node] = node
            elif isinstance(node, sp.Tuple):  # a branch of a Piecewise
                done[node] = node.func(*new)
            else:
                done[node] = node.func(*new, evaluate=False)
        return done[node]

    return matrix.applyfunc(visit) if is_cut(*matrix.todok().values()) else matrix


def is_cut(*expressions: sp.Basic) -> bool:
    return any(isinstance(node, Subexpression) for node in nodes(*expressions))


def symbols_in(*matrices: sp.MatrixBase | None) -> set[sp.Symbol]:
    """The free symbols of matrices, in pieces or not."""
    entries = (e for m in matrices if m is not None for e in m.todok().values())
    return {
        node
        for node in nodes(*entries)
        if node.is_Symbol and not isinstance(node, Subexpression)
    }
