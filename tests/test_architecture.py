"""The stages import one way, as docs/architecture.md lays them out."""

import ast
import collections
import graphlib
import re

import pytest
from support import ROOT

from kfgen.emit.bundle import FOLDERS
from kfgen.emit.render import PUBLIC

# Each may import those before it. A module belongs to the longest name that fits.
STAGES = (
    *("version", "errors", "atomic", "cached"),
    *(
        "machines",
        "algorithms",
        "model",
        "series",
        "symbolic",
        "runtime",
        "runtime.step",
    ),
    *("runtime.kernels", "runtime.riccati", "runtime.host", "runtime.live"),
    *("runtime.api", "lower", "emit"),
    *("compiler", "targets", "building", "plot", "tools", "dask", "cli", "__main__"),
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in (ROOT / "kfgen").rglob("*.py")
}


def imported_by(module):
    """The modules of kfgen that it imports, in functions too."""
    tree = ast.parse(MODULES[module].read_bytes())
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


def within(module, *folders):
    return any(f"{module}.".startswith(f"kfgen.{folder}.") for folder in folders)


def test_no_stage_imports_a_later_one():
    pairs = [(m, other) for m in MODULES for other in imported_by(m)]
    assert ("kfgen.building", "kfgen.compiler") in pairs
    assert [pair for pair in pairs if rank(pair[0]) < rank(pair[1])] == []
    # A model needs the names of the forms and where its states lie, but no filter.
    borrowed = {b for a, b in pairs if within(a, "model") and within(b, "algorithms")}
    needed = "validity", "forms.table", "spaces", "attitudes", "rotations", "bounds"
    assert borrowed == {f"kfgen.algorithms.{name}" for name in needed}
    copied = {b for a, b in pairs if within(a, *FOLDERS)}
    assert [module for module in copied if not within(module, *FOLDERS)] == []


def test_no_modules_import_each_other_in_a_circle():
    imports = {m: set(imported_by(m)) for m in MODULES}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(MODULES)


def users_of(library):
    pattern = re.compile(rf"^\s*(import|from) {library}\b", re.MULTILINE)
    return [m for m, path in MODULES.items() if pattern.search(path.read_text("utf-8"))]


@pytest.mark.parametrize(
    ("library", "allowed"),
    [
        ("numba", ("runtime.host", "tools")),
        ("llvmlite", ("machines.llvm", "runtime.host")),
    ],
)
def test_the_compilers_libraries_stay_in_their_layers(library, allowed):
    assert users_of(library)
    assert [
        module for module in users_of(library) if not within(module, *allowed)
    ] == []


def test_what_is_copied_needs_no_sympy():
    assert [module for module in users_of("sympy") if within(module, *FOLDERS)] == []


def test_each_copied_file_opens_with_its_layer():
    layers = {"machines": "Machines", "llvm": "LLVM machine", "api": "API"}
    layers |= {"source": "Source machine"}
    layers |= dict.fromkeys(("forms", "diffuse", "modes"), "Algorithms")
    for module, path in MODULES.items():
        if within(module, *FOLDERS):
            layer = layers.get(path.parent.name, path.parent.name.title())
            assert path.read_text().startswith(f'"""{layer}:'), module


def test_tools_reach_a_generated_module_through_one_interface():
    declared = {"MODEL", "Estimate", "__file__", *PUBLIC}
    for module, path in MODULES.items():
        if within(module, "tools", "dask", "cli") and module != "kfgen.tools.loaded":
            used = re.findall(r"\bmodule\.(\w+)", path.read_text("utf-8"))
            assert set(used) <= declared, module


def test_no_folder_is_crowded():
    counts = collections.Counter(path.parent for path in MODULES.values())
    assert {folder.name: count for folder, count in counts.items() if count > 20} == {}


def test_types_are_mostly_known():
    texts = (path.read_text("utf-8") for path in MODULES.values())
    assert sum(len(re.findall(r"\bAny\b", text)) for text in texts) < 250
