"""Building for the board, and reading back what the program printed."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kfgen import Model

HERE = Path(__file__).parent
COMPILER = (
    *("arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16"),
    *("-mfloat-abi=hard", "-ffp-contract=fast"),
)
EMULATOR = (
    *("qemu-system-arm", "-M", "mps2-an386", "-nic", "none", "-display", "none"),
    *("-monitor", "none", "-serial", "none", "-icount", "shift=8"),
    *("-semihosting-config", "enable=on,target=native", "-kernel"),
)
TICKS_AN_INSTRUCTION = 256 / 40  # nanoseconds each, with those options


@dataclass(frozen=True)
class BoardRun:
    x: np.ndarray
    P: np.ndarray
    statuses: np.ndarray
    instructions: np.ndarray
    """Of each row's predict and updates, with the calls to them."""
    stack: int
    flash: int
    """Of every function of the file, and all that they take from the libraries."""
    symbols: list[str]


def missing_tools() -> str | None:
    if shutil.which(COMPILER[0]) and shutil.which(EMULATOR[0]):
        return None
    return "needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm"


def c_array(name: str, values: np.ndarray) -> str:
    rows = (
        ", ".join("NAN" if np.isnan(v) else f"{v!s}f" for v in row) or "0"
        for row in values.astype(np.float32)
    )
    body = ", ".join(f"{{{row}}}" for row in rows)
    return f"static const float {name}[][{max(values.shape[1], 1)}] = {{{body}}};"


def _case(model: Model, z: np.ndarray, u: np.ndarray) -> str:
    name, first = model.name, 0
    calls = [f"{name}_predict(f, u, {model.dt or 1.0}f)"]
    for sensor in model.sensors:
        calls.append(f"{name}_update_{sensor.name}(f, z + {first}, u)")
        first += len(sensor.measures)
    steps = "; ".join(f"status |= {call}" for call in calls)
    defined = {
        "FILTER": f"{name}_filter",
        "INIT": f"{name}_init",
        "GET_COVARIANCE": f"{name}_get_covariance",
        "STATES": len(model.states),
        "ERRORS": model._space.errors,
        "ROWS": len(z),
        "STEP(f, z, u)": f"({{ int status = 0; {steps}; status; }})",
    }
    lines = [f"#define {key} {value}" for key, value in defined.items()]
    includes = ["#include <math.h>", f'#include "{name}.h"']
    return "\n".join([*includes, *lines, c_array("z", z), c_array("u", u), ""])


def run_on_board(
    model: Model,
    files: Mapping[str, str],
    z: np.ndarray,
    u: np.ndarray | None = None,
    flags: tuple[str, ...] = ("-O2",),
) -> BoardRun:
    """`files` have the C target's interface, in float32."""
    u = np.zeros((len(z), 0)) if u is None else u
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
            done = subprocess.run(
                command,
                cwd=folder,
                capture_output=True,
                text=True,
                timeout=300,
                check=False,
            )
            if done.returncode:
                raise RuntimeError(f"{command[0]} failed: {done.stderr[-2000:]}")
            return done

        for name, text in {**files, "case.h": _case(model, z, u)}.items():
            Path(folder, name).write_text(text)
        run(*COMPILER, *flags, "-c", f"{model.name}.c", "-o", "own.o")
        run(*COMPILER, "-r", "own.o", "-lm", "-lc", "-lgcc", "-o", "whole.o")
        sizes = run("arm-none-eabi-size", "whole.o").stdout.splitlines()[1].split()
        symbols = run("arm-none-eabi-nm", "-j", "own.o").stdout.split()
        link = "-nostartfiles", "-T", HERE / "memory.ld", "-lm", "-o", "program.elf"
        run(*COMPILER, "-O2", "-I.", HERE / "program.c", "own.o", *link)
        printed = run(*EMULATOR, "program.elf").stderr
    words = np.array(
        [int(word, 16) for word in re.findall(r"\b[0-9a-f]{8} ", printed)], np.uint32
    )
    words, size = words.reshape(len(z), -1), len(model.states)
    numbers, errors = words[:, 3:].view(np.float32), model._space.errors
    return BoardRun(
        x=numbers[:, :size],
        P=numbers[:, size:].reshape(-1, errors, errors),
        statuses=words[:, 2],
        instructions=np.round(words[:, 0] / TICKS_AN_INSTRUCTION).astype(int),
        stack=int(words[:, 1].max()),
        flash=int(sizes[0]) + int(sizes[1]),
        symbols=symbols,
    )
