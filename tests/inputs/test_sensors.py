"""No sensor is dropped, and no clock becomes a sensor, without a word."""

import numpy as np
import pandas

from tests.support import rfpca

ROWS = 600


def test_every_column_is_read_or_named():
    random, rows = np.random.default_rng(0), np.arange(ROWS)
    level = random.normal(20, 1, (6, ROWS)).round(2)
    log = {
        "X_Value": rows / 10,
        "late": np.where(rows < 350, np.nan, level[0]),
        "speed": [f"{value} 1/min" for value in level[1]],
        "valve": level[2] > 20,
        "coded": np.where(rows % 200 == 7, -200, level[3]),
        "ticks": np.cumsum(random.integers(90, 110, ROWS)),
        "parts": rows // 50,
        "register": [hex(int(100 * value)) for value in level[4]],
        "lap": [f"0:{value}" for value in level[5]],
        "spare": np.nan,
    }
    pandas.DataFrame(log).to_csv("a.csv", index=False)
    said = rfpca("fit", "a.csv", "--window", 10, "--tol", 1e-3, "-o", "model").err
    for words in (
        "5 sensors (late, speed, valve, coded, parts); time from X_Value",
        "X_Value, ticks: not a sensor, because it runs like a clock",
        "parts: taken as a sensor, though it only ever rises",
        "register: not a sensor, because most of its cells are not numbers",
        "lap: not a sensor, because it looks like a time",
        "spare: not a sensor, because it is empty",
        "has -200 for coded",
    ):
        assert words in said


def test_a_slow_sensor_is_filled_in_between_its_readings():
    values = np.random.default_rng(0).normal(20, 1, (201, 2)).round(2)
    slow = np.where(np.arange(201) % 5, np.nan, values[:, 1])
    pandas.DataFrame({"fast": values[:, 0], "slow": slow}).to_csv("a.csv", index=False)
    said = rfpca("score", "a.csv", "--window", 10, "--tol", 1e-3, "--weight-below", 1e-300, "--keep", "kept.npy").err
    assert "interpolated: slow" in said
    assert np.allclose(np.load("kept.npy")[..., 1].ravel(), np.interp(range(200), range(0, 201, 5), values[::5, 1]))


def test_numbers_that_long_format_leaves_out_are_named():
    wide = pandas.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["a", "b"]).rename_axis("time")
    wide.reset_index().melt("time", var_name="tag").assign(quality=192).to_csv("a.csv", index=False)
    said = rfpca("fit", "a.csv", "--window", 5, "--tol", 1e-3, "-o", "model").err
    assert "2 sensors (a, b)" in said
    assert "quality: not a sensor, because the table is in long format" in said
