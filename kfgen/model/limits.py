"""The sizes beyond which a model is refused, well above real use."""

from kfgen.errors import ModelError

MAX_STATES = 300
MAX_COMPONENTS = 1000
MAX_MODES = 16
MAX_MIXED = 120  # modes times states; the mixing is written out, and grows fast
MAX_PATIENCE = 1_000_000  # it is counted in floats, and float32 stalls at 2**24
MAX_REGRESSORS = 1000
MAX_POINTS = 100_000
MAX_DEPTH = 100
MAX_TERMS = 200_000


def check_states(count: int) -> None:
    if not 0 < count <= MAX_STATES:
        raise ModelError(f"states must hold 1 to {MAX_STATES} symbols, not {count}")


def check_components(count: int, owner: str) -> None:
    if count > MAX_COMPONENTS:
        raise ModelError(f"{owner} {count} components; the limit is {MAX_COMPONENTS}")
