"""The C target, compiled by the user's compiler and called on whole series."""

import ctypes
import os
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kfgen.emit.identifiers import public_names
from kfgen.emit.render import templates
from kfgen.model import AnyModel


class Rows(NamedTuple):
    x: np.ndarray
    P: np.ndarray
    loglik: None = None


def compiler_command() -> list[str]:
    """CC and CFLAGS, as make takes them."""
    command = shlex.split(os.environ.get("CC", "")) or ["cc"]
    if not shutil.which(command[0]):
        raise OSError(
            f"the C compiler {command[0]!r} was not found; install it, or set CC"
        )
    return [*command, *shlex.split(os.environ.get("CFLAGS", "-O2"))]


class NativeFilter:
    def __init__(self, model: AnyModel, source: Path, dtype: str) -> None:
        """The library is written beside the source."""
        self.model, self.dtype = model, dtype
        names = public_names((sensor.name for sensor in model.sensors), "sensor")
        sensors = zip(names, (len(s.measures) for s in model.sensors), strict=True)
        driver, library = source.with_suffix(".driver.c"), source.with_suffix(".so")
        template = templates().get_template("c/driver.c.jinja")
        driver.write_text(template.render(name=model.name, sensors=sensors))
        command = compiler_command()
        done = subprocess.run(
            [*command, "-shared", "-fPIC", source, driver, "-o", library, "-lm"],
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        if done.returncode:
            raise OSError(
                f"{shlex.join(command)} failed; CC and CFLAGS must suit this computer. "
                f"It said:\n{done.stderr[:2000]}"
            )
        try:
            self.run_rows = ctypes.CDLL(str(library)).run_rows
        except OSError:
            raise OSError(
                f"the code of {command[0]} does not run on this computer, where it is "
                "timed; set CC to this computer's own compiler"
            ) from None
        array, count = np.ctypeslib.ndpointer(dtype, flags="C"), ctypes.c_long
        self.run_rows.argtypes = [count, array, array, ctypes.c_double, array, array]
        self.run_rows.restype = count

    def filter(
        self, z: np.ndarray, u: np.ndarray | None = None, dt: float = 0.0
    ) -> Rows:
        rows, errors = len(z), self.model._space.errors
        x = np.empty((rows, len(self.model.states)), self.dtype)
        P = np.empty((rows, errors, errors), self.dtype)
        z, u = (np.ascontiguousarray(a, self.dtype) for a in (z, z if u is None else u))
        failed = self.run_rows(rows, z, u, dt or self.model.dt or 1.0, x, P)
        if failed >= 0:
            raise ArithmeticError(
                f"the C filter failed at row {failed}; try --form sqrt, or float64"
            )
        return Rows(x, P)
