"""--item-per-row, and the options that overrule a guess about a table."""

from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RFPCA, screen
from tests.support import refused, rfpca

KEEP_ALL = ("--weight-below", 1e-300, "--keep", "kept.npy")
WAVELENGTHS = [f"{400 + 2.5 * at}" for at in range(32)]


def save(path, rows, encoding="utf-8"):
    Path(path).write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding)
    return path


def spectra(seed=0, count=40):
    return (np.sin(np.arange(32) / 5) + np.random.default_rng(seed).normal(0, 0.05, (count, 32))).round(3)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    screen(
        save(tmp_path_factory.mktemp("rows") / "a.csv", [WAVELENGTHS, *spectra()]), fitted := RFPCA(), item_per_row=True
    )
    return fitted


def test_wavelengths_are_a_header_and_time_the_fault(model):
    values = spectra(1, 5)
    values[3, 20] += 2
    rows = screen(save("a.csv", [["name", *WAVELENGTHS], *([f"s{at}", *row] for at, row in enumerate(values))]), model)
    assert [row.weight for row in rows] == pytest.approx(list(model.expected_weights(values[..., None])), rel=1e-5)
    assert (rows[3].index, rows[3].outlier, rows[3].start) == (3, True, 450)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ([[at % 2, *row] for at, row in enumerate(spectra())], ()),
        ([[*WAVELENGTHS, "target"], *([*row, at % 3] for at, row in enumerate(spectra()))], ()),
        ([[*row, at % 3 + 0.5] for at, row in enumerate(spectra())], ("--exclude", 32)),
    ],
    ids=["whole numbers", "named", "excluded"],
)
def test_a_label_is_no_part_of_the_curve(rows, options):
    rfpca("score", save("a.csv", rows), "--item-per-row", *options, *KEEP_ALL)
    assert np.array_equal(np.load("kept.npy"), spectra()[..., None])


def test_the_right_option_is_suggested():
    refused("score", save("a.csv", [WAVELENGTHS, *spectra()]), saying=["give --item-per-row"])


def test_a_wrong_guess_has_a_way_out_that_the_model_keeps():
    values = np.random.default_rng(0).normal(20, 1, (200, 2)).round(2)
    rows = [["荷重", "圧力"], ["left", "right"], *values.tolist()]
    rows[30][0], rows[70][1] = -9999, "Bad"
    save("a.csv", rows, "shift_jis")
    said = rfpca("score", "a.csv", "--window", 5).err
    for way_out in ("(left, right)", "give: --missing -9999", 'line 71 has "Bad"'):
        assert way_out in said
    assert "give their --encoding" in rfpca("score", "a.csv", "--window", 5, "--header-line", 1).err
    options = ("--header-line", 1, "--encoding", "shift_jis", "--missing", -9999, "--missing", "Bad")
    assert "2 sensors (荷重, 圧力)" in rfpca("fit", "a.csv", "--window", 5, *options, "-o", "model").err
    rfpca("score", "a.csv", "-m", "model", *KEEP_ALL)
    values[28, 0] = values[68, 1] = np.nan
    assert np.array_equal(np.load("kept.npy").reshape(-1, 2), values, equal_nan=True)
    refused("score", "a.csv", "--encoding", "klingon", saying=["klingon"])
    refused("score", "a.csv", "--header-line", 900, saying=["a.csv", "line 900"])


def test_columns_of_one_name_can_go_by_position():
    values = np.random.default_rng(0).normal(20, 1, (50, 2)).round(2)
    refused("score", save("a.csv", [["V", "V"], *values]), "--window", 5, saying=["two columns V", "--header-line"])
    rfpca("score", "a.csv", "--window", 5, "--header-line", 0, *KEEP_ALL)
    assert np.array_equal(np.load("kept.npy").reshape(-1, 2), values)


def test_a_header_with_units_gives_the_place_of_a_peak():
    wavelengths = np.arange(900, 1300, 4)
    spectra = np.sin(wavelengths / 60) + np.random.default_rng(0).normal(0, 0.01, (60, 100))
    spectra[7, 84:87] += 0.5
    np.savetxt("a.csv", spectra, delimiter=",", header=",".join(f"{nm} nm" for nm in wavelengths), comments="")
    row = screen("a.csv", item_per_row=True)[7]
    assert 1200 <= row.start <= wavelengths[85] <= row.end <= 1280
