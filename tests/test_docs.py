"""The examples in the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
import subprocess

import pytest
from support import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMAND = """
import sys, kfgen.cli
sys.argv = {!r}
try:
    kfgen.cli.main()
except SystemExit as stop:
    assert not stop.code, stop.code
"""


def script_of(page):
    """Its Python blocks and kfgen commands, in order. `# file: NAME` saves a block."""
    for kind, text in re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    ):
        if kind == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("kfgen "):
                    yield COMMAND.format(shlex.split(line, comments=True))
        elif named := re.match(r"# file: (\S+)", text):
            yield f"open({named[1]!r}, 'w').write({text!r})"
        else:
            yield text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    if steps := list(script_of(page)):
        shutil.copytree(ROOT / "examples", tmp_path / "examples")
        steps.insert(0, "import gc; gc.set_threshold(100_000)")
        run_python("\n".join(steps), tmp_path, MPLBACKEND="Agg")
    for code in re.findall(r"(?ms)^```c\n(.*?)^```", page.read_text("utf-8")):
        if quoted := re.match(r"// from: (\S+)\n", code):
            lines = (tmp_path / quoted[1]).read_text().splitlines()
            assert set(code.splitlines()[1:]) <= set(lines)
            continue
        command = "cc -std=c99 -Wall -Werror -fsyntax-only -Ifirmware -x c -"
        subprocess.run(command.split(), input=code, text=True, cwd=tmp_path, check=True)
