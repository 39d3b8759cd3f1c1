"""Matrix algebra that is explicit while it is small, and unevaluated beyond that.

Nothing is expanded. Sizes count the nodes of an expression written out in full, which
is what printing it or substituting into it costs.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import TypeAlias

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from kfgen.symbolic.derive.unevaluated import MatrixInverse, MatrixProduct, MatrixSum

Matrix: TypeAlias = sp.ImmutableMatrix

MAX_SIZE = 100_000
MAX_MULTIPLICATIONS = 2_000
MAX_INVERTED_ROWS = 3
MAX_EVALUATED_SIZE = 1_000


def sizes(expressions: Iterable[sp.Basic]) -> list[int]:
    known: dict[int, tuple[sp.Basic, int]] = {}

    def count(node: sp.Basic) -> int:
        if id(node) not in known:
            # Holding the node keeps its id from being reused.
            known[id(node)] = node, 1 + sum(map(count, node.args))
        return known[id(node)][1]

    return [count(expression) for expression in expressions]


def size(*matrices: Matrix) -> int:
    """The size of the entries that are not zero."""
    return sum(sizes(e for matrix in matrices for e in matrix.todok().values()))


def is_explicit(*matrices: sp.MatrixExpr) -> bool:
    return all(isinstance(matrix, sp.MatrixBase) for matrix in matrices)


def zeros(rows: int, columns: int) -> Matrix:
    return Matrix(sp.zeros(rows, columns))


def is_zero(matrix: sp.MatrixExpr) -> bool:
    return is_explicit(matrix) and not matrix.todok()


def exact(matrix: Matrix) -> Matrix:
    """Floats as the decimals they print as, so that equal terms cancel exactly."""
    floats = matrix.atoms(sp.Float)
    return matrix.xreplace({f: sp.Rational(repr(float(f))) for f in floats})


def groups(count: int, links: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The sets of indices that the links connect, in order."""
    edges = [edge for i, j in links for edge in ((i, j), (j, i))]
    found = sp.utilities.iterables.connected_components((range(count), edges))
    return sorted(sorted(group) for group in found)


def product(*factors: sp.MatrixExpr) -> sp.MatrixExpr:
    return reduce(_times, factors)


def _times(A: sp.MatrixExpr, B: sp.MatrixExpr) -> sp.MatrixExpr:
    if is_zero(A) or is_zero(B):
        return zeros(A.rows, B.cols)
    if not is_explicit(A, B):
        return MatrixProduct(A, B)
    rows: dict[int, list[tuple[int, sp.Expr]]] = {}
    for (k, j), b in B.todok().items():
        rows.setdefault(k, []).append((j, b))
    left = A.todok()
    if sum(len(rows.get(k, ())) for _, k in left) > MAX_MULTIPLICATIONS:
        return MatrixProduct(A, B)
    pairs = [(i, j, a, b) for (i, k), a in left.items() for j, b in rows.get(k, ())]
    if sum(sizes(factor for pair in pairs for factor in pair[2:])) > MAX_SIZE:
        return MatrixProduct(A, B)
    terms: dict[tuple[int, int], list[sp.Expr]] = {}
    for i, j, a, b in pairs:
        terms.setdefault((i, j), []).append(_undistributed(a, b))
    return from_entries(A.rows, B.cols, {at: sp.Add(*t) for at, t in terms.items()})


def _undistributed(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """a b. Left to itself, sympy multiplies a number into every term of a sum."""
    number, other = (a, b) if a.is_Number else (b, a)
    if number.is_Number and number != 1 and other.is_Add:
        return sp.Mul(number, other, evaluate=False)
    return a * b


def from_entries(
    rows: int, columns: int, entries: Mapping[tuple[int, int], sp.Expr]
) -> Matrix:
    return Matrix(sp.SparseMatrix(rows, columns, dict(entries)))


def total(*terms: sp.MatrixExpr) -> sp.MatrixExpr:
    present = [term for term in terms if not is_zero(term)] or [terms[0]]
    if len(present) == 1:
        return present[0]
    return (
        sum(present[1:], present[0]) if is_explicit(*present) else MatrixSum(*present)
    )


def difference(A: sp.MatrixExpr, B: sp.MatrixExpr) -> sp.MatrixExpr:
    return total(A, -B if is_explicit(B) else MatrixProduct(-1, B))


def transposed(A: sp.MatrixExpr) -> sp.MatrixExpr:
    return A.T if is_explicit(A) else sp.Transpose(A)


def mirrored(A: sp.MatrixExpr) -> sp.MatrixExpr:
    """A matrix that is symmetric in value, spelt the same in both triangles."""
    if not is_explicit(A):
        return A
    upper = {(i, j): entry for (i, j), entry in A.todok().items() if i <= j}
    return from_entries(
        A.rows, A.cols, upper | {(j, i): e for (i, j), e in upper.items()}
    )


def inverse(A: sp.MatrixExpr) -> sp.MatrixExpr:
    """By cofactors, where A falls into small blocks that are not plainly singular."""
    if not is_explicit(A) or size(A) > MAX_SIZE:
        return MatrixInverse(A)
    entries = {}
    for group in groups(A.rows, A.todok()):
        if len(group) > MAX_INVERTED_ROWS:
            return MatrixInverse(A)
        block = A.extract(group, group).tolist()
        determinant = _determinant(block)
        if determinant.is_Number and determinant.is_zero:
            return MatrixInverse(A)
        for i, row in enumerate(group):
            for j, column in enumerate(group):
                entries[column, row] = _cofactor(block, i, j) / determinant
    return from_entries(A.rows, A.cols, entries)


def _determinant(rows: list[list[sp.Expr]]) -> sp.Expr:
    # sympy's own expands its result.
    if not rows:
        return sp.S.One
    return sp.Add(*(a * _cofactor(rows, 0, j) for j, a in enumerate(rows[0])))


def _cofactor(rows: list[list[sp.Expr]], i: int, j: int) -> sp.Expr:
    minor = [row[:j] + row[j + 1 :] for row in rows[:i] + rows[i + 1 :]]
    return (-1) ** (i + j) * _determinant(minor)


def substituted(matrix: Matrix, values: Mapping[sp.Symbol, sp.Expr]) -> Matrix:
    if not matrix.free_symbols & values.keys():
        return matrix
    entries = matrix.todok()
    with sp.evaluate(False):
        raw = {at: entry.xreplace(values) for at, entry in entries.items()}
    raw_sizes = sizes(raw.values())
    if sum(raw_sizes) <= MAX_SIZE:
        for (at, entry), count in zip(entries.items(), raw_sizes, strict=True):
            # To evaluate a Mod, sympy expands its arguments.
            if count <= MAX_EVALUATED_SIZE and not entry.has(sp.Mod):
                raw[at] = entry.xreplace(values)
    return from_entries(matrix.rows, matrix.cols, raw)


def wrapped(vector: sp.MatrixExpr, rows: Iterable[int]) -> sp.MatrixExpr:
    """The vector with the given rows wrapped to [-pi, pi)."""
    turn, excess = 2 * sp.pi, {}
    for i in rows:
        angle = vector[i] if is_explicit(vector) else MatrixElement(vector, i, 0)
        excess[i, 0] = turn * sp.floor(angle / turn + sp.S.Half, evaluate=False)
    return difference(vector, from_entries(vector.rows, 1, excess))
