"""An exact reading of what is already known exactly is right or refused."""

import numpy as np
import pytest
import sympy as sp
from oracle import JointGaussian
from support import assert_close, load, seeds

from kfgen import Model, Sensor

STATES, r = sp.Matrix(sp.symbols("a b c")), sp.Symbol("r")
NAN = np.nan
# The last reading repeats the earlier ones, in one row or across rows.
LAYOUTS = {
    "twice in a row": [[1, NAN, 1, NAN]],
    "a sum of two": [[1, 1, NAN, 1]],
    "in the next row": [[1, NAN, NAN, NAN], [NAN, NAN, 1, NAN]],
    "a sum, rows later": [[1, NAN, NAN, NAN], [NAN, 1, NAN, NAN], [NAN, NAN, NAN, 1]],
}


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("form", ["joseph", "standard", "sqrt", "ud"])
def test_right_or_refused(form, apart):
    h = sp.Matrix(2, 3, sp.symbols("h:6"))
    rows = [*(h * STATES), 3 * (h * STATES)[0], sum(h * STATES)]
    measures = {f"y{j}": row for j, row in enumerate(rows)}
    parts = [dict([item]) for item in measures.items()] if apart else [measures]
    # One model is exact by its declaration, and the other only by the params given.
    sensors = [
        Sensor(f"s{i}", part, R=r if apart else 0) for i, part in enumerate(parts)
    ]
    params = dict.fromkeys([*h, r], 1.0)
    model = Model(
        "m", states=STATES, params=params, transition=STATES, Q=0, sensors=sensors
    )
    module, refused = load(model, form, "looped" if form == "standard" else None), 0

    def live(z, **options):
        running = module.Filter(**options)
        for reading in z:
            running.update(reading)
        return running.x

    for seed in seeds(40):
        rng = np.random.default_rng(seed)
        H = np.eye(3)[rng.permutation(3)[:2]] * rng.normal(size=(2, 1))
        H += rng.normal(size=(2, 3)) * (seed % 2)
        root, truth = rng.normal(size=(3, 5)), rng.normal(size=3)
        values = dict(zip(params, [*H.flat, 0.0], strict=True))
        options = {"params": values, "P0": root @ root.T}
        for layout in map(np.array, LAYOUTS.values()):
            z = layout * (np.array([*H, 3 * H[0], H.sum(axis=0)]) @ truth)
            alone = z[:, :2]
            wanted = JointGaussian(
                alone,
                np.eye(3),
                H,
                np.zeros((3, 3)),
                np.zeros((2, 2)),
                np.zeros(3),
                options["P0"],
            )
            wanted = wanted.estimates().x[-1]
            for run in (module.filter, module.smooth, live):
                first = run(np.hstack([alone, NAN * alone]), **options)
                assert_close(first if run is live else first.x[-1], wanted, 1e-9)
                try:
                    found = run(z, **options)
                except module.FilterError as error:
                    refused += "redundant" in str(error)
                else:
                    assert_close(found if run is live else found.x[-1], wanted, 1e-9)
    assert refused


@pytest.mark.parametrize("P0", [1.0, np.inf])
def test_one_noise_in_two_readings(P0):
    H, R = [[0.3, 1.0], [0.9, 3.0]], [[0.1, 0.3], [0.3, 0.9]]
    module = load(Model.linear("m", F=[[1, 0.1], [0, 1]], H=H, Q=1, R=R, P0=P0))
    z = np.outer(np.random.default_rng(0).normal(size=5), [1, 3])
    for run in (module.filter, module.smooth):
        with pytest.raises(module.FilterError, match="redundant"):
            run(z)
