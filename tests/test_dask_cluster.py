"""`kfgen.dask` and `kfgen run` on two worker processes, and over Parquet folders."""

import io
import logging
import os
import socket
import subprocess
import sys
import time

import dask.array as da
import distributed
import numpy as np
import pandas as pd
import psutil
import pytest
import running
from support import ROOT, assert_close, example

import kfgen
from kfgen.tools.run import cluster
from kfgen.tools.tables import pieces

LOOPBACK, PATIENCE = "127.0.0.1", 180
CART, CART_FILE = example("cart"), ROOT / "examples" / "cart.py"
KEYS = ("--by", "id", "--time", "time")


class Workers:
    """Processes with their own working folders and their own empty caches."""

    def __init__(self, client, folders):
        self.client, self.folders, self.started = client, folders, []
        self.address = client.scheduler.address

    def alive(self):
        return {p: home for p, home in self.started if p.poll() is None}

    def fill(self):
        for _ in range(2 - len(self.alive())):
            home = self.folders.mktemp("worker")
            command = [sys.executable, "-m", "distributed.cli.dask_worker"]
            command += [self.address, "--host", LOOPBACK, "--no-nanny"]
            command += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
            command += ["--nthreads", "1", "--local-directory", str(home)]
            environment = os.environ | {"KFGEN_CACHE_DIR": str(home / "cache")}
            process = subprocess.Popen(command, cwd=home, env=environment)
            self.started.append((process, home))
        self.client.wait_for_workers(2, timeout=PATIENCE)

    def kill_one_after(self, tasks, prefix):
        """The first worker to finish so many tasks is killed as it begins another."""
        marker = self.folders.mktemp("killing") / "victim"

        class Killer(distributed.WorkerPlugin):
            begun = 0

            def transition(self, key, start, finish, **details):
                self.begun += finish == "executing" and prefix in str(key)[:20]
                if self.begun > tasks and not marker.exists():
                    marker.touch(exist_ok=False)
                    psutil.Process().kill()

        self.client.register_plugin(Killer())

    def survivors(self):
        deadline = time.monotonic() + PATIENCE
        while len(self.alive()) == 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        return len(self.alive())


@pytest.fixture(scope="module")
def started_workers(tmp_path_factory):
    quiet = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with (
        distributed.LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs=quiet,
            silence_logs=logging.CRITICAL,
        ) as scheduler,
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        workers = Workers(client, tmp_path_factory)
        try:
            yield workers
        finally:
            for process, _ in workers.started:
                process.kill()
                process.wait()


@pytest.fixture
def workers(started_workers):
    started_workers.fill()
    return started_workers


@pytest.fixture
def run(monkeypatch):
    """`kfgen run` with small pieces. Gives its exit, its output and its messages."""
    monkeypatch.setattr(pieces, "ROWS_IN_PIECE", 40)
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", PATIENCE)

    def run(*arguments, model=CART_FILE):
        return running.run(model, *arguments)

    return run


@pytest.fixture
def readings():
    """30 series of unequal lengths, in order of series and time."""
    random = np.random.default_rng(1)
    lengths = random.integers(5, 25, 30)
    frame = pd.DataFrame({"id": np.repeat([f"{i:03}" for i in range(30)], lengths)})
    frame["time"] = frame.groupby("id").cumcount() * 1.0
    frame.loc[frame["id"] == "029", "time"] *= 1.5
    frame["y"] = random.normal(size=len(frame))
    frame["push"] = random.normal(size=len(frame))
    frame.loc[random.random(len(frame)) < 0.1, "y"] = np.nan
    return frame


def partitioned(frame, folder):
    """Every series spans files, whose names are not in order of time."""
    frame.assign(shift=frame["time"] % 3 // 1).to_parquet(
        folder, partition_cols=["shift"], index=False
    )
    (folder / "_SUCCESS").touch()
    return folder


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


def assert_filtered(actual, frame, function="filter"):
    estimate = getattr(kfgen.load(CART), function)
    expected = pd.concat(
        estimate(rows, u=rows, t=rows["time"]).to_pandas()
        for _, rows in frame.groupby("id")
    )
    assert list(actual) == ["id", "time", *expected]
    assert actual["id"].tolist() == frame["id"].tolist()
    assert_close(actual["time"], frame["time"])
    assert_close(actual[list(expected)], expected)


def assert_cluster_gives_local_arrays(workers, function):
    z, u = np.random.default_rng(0).normal(size=(2, 96, 20, 1))
    options = {"u": u, "params": {"r": np.linspace(0.1, 2, 96)}}
    lazy = getattr(kfgen.dask, function)(CART, da.from_array(z, 6), **options)
    actual = lazy.compute(scheduler=workers.client)
    expected = getattr(kfgen.load(CART), function)(z, **options)
    for name in ("x", "P", "loglik"):
        assert_close(getattr(actual, name), getattr(expected, name))
    assert not actual.failed.any()


