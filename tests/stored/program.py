"""A program written for release 0.1.0. What that printed is in program-0.1.0.json.

Never change it to suit a later release. It runs in a folder of its own.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import sympy as sp

import kfgen
import kfgen.cli

MODEL = """
import sympy as sp
from kfgen import Model, Sensor, dt

x, v, push, q, r = sp.symbols("x v push q r")
sled = Model(
    "sled", states=[x, v], inputs=[push], params={q: 0.3, r: 0.5}, dt=0.5,
    derivative=[v, push], Q=[0, q], P0=[4, 1],
    sensors=[Sensor("tape", {"far": x}, R=r, gate=0.9999)],
)
"""


def command(*arguments):
    sys.argv = ["kfgen", *arguments]
    try:
        kfgen.cli.main()
    except SystemExit as stop:
        assert not stop.code, stop.code


Path("model.py").write_text(MODEL)
command("build", "model.py")
command("build", "model.py", "--check")
sys.path.insert(0, "")
from generated import sled  # noqa: E402, I001
from model import sled as model  # noqa: E402

k = np.arange(40)
u, z = np.cos(k / 3), k / 2 + 2 * np.sin(k / 4) + np.sin(k * k)
z[7], z[20] = np.nan, 90.0
found = {"names": [*sled.STATES, *sled.MEASUREMENTS, *sled.INPUTS, *sled.PARAMS]}

kept = ("P", "loglik", "innovation", "nis", "rejected", "gain")
estimate = sled.filter(z, u=u, t=k / 2, params={"r": 0.7}, keep=kept)
found |= {name: np.nan_to_num(getattr(estimate, name)).sum() for name in kept}
found["columns"] = list(estimate.to_pandas())
found["smoothed"] = sled.smooth(z, u=u).x[3]
found["many"] = sled.filter_many([z, -z], u=u).loglik
found["forecast"] = sled.forecast(3, u=u[:3], x0=[1, 2]).z_cov[-1]
found["steady"] = sled.steady_state().gain

live = sled.Filter(history=2.0)
for row in (0, 2, 1):
    live.observe(row / 2, z[row], u=u[row])
found["live"] = pickle.loads(pickle.dumps(live)).x

fit = kfgen.fit(model, z, u=u, free=["r"])
found["fit"] = [round(value, 3) for value in (fit.params["r"], fit.loglik, fit.aic)]
found["derived"] = str(sp.Matrix(kfgen.derive(model).F))

rows = (f"{a / 2},{b},{c}" for a, b, c in zip(k, z, u, strict=True))
Path("log.csv").write_text("\n".join(["t,Far,push", *rows]))
command(
    *[
        "run",
        "model.py",
        "log.csv",
        "--time",
        "t",
        "--column",
        "far=Far",
        "--smooth",
        "-o",
        "out.csv",
    ]
)
header, *table = Path("out.csv").read_text().splitlines()
found["header"], found["run"] = header, list(map(float, table[5].split(",")))

plain = {name: np.asarray(value).tolist() for name, value in found.items()}
Path("found.json").write_text(json.dumps(plain, indent=1))
