"""--window on one long signal in an array file. The oracle is the signal, cut by NumPy."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rfpca_cli import RFPCA, screen
from tests.support import ROOT, refused, rfpca

WINDOW = 12
REAL = ROOT.parent / "shared" / "recordings" / "files"


def signal(seed, windows=8):
    return np.random.default_rng(seed).normal([0, 5], [1, 2], (windows * WINDOW, 2))


def hdf5(path, arrays, **attributes):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values).attrs.update(attributes)


def numbered(path, values, number):
    savemat(path, {f"X{number}_DE": values[:, :1], f"X{number}_FE": values[:, 1:], f"X{number}RPM": 1797})


SAVED = {
    "columns.npy": np.save,
    "rows.npy": lambda path, values: np.save(path, values.T),
    "matrix.h5": lambda path, values: hdf5(path, {"run/data": values}),
    "vectors.npz": lambda path, values: np.savez_compressed(path, X_FE=values[:, 1], X_DE=values[:, 0]),
    "vectors.h5": lambda path, values: hdf5(path, {"X_DE": values[:, 0], "X_FE": values[:, 1], "gain": [1, 2]}),
    "numbered.mat": lambda path, values: numbered(path, values, 173),
    "struct.mat": lambda path, values: savemat(path, {"bearing": {"gs": values, "load": 270}}),
}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("signals")
    for number in (97, 105):
        numbered(folder / f"{number}.mat", signal(number, 20), number)
    said = rfpca("fit", folder, "--window", WINDOW, "--rate", 500, "-o", "model", cwd=folder).err
    assert "2 sensors (X_DE, X_FE); windows of 12 rows, every 12; 500 Hz" in said
    return folder / "model"


@pytest.mark.parametrize("path", SAVED)
def test_windows_are_the_rows_that_they_cover(model, reads_as, path):
    SAVED[path](path, values := signal(1))
    reads_as(path, model, values.reshape(-1, WINDOW, 2))


def test_a_window_is_suggested():
    numbered("a.mat", signal(0, 1000), 97)
    np.save("a.npy", signal(0))
    for path in ("a.mat", "a.npy"):
        refused("score", path, saying=[path, "--window"])


def test_overlapping_windows_are_timed_by_the_rate(model):
    values = signal(2)
    values[50, 1] = 90
    np.save("a.npy", values)
    rows = screen("a.npy", model, step=WINDOW // 2)
    assert len(rows) == 15
    assert [(row.index, row.sensor, row.start) for row in rows if row.score > 5] == [(7, "X_FE", 0.1), (8, "X_FE", 0.1)]


def test_the_rate_is_that_of_the_files_that_are_used():
    for name, sensor, rate in (("a", "x", 200), ("b", "x", 200), ("c", "x", 400), ("d", "y", 900)):
        hdf5(f"{name}.h5", {sensor: signal(ord(name))[:, 0]}, sample_rate=rate)
    done = rfpca("score", ".", "--window", WINDOW, "--max-iter", 1)
    assert "every 12; 200 Hz" in done.err
    assert "c.h5: its sampling rate is 400 Hz, not 200 Hz" in done.err
    hdf5("b.h5", {"x": signal(0)[:, 0]})
    assert "Hz" not in rfpca("score", "b.h5", "d.h5", "--window", WINDOW, "--max-iter", 1).err


@pytest.mark.parametrize(
    ("name", "window", "sensors", "count"),
    [
        ("bearing_cwru.mat", 4096, ("X173_DE_time", "X173_FE_time"), 15),
        ("bearing_mfpt.mat", 8192, ("bearing.gs",), 17),
    ],
)
def test_real_bearings(name, window, sensors, count):
    if not (REAL / name).exists():
        pytest.skip("the public recordings are not beside the project")
    assert len(screen(REAL / name, fitted := RFPCA(max_iter=1), window=window)) == count
    assert tuple(fitted.sensors_) == sensors


def test_a_sensor_is_found_by_the_users_spelling_and_beside_a_further_one():
    numbered("a.mat", signal(0, 20), "097")
    for spelling in ("X097_FE", "X_FE"):
        screen("a.mat", fitted := RFPCA(), window=WINDOW, columns=[spelling])
        assert fitted.sensors_ == ("X097_FE",)
    hdf5("a.h5", {"acc1": signal(0, 20)[:, 0]})
    hdf5("b.h5", {"acc0": signal(1)[:, 1], "acc1": signal(1)[:, 0]})
    screen("a.h5", fitted := RFPCA(), window=WINDOW)
    assert [row.weight for row in screen("b.h5", fitted)] == list(
        fitted.expected_weights(signal(1)[:, :1].reshape(-1, WINDOW, 1))
    )


def test_structs_that_are_named_after_their_files():
    for seed, name in enumerate(["N15_K001_1", "N09_KA01_2"]):
        savemat(f"{name}.mat", {name: {"current": signal(seed)[:, 0], "force": signal(seed)[:, 1]}})
    rows = screen(".", fitted := RFPCA(), window=WINDOW)
    assert [row.score is not None for row in rows] == [True] * 16
    assert fitted.sensors_ == ("current", "force")


def test_a_second_run_another_spacing_and_a_compound_dataset_are_named(model):
    runs = {f"X09{at}_{end}": signal(at, at)[:, :1] for at in (8, 9) for end in ("DE", "FE")}
    savemat("a.mat", runs)
    hdf5("b.h5", {"X_DE": signal(1)[:, 0], "X_FE": signal(1)[:, 1]}, wf_increment=0.001)
    said = rfpca("score", "a.mat", "b.h5", "-m", model).err
    assert "and not X098_DE, X098_FE" in said
    assert "b.h5: its sampling rate is 1000 Hz, not 500 Hz" in said
    hdf5("c.h5", {"log": np.rec.fromarrays(signal(1).T, names="time,acc")})
    refused("score", "c.h5", "--window", WINDOW, saying=["/log is a compound dataset", "time, acc"])
