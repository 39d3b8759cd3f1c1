"""A generated module in real processes: caches, forks, threads and signals."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, assert_close, example, load, run_python

import kfgen
from kfgen import Model

FILTER = "print(cart.filter([1.0, 2.0], u=[0, 0]).x[-1, 0])"
LOAD = f"""
import kfgen, runpy
cart = kfgen.load(runpy.run_path({str(ROOT / "examples" / "cart.py")!r})["cart"])
"""
BY_PATH = """
import importlib.util
spec = importlib.util.spec_from_file_location("any", "generated/cart.py")
spec.loader.exec_module(cart := importlib.util.module_from_spec(spec))
"""
COMPILES = """
from numba.core import event
recorder = event.RecordingListener()
event.register("numba:compile", recorder)
"""


@pytest.fixture(scope="module")
def expected():
    return load(example("cart")).filter([1.0, 2.0], u=[0, 0]).x[-1, 0]


@pytest.fixture
def folder(tmp_path):
    kfgen.build(example("cart"), tmp_path / "generated")
    return tmp_path


def test_any_name_shares_one_cache_and_needs_only_numba(folder, expected):
    others = ["kfgen", "sympy", "jinja2", "scipy", "pandas"]
    blocked = f"import sys; sys.modules.update(dict.fromkeys({others}))"
    imports = [
        "from generated import cart",
        "sys.path.insert(0, 'generated'); sys.modules['generated'] = None; import cart",
        BY_PATH,
    ]
    for count, line in enumerate(imports):
        code = f"{blocked}\n{COMPILES}\n{line}\n{FILTER}\nprint(len(recorder.buffer))"
        value, events = run_python(code, folder).stdout.split()
        assert float(value) == expected
        assert (int(events) > 0) == (count == 0)


def test_with_nowhere_to_write(folder, expected):
    # A file in the way refuses even a user who may write anywhere.
    blocker = folder / "generated" / "__pycache__"
    blocker.write_text("")
    homes = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker / "no")
    )
    done = run_python(f"from generated import cart; {FILTER}", folder, **homes)
    assert float(done.stdout) == expected
    assert not list(folder.rglob("*.nbi"))


def test_a_quick_rebuild_is_never_stale(tmp_path):
    code = "import walk; print(walk.filter([float('nan')]).P[0, 0, 0])"
    path = kfgen.build(Model.linear("walk", F=1, H=1, Q=2, R=1), tmp_path)
    assert float(run_python(code, tmp_path).stdout) == 3
    first = path.stat().st_mtime
    kfgen.build(Model.linear("walk", F=1, H=1, Q=4, R=1), tmp_path)
    os.utime(path, (first, first))
    assert float(run_python(code, tmp_path).stdout) == 5


def test_a_process_from_before_a_rebuild_leaves_nothing_stale(tmp_path):
    """It compiles the old numbers only once the new file is there to stamp them."""
    run = "print(walk.filter([float('nan')]).P[0, 0, 0])"
    kfgen.build(Model.linear("walk", F=1, H=1, Q=2, R=1), tmp_path)
    kfgen.build(Model.linear("walk", F=1, H=1, Q=4, R=1), tmp_path / "next")
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    late = f"import os, walk; os.replace('next/walk.py', 'walk.py'); {run}"
    assert float(run_python(late, tmp_path, **cache).stdout) == 3
    assert list(tmp_path.glob("cache/*/*.nbi"))
    assert float(run_python(f"import walk; {run}", tmp_path, **cache).stdout) == 5


def test_a_module_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    path = kfgen.build(Model.linear("walk", F=1, H=1, Q=2, R=1), tmp_path)
    earlier, write = path.read_bytes(), type(path).write_bytes

    def interrupted(file, data):
        write(file, data[:1000])
        assert path.read_bytes() == earlier  # what another process would import now
        raise KeyboardInterrupt

    monkeypatch.setattr(type(path), "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        kfgen.build(Model.linear("walk", F=1, H=1, Q=4, R=1), tmp_path)
    assert path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]


def test_gaps_are_skipped_when_a_fastmath_function_compiles_the_kernels(tmp_path):
    kfgen.build(Model.linear("walk", F=1, H=1, Q=2, R=1), tmp_path)
    code = """
import numba, numpy as np
from walk import predict_kernel, update_kernel
@numba.njit(fastmath=True)
def run(z, x, P):
    for k in range(len(z)):
        predict_kernel(x, P)
        update_kernel(x, P, z[k])