def test_workers_compile_once_each_in_their_own_caches(workers):
    assert_cluster_gives_local_arrays(workers, "filter_many")

    def kernels():
        modules = [m for name, m in sys.modules.items() if "cached.cart_" in name]
        return [(m.__file__, len(m.DISPATCHERS)) for m in modules]

    found = [item for items in workers.client.run(kernels).values() for item in items]
    caches = {str(home / "cache") for home in workers.alive().values()}
    assert {os.path.dirname(file) for file, _ in found} <= caches
    assert {count for _, count in found} == {1}


def test_the_cluster_listens_on_loopback_only(workers):
    processes = [psutil.Process(), *(psutil.Process(p.pid) for p in workers.alive())]
    sockets = [s for process in processes for s in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {LOOPBACK}


def test_a_workers_error_names_the_series(workers):
    z = np.zeros((12, 5))
    z[10, 3] = np.inf
    lazy = kfgen.dask.filter_many(CART, da.from_array(z, 4), u=np.zeros(5))
    with pytest.raises(ValueError, match=r"^series 10: z holds inf in row 3"):
        lazy.compute(scheduler=workers.client)


def test_arrays_survive_a_killed_worker(workers):
    workers.kill_one_after(2, "smooth_many")
    assert_cluster_gives_local_arrays(workers, "smooth_many")
    assert workers.survivors() == 1


def test_a_file_gives_the_same_on_a_cluster(workers, run, readings, tmp_path):
    readings.sort_values("time").to_csv(data := tmp_path / "in.csv", index=False)
    local = run(data, *KEYS)
    assert local[0] == 0
    assert run(data, *KEYS, "--scheduler", workers.address) == local


def test_a_fault_on_a_worker_leaves_the_output(workers, run, readings, tmp_path):
    readings.loc[len(readings) - 1, "y"] = np.inf
    (data := tmp_path / "in").mkdir()
    readings[:100].to_parquet(data / "a.parquet")
    readings[100:].to_parquet(data / "b.parquet")
    (out := tmp_path / "out").mkdir()
    (out / "estimates-000000.parquet").write_text("earlier")
    for options in (
        ["-o", out, "--scheduler", workers.address],
        ["-o", tmp_path / "out.parquet"],
        [],
    ):
        code, printed, _ = run(data, *KEYS, *options)
        assert f"b.parquet, row {len(readings) - 100}, column 3 ('y')" in code
        assert not printed
    assert sorted(os.listdir(tmp_path)) == ["in", "out"]
    assert [path.read_text() for path in out.iterdir()] == ["earlier"]


def test_a_folder_survives_a_killed_worker(workers, run, readings, tmp_path):
    data = partitioned(readings, tmp_path / "in")
    local = run(data, *KEYS, "-o", tmp_path / "local")
    workers.kill_one_after(1, "work_there")
    shared = run(data, *KEYS, "-o", tmp_path / "shared", "--scheduler", workers.address)
    assert shared == local == (0, "", "")
    actual = pd.read_parquet(tmp_path / "shared")
    pd.testing.assert_frame_equal(actual, pd.read_parquet(tmp_path / "local"))
    assert_filtered(actual, readings)
    assert len(os.listdir(tmp_path / "shared")) > 5
    assert workers.survivors() == 1


def test_an_unreachable_scheduler(run, readings, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.3)
    data = partitioned(readings, tmp_path / "in")
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{deaf.getsockname()[1]}"
        code, *_ = run(data, *KEYS, "--scheduler", address, "-o", tmp_path / "out")
        assert code.startswith(f"error: no Dask scheduler answers at {address}.")
        assert "needs --by" in run(data, "--scheduler", address)[0]
    assert "takes an address" in run(data, *KEYS, "--scheduler", "")[0]
    assert os.listdir(tmp_path) == ["in"]


def test_a_folder_to_every_kind_of_table(run, readings, tmp_path):
    data = partitioned(readings, tmp_path / "in")
    assert_filtered(table(run(data, *KEYS, "--smooth")[1]), readings, "smooth")
    for name in ("out.tsv", "out.parquet", "out", "out"):
        assert run(data, *KEYS, "-o", tmp_path / name)[0] == 0
    tabs = (tmp_path / "out.tsv").read_text()
    assert_filtered(table(tabs.replace("\t", ",")), readings)
    assert_filtered(pd.read_parquet(tmp_path / "out.parquet"), readings)
    assert_filtered(pd.read_parquet(tmp_path / "out"), readings)
    assert sorted(os.listdir(tmp_path)) == ["in", "out", "out.parquet", "out.tsv"]


def test_labels_in_the_names_of_folders(run, readings, tmp_path):
    readings["id"] += "/é"
    readings.to_parquet(tmp_path / "in", partition_cols=["id"], index=False)
    assert_filtered(table(run(tmp_path / "in", *KEYS)[1]), readings)


def test_without_times_files_follow_in_counting_order(run, readings, tmp_path):
    frame = readings[:24]
    for i in range(12):
        frame[2 * i : 2 * i + 2].to_parquet(tmp_path / f"part.{i}.parquet")
    frame[:0].to_parquet(tmp_path / "empty.parquet")
    expected = kfgen.load(CART).filter(frame, u=frame).to_pandas()
    assert_close(table(run(tmp_path)[1]), expected)


def test_dates_and_files_of_unlike_columns(run, readings, tmp_path):
    frame = readings[readings["id"] < "029"].copy()
    frame["y"] = (10 * frame["y"].fillna(0)).round()
    frame.loc[frame["time"] == 4, "y"] = np.nan
    dated = frame.assign(time=pd.to_datetime(frame["time"], unit="s", utc=True))
    dated[frame["time"] < 4].astype({"y": int}).to_parquet(tmp_path / "a.parquet")
    dated[frame["time"] == 4].drop(columns="y").to_parquet(tmp_path / "b.parquet")
    dated[frame["time"] > 4].to_parquet(tmp_path / "c.parquet")
    actual = table(run(tmp_path, *KEYS)[1])
    assert actual["time"][1] == "1970-01-01 00:00:01+00:00"
    assert_filtered(actual.assign(time=frame["time"]), frame)


def test_failed_series_are_counted_over_all_pieces(run, tmp_path):
    model = tmp_path / "rooted.py"
    model.write_text(
        "import sympy as sp, kfgen\n"
        "x, u = sp.symbols('x u')\n"
        "sensor = kfgen.Sensor('s', {'y': x}, R=1)\n"
        "rooted = kfgen.Model('rooted', states=[x], inputs=[u], Q=1,\n"
        "    transition=[x + sp.sqrt(u)], sensors=[sensor])\n"
    )
    frame = pd.DataFrame({"id": np.repeat(list("abcd"), [40, 20, 20, 40]), "y": 1.0})
    frame["u"] = np.where(frame["id"] == "b", 1.0, -1.0)
    (data := tmp_path / "in").mkdir()
    frame.to_parquet(data / "a.parquet")
    code, printed, messages = run(data, "--by", "id", model=model)
    assert code == 0
    assert "3 of 4 series failed" in messages
    assert "a.parquet, row 61" in messages
    assert table(printed)["id"].equals(frame["id"])
    assert (table(printed)["x"].notna() == (frame["id"] == "b")).all()
    # A piece whose only series fails keeps the rows before the failure, as a file does.
    frame.loc[:9, "u"] = 1.0
    frame.to_parquet(data / "a.parquet")
    options = "--by", "id", "--keep", "rejected"
    whole = run(data / "a.parquet", *options, model=model)
    assert table(whole[1])["x"][:10].notna().all()
    assert run(data, *options, model=model) == whole
    frame.assign(u=-1.0).to_parquet(data / "a.parquet")
    assert "every series failed; series 'a'" in run(data, "--by", "id", model=model)[0]


def test_a_note_is_given_once(run, readings, tmp_path):
    readings.loc[readings["time"] == 3, "push"] = np.nan
    (note,) = run(partitioned(readings, tmp_path / "in"), *KEYS)[2].splitlines()
    assert "the input 'push' is empty" in note


def test_columns_that_differ_by_a_digit_each_get_one_warning(run, readings, tmp_path):
    codes = np.where(readings["time"] == 3, -9999, 1.0)
    readings = readings.assign(y1=codes, y2=codes)
    (model := tmp_path / "two.py").write_text(
        "import sympy as sp, kfgen\n"
        "x = sp.Symbol('x')\n"
        "sensor = kfgen.Sensor('s', {'y1': x, 'y2': x}, R=1)\n"
        "two = kfgen.Model('two', states=[x], transition=[x], Q=1, sensors=[sensor])\n"
    )
    warnings = run(partitioned(readings, tmp_path / "in"), *KEYS, model=model).err
    assert [warnings.count(f"--missing {name}=") for name in ("y1", "y2")] == [1, 1]


def test_mistakes_with_folders(run, readings, tmp_path):
    data = partitioned(readings, tmp_path / "in")
    (other := tmp_path / "other").mkdir()
    (other / "thesis.txt").write_text("precious")
    assert "no .parquet files" in run(other, *KEYS)[0]
    assert "not replaced" in run(data, *KEYS, "-o", other)[0]
    assert "within the input" in run(data, *KEYS, "-o", data / "out.parquet")[0]
    assert "read alone" in run(data, other, *KEYS)[0]
    assert "--plot" in run(data, *KEYS, "--plot", tmp_path / "a.png")[0]
    assert "no column 'unit'" in run(data, "--by", "unit")[0]
    readings.astype({"y": str}).to_parquet(data / "z.parquet")
    assert "earlier files have double" in run(data, *KEYS)[0]
    (data / "z.parquet").write_text("torn")
    assert "z.parquet is not a readable" in run(data, *KEYS)[0]
    assert os.listdir(other) == ["thesis.txt"]
