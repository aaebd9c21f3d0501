"""What a model has learnt of its tables decides how later ones are read, and a difference is named."""

from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RFPCA, RfpcaWarning, screen
from tests.support import refused, rfpca

AXIS = 900 + 4 * np.arange(40)


def spectra(count):
    random = np.random.default_rng(0)
    return random.normal(1, 0.02, (count, 1)) * np.linspace(1, 2, 40) ** 2 + random.normal(0, 0.003, (count, 40))


def table(path, values, names=""):
    np.savetxt(path, values, "%.12g", ",", header=names, comments="")
    return path


def test_an_odd_first_curve_is_no_header_if_the_fitted_rows_had_none():
    curves = spectra(50)
    curves[40] *= 2
    screen(table("a.csv", curves[:40]), model := RFPCA(clean=True), item_per_row=True)
    rows = screen(table("b.csv", curves[40:]), model)
    assert (len(rows), rows[0].outlier) == (10, True)


@pytest.mark.parametrize(
    ("name", "axis", "odd", "said"),
    [
        ("nm", AXIS, AXIS + 300, "in 13.csv, nm starts at 1200, not 900"),
        ("nm", AXIS, 900 + 2 * np.arange(40), "in 13.csv, nm goes in steps of 2, not 4"),
        ("time", AXIS / 1000, AXIS / 2000, "13.csv has a sampling rate of 500 Hz, not 250 Hz"),
        ("time", AXIS, AXIS + 300, None),
    ],
)
def test_one_file_among_many_on_another_axis(name, axis, odd, said):
    for number, spectrum in enumerate(spectra(40)):
        table(f"{number}.csv", np.c_[odd if number == 13 else axis, spectrum], f"{name},value")
    paths = [f"{number}.csv" for number in range(40)]
    for done in (rfpca("fit", *paths, "-o", "model"), rfpca("score", *paths, "-m", "model")):
        assert said in done.err if said else "13.csv" not in done.err


@pytest.mark.parametrize("label", ["protein", "Fe2O3"])
def test_a_laboratorys_value_is_no_point_of_the_curve(label):
    values = np.c_[np.random.default_rng(1).normal(12, 0.5, 30), spectra(30)]
    table("a.csv", values, ",".join([label, *(f"X{nm}" for nm in AXIS)]))
    assert "40 points (X900 to X1056)" in rfpca("score", "a.csv", "--item-per-row").err
    with pytest.warns(RfpcaWarning, match="column 0: taken as a point of the curve, though it lies far off"):
        screen(table("b.csv", values), item_per_row=True)


def test_spectra_in_columns_are_told_to_be_transposed():
    table("a.csv", np.c_[AXIS, spectra(12).T], ",".join(["wavelength", *(f"S{at}" for at in range(12))]))
    refused("score", "a.csv", saying=["transpose"])


def test_whole_seconds_that_repeat_are_the_time():
    table("a.csv", np.c_[1.7e9 + np.arange(400) // 10, np.random.default_rng(0).normal(size=400)], "ts,force")
    assert "1 sensor (force); time from ts" in rfpca("score", "a.csv", "--window", 20).err


def test_labelled_settings_below_the_names_are_no_readings():
    head = ["TraceName,CH1,CH2", "BlockSize,40,40", "VResolution,1,1", "VOffset,0,0", "VMaxData,9,9", "VUnit,V,V"]
    values = np.random.default_rng(0).normal(size=(100, 2))
    Path("a.csv").write_text("\n".join([*head, *(f",{first},{second}" for first, second in values)]))
    screen("a.csv", model := RFPCA(), window=10)
    assert [row.weight for row in screen("a.csv", model)] == pytest.approx(
        list(model.expected_weights(values.reshape(10, 10, 2)))
    )


@pytest.mark.parametrize("sign", ["\N{CIRCLED DIGIT ONE}", "\N{VULGAR FRACTION ONE HALF}", "\N{SUPERSCRIPT TWO}"])
def test_a_lone_numeral_is_a_word(sign):
    lines = ["force", *map(str, np.random.default_rng(0).normal(size=100))]
    lines[50] = sign
    Path("a.csv").write_text("\n".join(lines))
    assert f'line 51 has "{sign}" for force' in rfpca("score", "a.csv", "--window", 10).err


def test_the_limit_counts_only_the_sensors():
    names = ",".join(["time", *(f"s{at}" for at in range(1001))])
    table("a.csv", np.c_[np.arange(30), np.random.default_rng(0).normal(size=(30, 1001))], names)
    assert len(rfpca("score", "a.csv", "--window", 5, "--columns", "s1,s2").rows) == 6
    refused("score", "a.csv", "--window", 5, saying=["1,001 sensors"])
