import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial.distance import pdist

from rfpca_cli import RFPCA
from tests.data import synthetic
from tests.data.neighbours import auslan_split, faces_split, neighbour_error
from tests.support import SAMPLES, pictures, public, refused, relative_error, rfpca, write_folder, write_npy


def leading(covariance, count):
    return np.linalg.eigh(covariance)[1][:, ::-1][:, :count]


def test_a_share_as_rank_and_the_components_in_hdf5(grey_model):
    model, items = RFPCA.load(grey_model), pictures(30)
    done = rfpca("project", write_npy("a.npy", items), "-m", grey_model, "--rank", 0.8, "--no-whiten", "-o", "z.h5")
    with h5py.File("z.h5") as file:
        found = {name: file[name][()] for name in file}
    for side, covariance in (("row", model.rowcov_), ("col", model.colcov_)):
        variances, vectors = found[f"{side}_variances"], found[f"{side}_components"]
        assert variances == pytest.approx(np.linalg.eigvalsh(covariance)[::-1])
        count = vectors.shape[1]
        assert variances[: count - 1].sum() < 0.8 * variances.sum() <= variances[:count].sum()
        assert covariance @ vectors == pytest.approx(vectors * variances[:count])
    residuals = items - model.mean_
    assert found["projection"] == pytest.approx(found["row_components"].T @ residuals @ found["col_components"])
    assert found["weight"] == pytest.approx(model.expected_weights(items), rel=1e-5)
    kept, total = (found["weight"] @ np.sum(each**2, axis=(1, 2)) for each in (found["projection"], residuals))
    assert f"keeping {kept / total:.1%} of the variance;" in done.err


def test_without_whitening_the_full_rank_keeps_every_distance():
    items = pictures(30, (6, 5))
    rfpca("project", write_npy("a.npy", items), "--rank", "6x5", "--no-whiten", "-o", "z.npy")
    assert pdist(np.load("z.npy").reshape(30, -1)) == pytest.approx(pdist(items.reshape(30, -1)))


def test_gross_outliers_do_not_decide_the_share_that_is_kept():
    random = np.random.default_rng(0)
    items = synthetic.draw(random, 500)
    said = [
        rfpca("project", write_npy("a.npy", each), "--rank", "1x3", "-o", "z.npy").err
        for each in (items, synthetic.with_outliers(random, items, 10))
    ]
    clean, spoilt = (float(re.search(r"keeping ([\d.]+)%", each)[1]) for each in said)
    assert spoilt == pytest.approx(clean, abs=0.5)
    assert "not counting 10 gross outliers" in said[1]


def test_reconstruction_removes_noise_and_fills_missing_cells():
    random = np.random.default_rng(0)
    truth = 50 + random.normal(size=(20, 2)) @ random.normal(size=(200, 2, 3)) @ random.normal(size=(3, 12))
    noisy = truth + random.normal(0, 0.5, truth.shape)
    noisy[:100][holes := random.random((100, 20, 12)) < 0.1] = np.nan
    noisy[-1] = np.nan
    model = RFPCA().fit(noisy)
    model.save("model")
    for name in ("r.npy", "r.h5"):
        rfpca("project", write_npy("a.npy", noisy), "-m", "model", "--rank", "2x3", "--reconstruct", "-o", name)
    rebuilt, (left, right) = np.load("r.npy"), (leading(model.rowcov_, 2), leading(model.colcov_, 3))
    with h5py.File("r.h5") as file:
        assert np.array_equal(file["reconstruction"], rebuilt, equal_nan=True)
    assert rebuilt[100:-1] == pytest.approx(
        model.mean_ + left @ left.T @ (noisy[100:-1] - model.mean_) @ right @ right.T
    )
    assert np.std((rebuilt - truth)[:100][holes]) < 0.25  # half the noise
    assert np.isnan(rebuilt[-1]).all()
    assert len(rfpca("score", "r.npy", "r.h5", "-m", "model").rows) == 400


@pytest.mark.parametrize("kind", ["colour", "16 bits", "floats"])
def test_a_folder_of_reconstructions_keeps_the_unit(kind):
    items = pictures(12, (18, 16), colour=kind == "colour")
    items = {"colour": items, "16 bits": items.astype(np.uint16) * 200, "floats": items.astype(np.float32) / 7}[kind]
    folder = write_folder(Path("in"), items, ".tif" if kind == "floats" else ".png")
    (folder / "cut.png").touch()
    rfpca("project", folder, "--rank", f"18x{48 if kind == 'colour' else 16}", "--reconstruct", "-o", "out/rebuilt")
    assert len(os.listdir("out/rebuilt")) == 12
    (path,) = Path("out/rebuilt").glob("in_frame3.*")
    found = tifffile.imread(path) if kind == "floats" else np.asarray(Image.open(path))
    assert relative_error(found.astype(float), items[3]) < 1e-6
    refused("project", folder, "--reconstruct", "-o", folder, saying=["holds inputs"])


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        *(([f"--rank={share}", "-o", "z.npy"], "between 0 and 1") for share in ("0", "1", "1.5", "-0.2", "nan", "3")),
        (["--rank", "2x99", "-o", "z.npy"], "at most"),
        (["--reconstruct", "--no-whiten", "-o", "z.npy"], "--no-whiten"),
        (["--reconstruct", "-o", "z.csv"], "folder"),
        (["--reconstruct", "-o", "pictures"], "recordings"),
        (["--reconstruct", "--report", "a.html"], "--output"),
        (["-o", "z.npy", "--report", "z.npy"], "two outputs"),
        (["--reconstruct"], "--output"),
    ],
    ids=str,
)
def test_what_cannot_be_done_is_refused(options, saying):
    refused("project", SAMPLES / "cycles", *options, saying=[saying])
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("split", "options", "most"), [(faces_split, ["--no-whiten"], 0.10), (auslan_split, ["--rank", 0.99], 0.16)]
)
def test_nearest_neighbours_on_public_data(tmp_path, split, options, most):
    assert neighbour_error(tmp_path, public(split), options)[0] <= most