run(np.array([[np.nan], [6], [np.nan]]), x := np.zeros(1), P := np.eye(1))
print(x[0], P[0, 0])
"""
    found = np.array(run_python(code, tmp_path).stdout.split(), float)
    assert_close(found, [5, 5 / 6 + 2], 1e-15)


def test_four_processes_on_a_cold_cache(tmp_path, expected):
    code = LOAD + FILTER
    options = {
        "env": os.environ | {"KFGEN_CACHE_DIR": str(tmp_path)},
        "stdout": subprocess.PIPE,
    }
    processes = [
        subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(4)
    ]
    assert [float(process.communicate()[0]) for process in processes] == [expected] * 4


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_threads_and_then_a_fork(folder, expected):
    code = """
import concurrent.futures, multiprocessing, numpy as np
from generated import cart
def last(_):
    return cart.filter_many([[1, 2]] * 40, u=[0, 0], threads=2).x[-1, -1, 0]
print(*concurrent.futures.ThreadPoolExecutor(2).map(last, range(2)))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map(last, range(2)))
"""
    assert_close(
        np.array(run_python(code, folder).stdout.split(), float), [expected] * 4
    )


@pytest.mark.parametrize(
    "line",
    [
        "from generated import cart",
        LOAD,
    ],
    ids=["built", "loaded"],
)
def test_a_pickled_filter_goes_on_in_another_process(folder, expected, line):
    save = "import pickle; open('f', 'wb').write(pickle.dumps(f))"
    run_python(
        f"{line}\nf = cart.Filter(); f.step(1, 0)\n{save}",
        folder,
    )
    done = run_python(
        "import pickle\nf = pickle.load(open('f', 'rb')); f.step(2, 0); print(f.x[0])",
        folder,
    )
    assert_close(float(done.stdout), expected, 1e-15)


WORKOUT = """
import sys; sys.path.insert(0, sys.argv[1])
import numpy as np
from oracle import random_case
from support import assert_close, assert_estimates, load
for lowering, form, n in (("unrolled", "joseph", 3), ("looped", "joseph", 11)):
    case = random_case(n, n=n, m=3, density=1.0)
    module, (z, u) = load(case.model(), form, lowering), case.data(5)
    exact = case.oracle(z, u)
    assert_close(module.filter_many([z] * 9, u=u).P, [exact.estimates().P] * 9)
    assert_estimates(module.smooth(z, u=u), exact.smoothed())
    live, x, P = module.Filter(), np.zeros(n), np.eye(n)
    live.step(z[0], u[0])
    assert_close(live.x, exact.estimates().x[0])
module.predict_kernel(x, P, u[0])
assert_close(P, exact.estimates(-1).P[0])
print(module.simd_width("float64"))
"""


@pytest.mark.parametrize(
    "environment",
    [
        {"NUMBA_DISABLE_JIT": "1"},
        {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""},
    ],
    ids=["no jit", "plain cpu"],
)
def test_other_machines(tmp_path, environment):
    width = run_python(WORKOUT, tmp_path, ROOT / "tests", **environment).stdout
    assert "NUMBA_CPU_NAME" not in environment or int(width) == 2


def test_registers_wider_than_this_cpu_has(tmp_path):
    wider = WORKOUT.replace(
        "    exact =", "    module.simd_width = lambda dtype: 8\n    exact ="
    )
    assert int(run_python(wider, tmp_path, ROOT / "tests").stdout) == 8


def test_warmup_leaves_nothing_to_compile(folder):
    code = f"""from generated import cart
cart.warmup()
{COMPILES}
cart.filter([1, 2], u=[0, 0]); cart.filter([1, 2], u=[0, 0], t=[0, 1])
cart.filter_many([[1, 2]] * 9, u=[0, 0]); cart.Filter().step(1, 0)
cart.filter_many([[1, 2]] * 900, u=[0, 0])
print(len(recorder.buffer))"""
    assert int(run_python(code, folder).stdout) == 0


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGINT")
def test_ctrl_c_stops_a_run_of_hours(folder):
    code = """
import signal, threading, numpy as np
from generated import cart
signal.signal(signal.SIGINT, signal.default_int_handler)
cart.smooth([1, 2], u=[0, 0])
threading.Timer(0.5, print, ["running"], {"flush": True}).start()
try:
    cart.smooth(np.zeros(10**6), u=np.zeros(10**6), lag=500_000)
except KeyboardInterrupt:
    print("stopped")
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=folder, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped\n"
        finally:
            process.kill()
