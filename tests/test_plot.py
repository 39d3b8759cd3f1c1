"""What the pictures draw, read back from their artists."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from support import assert_close, run_python

from kfgen import Model, Rotation, Sensor, plot

pytestmark = pytest.mark.filterwarnings("error")

a, b = sp.symbols("a b")
PLANE = Model(
    "plane",
    states=[a, b],
    transition=[a, b],
    Q=1,
    sensors=[
        Sensor("fix", {"za": a, "zb": b}, R=1),
        Sensor("sum", {"$^$": a + b}, R=1),
    ],
)


def made_up(rows):
    random = np.random.default_rng(0)
    estimate = SimpleNamespace(
        x=random.normal(size=(rows, 2)).cumsum(axis=0),
        P=np.tile([[4.0, 1.0], [1.0, 4.0]], (rows, 1, 1)),
        innovation=random.normal(size=(rows, 3)),
        innovation_cov=np.tile(4 * np.eye(3), (rows, 1, 1)),
        rejected=np.zeros((rows, 2), bool),
    )
    return estimate, estimate.x @ [[1, 0, 1], [0, 1, 1]] + estimate.innovation


def drawn(axes, label):
    return [artist for artist in axes.get_children() if artist.get_label() == label]


def points(axes, label):
    return drawn(axes, label)[0].get_xydata()


def spans(axes):
    paths = [path for boxes in drawn(axes, "no reading") for path in boxes.get_paths()]
    return [tuple(path.vertices[[0, 2], 0]) for path in paths]


def test_states_with_their_band_gaps_and_rejected_readings():
    estimate, z = made_up(40)
    z[10:13, 0] = z[20, 0] = np.nan
    z[30, 0], estimate.rejected[30, 0] = 1e9, True
    first, second, third = plot.states(PLANE, estimate, z).axes
    assert_close(points(first, "estimate")[:, 1], estimate.x[:, 0])
    band = drawn(first, "95% band")[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(estimate.x[:, 0].max() + 2 * 1.959964)
    assert len(points(first, "reading")) == 35
    assert (spans(first), spans(second)) == ([(9.5, 12.5), (19.5, 20.5)], [])
    assert first.get_ylim()[1] < 100
    assert points(first, "rejected").tolist() == [[30, first.get_ylim()[1]]]
    assert_close(points(third, "predicted")[:, 1], estimate.x.sum(axis=1))


@pytest.mark.parametrize("waiting", [1, 6, 60])
@pytest.mark.parametrize("is_read", [True, False])
def test_a_long_vague_start_does_not_set_the_scale(waiting, is_read):
    level = sp.Symbol("level")
    model = Model(
        "m",
        states=[level],
        transition=[level],
        Q=1,
        sensors=Sensor("s", {"y": level}, R=1),
    )
    z = np.r_[[np.nan] * waiting, np.linspace(14, 17, 20)]
    P = np.where(np.isnan(z), 1e6, 0.1)[:, None, None]
    estimate = SimpleNamespace(x=np.nan_to_num(z)[:, None], P=P)
    low, high = plot.states(model, estimate, z if is_read else None).axes[0].get_ylim()
    assert 12 < low < 14 and 17 < high < 19


def test_a_slow_sensor_has_no_gaps_between_its_readings():
    estimate, z = made_up(100)
    z[np.arange(100) % 10 != 5] = np.nan
    assert spans(plot.states(PLANE, estimate, z).axes[0]) == []


def test_readings_come_in_the_forms_the_filter_takes():
    estimate, z = made_up(6)
    z[2] = np.nan
    table = pd.DataFrame(z, columns=["za", "zb", "$^$"]).iloc[:, ::-1]
    masked = np.ma.array(np.nan_to_num(z, nan=1e9), mask=np.isnan(z))
    for given in (z.tolist(), masked, table.astype("Float64"), table.to_dict("list")):
        (axes,) = plot.states(PLANE, estimate, given, names=[b]).axes
        assert_close(points(axes, "reading")[:, 1], np.delete(z[:, 1], 2))


def test_a_rotations_readings_may_go_by_its_name():
    q, yaw = Rotation("q"), np.array([0.1, 0.2, 0.3])
    sensor = Sensor("s", {"seen": q}, R=1)
    model = Model("m", states=[q], transition=[q], Q=1, sensors=sensor)
    turns = np.column_stack([np.cos(yaw / 2), 0 * yaw, 0 * yaw, np.sin(yaw / 2)])
    estimate = SimpleNamespace(x=turns)
    (axes,) = plot.states(model, estimate, {"seen": turns}, names="q_yaw").axes
    assert_close(points(axes, "reading")[:, 1], yaw)


def test_dates_are_placed_in_days():
    t = pd.date_range("1970-01-02", periods=3, freq="12h", tz="UTC", name="when")
    axes = plot.states(PLANE, made_up(3)[0], t=t).axes[-1]
    assert_close(points(axes, "estimate")[:, 0], [1, 1.5, 2])
    assert axes.get_xlabel() == "when (UTC)"


def test_innovations_are_standardised_and_correlated_without_the_rejected():
    estimate, _ = made_up(201)
    estimate.innovation[:, 0] = [*[2, -2] * 100, 1e6]
    estimate.rejected[200, 0] = True
    left, right = plot.innovations(PLANE, estimate, names="za").axes
    assert_close(points(left, "innovation")[:, 1], [1.0, -1.0] * 100)
    assert_close(right.containers[0].datavalues[:2], [-199 / 200, 198 / 200])


def test_ellipses_hold_95_percent():
    estimate, z = made_up(10)
    (axes,) = plot.track(PLANE, estimate, z, names=["b", "a"]).axes
    assert_close(points(axes, "sensor fix"), z[:, [1, 0]])
    ellipse = drawn(axes, "95% ellipse")[3]
    assert_close(ellipse.center, estimate.x[3, ::-1])
    radii = np.array([ellipse.width, ellipse.height]) / 2
    assert_close(radii**2, 5.991464547 * np.array([5, 3]))
    assert ellipse.angle % 180 == pytest.approx(45)


def test_long_series_are_thinned_but_keep_their_extremes():
    estimate, z = made_up(300_000)
    estimate.x[123_457, 0] = 1e4
    z[::7] = np.nan
    axes = plot.states(PLANE, estimate, z, names="a").axes[0]
    line = points(axes, "estimate")
    assert (line[:, 1].max(), line[:, 1].min()) == (1e4, estimate.x[:, 0].min())
    assert len(line) < 5000 and len(spans(axes)) <= 300
    path = points(plot.track(PLANE, estimate).axes[0], "estimate")
    assert path[:, 0].max() == 1e4 and len(path) < 30_000


@pytest.mark.parametrize("rows", [0, 1, 30])
def test_a_diffuse_start_and_nan_are_drawn(rows, tmp_path):
    estimate, z = made_up(rows)
    estimate.P[:2] = estimate.innovation_cov[:2] = np.inf
    estimate.x[25:] = estimate.P[25:] = estimate.innovation[25:] = z[:, 1] = np.nan
    for figure in (
        plot.states(PLANE, estimate, z, path=tmp_path / "a.png"),
        plot.innovations(PLANE, estimate, path=tmp_path / "a.png"),
        plot.track(PLANE, estimate, z, path=tmp_path / "a.png"),
    ):
        assert np.abs([axes.get_ylim() for axes in figure.axes]).max() < 50
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]


def test_mistakes_are_named():
    estimate, z = made_up(5)
    for call, message in [
        (lambda: plot.states(np, estimate), "kfgen.Model itself"),
        (lambda: plot.states(PLANE, SimpleNamespace(x=z[None])), "one series"),
        (lambda: plot.states(PLANE, estimate, z.T), r"\(5, 3\).*\(3, 5\)"),
        (lambda: plot.states(PLANE, estimate, t=[1, 2]), "5 numbers or dates"),
        (lambda: plot.track(PLANE, estimate, names="a"), "two states"),
        (lambda: plot.innovations(PLANE, SimpleNamespace(x=estimate.x)), "keep="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_matplotlib_is_imported_on_use_and_pyplot_never(tmp_path):
    code = (
        "import sys, kfgen.cli; assert 'matplotlib' not in sys.modules;"
        "kfgen.plot.states; assert 'matplotlib.pyplot' not in sys.modules"
    )
    run_python(code, tmp_path)
