"""The stages import one way, as docs/architecture.md lays them out."""

import ast
import graphlib

from support import ROOT

# Each may import those before it. A module belongs to the longest name that fits.
STAGES = (
    *("version", "errors", "atomic", "cached"),
    *("symbolic.algorithms", "model", "symbolic", "runtime", "lower", "emit"),
    *("compiler", "building", "plot", "tools", "dask", "cli", "__main__"),
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in (ROOT / "kfgen").rglob("*.py")
}


def imported_by(module, *, for_types):
    """The modules of kfgen that it imports, in functions too."""
    tree = ast.parse(MODULES[module].read_bytes())
    for node in () if for_types else ast.walk(tree):
        if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
            node.body.clear()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from MODULES.keys() & {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names if node.module in MODULES else ():
                member = f"{node.module}.{alias.name}"
                yield member if member in MODULES else node.module


def rank(module):
    if module == "kfgen":  # it gathers the public names, so nothing may import it
        return len(STAGES)
    fitting = [stage for stage in STAGES if f"{module}.".startswith(f"kfgen.{stage}.")]
    assert fitting, f"{module} belongs to no stage"
    return STAGES.index(max(fitting, key=len))


def test_no_stage_imports_a_later_one():
    pairs = [(m, other) for m in MODULES for other in imported_by(m, for_types=True)]
    assert ("kfgen.building", "kfgen.compiler") in pairs
    assert [pair for pair in pairs if rank(pair[0]) < rank(pair[1])] == []
    # The test of a covariance is all the mathematics that a model needs.
    borrowed = {b for a, b in pairs if a.startswith("kfgen.model") and "symbolic" in b}
    assert borrowed == {"kfgen.symbolic.algorithms.validity"}


def test_no_modules_import_each_other_in_a_circle():
    imports = {m: set(imported_by(m, for_types=False)) for m in MODULES}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(MODULES)
