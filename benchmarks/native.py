"""Building C++ for this CPU, and loading it into this process."""

import ctypes
import functools
import hashlib
import shutil
import subprocess
from pathlib import Path

from benchmarks.problems import Skipped
from benchmarks.settings import BUILD
from kfgen.atomic import replacing

NATIVE = "-march=native"
FLAGS = ("-std=c++17", "-O3", NATIVE, "-ffp-contract=fast", "-DNDEBUG")
EIGEN_FOLDERS = ("/usr/include", "/usr/local/include", "/opt/homebrew/include")


@functools.cache
def compiler_says(*options: str) -> str:
    if not shutil.which("g++"):
        raise Skipped("g++ is not installed")
    return subprocess.check_output(["g++", *options], text=True)


def eigen_folder() -> Path:
    for folder in EIGEN_FOLDERS:
        if Path(folder, "eigen3", "Eigen").is_dir():
            return Path(folder, "eigen3")
    raise Skipped("Eigen is not installed (Debian's libeigen3-dev)")


def library(source: Path, *options: str) -> ctypes.CDLL:
    """Built once for each source, set of options, compiler and CPU."""
    target = compiler_says("--version"), compiler_says(NATIVE, "-Q", "--help=target")
    identity = repr((source.read_text(), FLAGS, options, target)).encode()
    digest = hashlib.sha256(identity).hexdigest()[:16]
    path = BUILD / "native" / f"{source.stem}_{digest}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            command = ["g++", *FLAGS, *options, "-shared", "-fPIC", source, "-o", draft]
            subprocess.run(command, check=True)
    return ctypes.CDLL(str(path))
