"""Step: refusing an exact reading of what is already known exactly.

Its innovation variance is zero, but rounding leaves a speck, and makes the gain noise.
"""

import math
from collections.abc import Callable, Sequence

from kfgen.algorithms.forms.base import Form
from kfgen.machines.contract import machine
from kfgen.machines.functions import present, summed
from kfgen.machines.ops import entrywise, where
from kfgen.machines.protocols import Number, Scalar, Stored
from kfgen.machines.storage import (
    Cells,
    arrays_of,
    assign,
    dense,
    each,
    entries_of,
    snapshot,
    vector,
)


def exact_update(
    update: Callable[[], Sequence[Stored]],
    state: Form,
    P: Stored,
    H: Stored,
    R: Stored,
    z: Stored,
) -> Sequence[Stored]:
    """The update from the prior P, but a redundant component has the normaliser zero.

    What it leaves as specks becomes zero, so that a later reading is seen through too.
    """
    share, count, is_diagonal = 64 * machine().eps, len(z), len(R.shape) == 1
    terms: list[list[Scalar]] = [[] if is_diagonal else [R[j, j]] for j in range(count)]
    for (j, i), slope in entries_of(H).items():
        terms[j].append(slope * slope * P[i, i])
    # In a full R, any component may be exact once the others are known.
    exact = [
        present(z[j]) & (R[j] == 0.0 if is_diagonal else True) for j in range(count)
    ]
    least = math.tau * (share * share if state.factored else share)
    limits = vector(
        where(e, least * summed(t), 0.0) for e, t in zip(exact, terms, strict=True)
    )
    noisy = summed(where(present(z[j]), R[j], 0.0) for j in range(count) if is_diagonal)
    # A precise reading beside the exact one may rightly leave a variance that small.
    speck: Scalar = (
        share if state.factored else where(noisy > 0.0, share * share, share)
    )
    before = {k: snapshot(a) for k, a in arrays_of(state).items() if k in ("P", "U")}
    nis, normalisers = update()

    def cleaned(new: Number, old: Number) -> Scalar:
        return where((abs(new) < speck * abs(old)) & (new != 0.0), 0.0, new)

    for name, old in before.items():
        if isinstance(array := getattr(state, name), Cells):
            for place in array.cells:
                array[place] = cleaned(machine().number(array[place]), old[place])
        else:
            assign(array, entrywise(cleaned, array, dense(old)))
    return nis, each(lambda s, limit: where(s > limit, s, 0.0), normalisers, limits)
