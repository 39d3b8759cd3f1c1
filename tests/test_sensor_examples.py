"""The fusion examples on the logs they were written for."""

import numpy as np
import pandas as pd
import pytest
from running import run
from support import ROOT, assert_close, example

import kfgen

EXAMPLES = ROOT / "examples"
VELOCITY_RMSE = np.array([0.4509, 0.4396])


@pytest.fixture
def target(cases):
    return pd.read_csv(cases / "lidar_radar" / "data.csv")


def rmse(estimates, target):
    truth = target[["true_px", "true_py", "true_vx", "true_vy"]].to_numpy()
    return np.sqrt(((estimates - truth) ** 2).mean(axis=0))


def test_constant_velocity_gives_the_reference_errors(target):
    # The reference takes the first reading as its estimate, and does not update by it.
    x0 = [target["px"][0], target["py"][0], 0, 0]
    target.loc[0, ["px", "py"]] = np.nan
    estimate = kfgen.load(example("lidar_radar")).filter(target, t=target["t"], x0=x0)
    assert list(rmse(estimate.x, target).round(4)) == [0.0972, 0.0854, *VELOCITY_RMSE]


def test_late_and_shuffled_readings_end_at_the_same_estimate(target):
    module = kfgen.load(example("lidar_radar"))
    delays = np.random.default_rng(0).uniform(0, 0.9, len(target))
    delays[0] = 0
    arrivals = target.iloc[np.argsort(target["t"].to_numpy() + delays)]
    assert (arrivals["t"].diff() < 0).sum() > 150
    columns = {"lidar": ["px", "py"], "radar": ["range", "bearing", "range_rate"]}
    live = module.Filter(history=1.0)
    for row in arrivals.to_dict("records"):
        sensor = row["sensor"]
        live.observe(row["t"], [row[name] for name in columns[sensor]], sensor)
    in_order = module.filter(target, t=target["t"])
    assert_close(live.x, in_order.x[-1])
    assert_close(live.P, in_order.P[-1])


def test_constant_turn_from_rate_zero_does_better_on_velocity(cases, target):
    data = cases / "lidar_radar" / "data.csv"
    flags = ["--time", "t", "--model", "constant_turn"]
    table = run(EXAMPLES / "lidar_radar.py", data, *flags).table
    assert table["turn_rate"][0] == 0
    velocity = [table["speed"] * f(table["heading"]) for f in (np.cos, np.sin)]
    errors = rmse(np.column_stack([table["px"], table["py"], *velocity]), target)
    assert (errors[2:] < VELOCITY_RMSE).all()
    assert_close(errors, [0.0670, 0.0800, 0.4215, 0.2809], 2e-4)


def test_one_command_fuses_the_three_files_of_the_car(cases):
    folder = cases / "car_comma2k19"
    files = [folder / f"{name}.csv" for name in ("gnss_ublox", "speed", "gyro")]
    flags = ["--time", "t", "--column", "speed=speed.csv:speed"]
    table = run(EXAMPLES / "car.py", *files, *flags).table
    assert len(table) == pd.concat(map(pd.read_csv, files))["t"].nunique()
    reference = pd.read_csv(folder / "reference.csv")
    squares = sum(
        (table[axis] - np.interp(table["t"], reference["t"], reference[axis])) ** 2
        for axis in ("east", "north")
    )
    assert np.sqrt(squares.mean()) <= 1.63


def test_attitude_agrees_with_gravity_and_the_gyroscope(cases):
    path = cases / "imu_xio" / "sensor_data.csv"
    table = run(EXAMPLES / "attitude.py", path, "--time", "Time (s)").table
    data = pd.read_csv(path).to_numpy()
    t, gyro, force = data[:, 0], data[:, 1:4], data[:, 4:7]
    roll, pitch, yaw = table[["roll", "pitch", "yaw"]].to_numpy().T

    # Held still, whether level or tilted by 60 degrees, it feels gravity alone.
    up = np.column_stack(
        [-np.sin(pitch), np.sin(roll) * np.cos(pitch), np.cos(roll) * np.cos(pitch)]
    )
    for second in (5, 18, 23, 33, 38, 48, 62, 77):
        held = (t > second) & (t < second + 1)
        felt, estimated = force[held].mean(axis=0), up[held].mean(axis=0)
        sine = np.linalg.norm(np.cross(felt, estimated)) / np.linalg.norm(felt)
        assert np.degrees(sine) < 1 and felt @ estimated > 0

    # Spun flat for three turns, it stays level despite 0.8 g sideways.
    spin = (t > 64) & (t < 73)
    turned = np.degrees(np.unwrap(yaw[spin]))
    integrated = (gyro[spin, 2][1:] * np.diff(t[spin])).sum()
    assert turned[-1] - turned[0] == pytest.approx(integrated, rel=0.01)
    assert np.degrees(np.abs([roll[spin], pitch[spin]])).max() < 10
    assert np.degrees(table.filter(regex="^bias_.$").iloc[-1].abs()).max() < 0.1
