import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from rfpca_cli import RFPCA, RfpcaError, accept, screen
from tests.data.surfaces import brushed, labelled, plant_dot, woven
from tests.support import SAMPLES, pictures, refused, rfpca, write_folder, write_npy

SHAPE = (300, 400)
DOTS = [(1, 2), (61, 60), (150, 333), (295, 395)]  # in corners, and where tiles meet


def surface(count, seed, make=brushed):
    random = np.random.default_rng(seed)
    return np.array([make(random, SHAPE) for _ in range(count)])


def dotted(seed, make=brushed):
    items = surface(len(DOTS), seed, make)
    for item, dot in zip(items, DOTS, strict=True):
        plant_dot(item, *dot)
    return items


def assert_placed(rows):
    assert [row.outlier for row in rows] == [True] * len(DOTS)
    assert np.abs(np.subtract([row.place for row in rows], DOTS)).max() <= 8


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """At this size, the picture as a whole does not show the dots."""
    path = tmp_path_factory.mktemp("tiles") / "model"
    RFPCA(clean=True, tile=64, size=(30, 40)).fit(surface(40, 0)).save(path)
    return path


def test_dots_are_placed_in_the_pictures_own_pixels(model):
    folder = write_folder(Path("new"), dotted(1))
    assert_placed(screen(folder, model))
    lines = rfpca("score", folder, "-m", model, "--format", "jsonl", "--maps", "maps.h5").out.splitlines()
    rfpca("detect", folder, "-m", model, "--maps", "maps")
    with h5py.File("maps.h5") as file:
        maps = file["map"][()]
    for row, heat, (top, left) in zip(map(json.loads, lines), maps, DOTS, strict=True):
        box = row["box"]
        assert box["top"] <= top + 2 < box["bottom"] <= box["top"] + 24
        assert box["left"] <= left + 2 < box["right"] <= box["left"] + 24
        assert heat[row["place"]["row"], row["place"]["col"]] == pytest.approx(row["score"], abs=1e-3) == heat.max()
    assert {Image.open(path).size for path in Path("maps").iterdir()} == {maps.shape[:0:-1]} == {SHAPE[::-1]}


def test_the_rate_is_for_a_picture_and_the_whole_is_still_checked(model):
    good = surface(100, 2)
    scores = -RFPCA.load(model).score_samples(good)
    assert np.sum(scores > 2) <= 4
    assert np.median(scores) == pytest.approx(0.3, abs=0.15)
    assert [row.reason for row in screen(np.array([good[0] // 2, 0 * good[0] + 150]), model)] == [
        "lighting",
        "too-smooth",
    ]


def test_an_accepted_picture_passes_but_not_with_a_further_dot(model):
    items = dotted(3)
    wider = accept(items[:3], model)
    plant_dot(items[0], 200, 200)
    assert [(row.outlier, row.place and row.place[0] // 20) for row in screen(items, wider)] == [
        (True, 10),
        (False, None),
        (False, None),
        (True, 14),
    ]


def test_without_a_model_in_colour_and_with_kinds():
    items = np.concatenate([surface(30, 4), dotted(5), surface(30, 6, woven), dotted(7, woven)])
    items = items * np.where(np.arange(68)[:, None, None] < 34, 1, np.linspace(0.5, 1.2, SHAPE[1]))
    items = (items[..., None] * [1.1, 0.9, 0.7]).astype(np.uint8)
    items[0, 100:106, 100:106] = items[0, 100:106, 100:106, ::-1]  # another hue, and as bright
    rows = screen(items, estimator := RFPCA(tile=64, size=(32, 40)))
    assert list(estimator.kinds_.values()) == [34, 34]
    assert_placed(rows[30:34])
    assert_placed(rows[64:])
    assert rows[0].place == pytest.approx((103, 103), abs=8)
    assert sum(row.outlier for row in rows) <= 9 + 3


def test_a_mask_and_missing_pixels_hide_only_themselves():
    random, mask = np.random.default_rng(0), np.zeros(SHAPE, bool)
    mask[66:200, :130] = mask[::37, ::41] = True  # it ends one pixel from a dot
    items = np.concatenate([surface(34, 8), dotted(9)]).astype(np.float32)
    items[:, mask] = random.uniform(0, 255, (len(items), mask.sum()))
    items[30, 20:24, 300:330] = items[36, 140:145, 320:340] = np.nan
    RFPCA(clean=True, tile=64, size=(30, 40), mask=write_npy("mask.npy", mask[:, :] * 1)).fit(items[:30]).save("model")
    rows = screen(items[30:], "model")
    assert not any(row.outlier for row in rows[:4])
    assert_placed(rows[4:])


def test_an_edge_and_a_label_hide_no_dot_elsewhere():
    random = np.random.default_rng(0)
    items = np.array([labelled(random, (400, 600)) for _ in range(44)])
    for at, item in enumerate(items[-4:]):
        plant_dot(item, 150 + 60 * at, 200 + 100 * at, darkening=0.3)
    rows = screen(items[30:], RFPCA(clean=True, tile=40, size=(40, 60)).fit(items[:30]))
    assert sum(row.outlier for row in rows[:-4]) <= 1
    assert min(row.score for row in rows[-4:]) > 3


def large(make, count, seed=0):
    random = np.random.default_rng(seed)
    return np.array([make(random, (384, 400)) for _ in range(count)])


@pytest.mark.slow
def test_a_large_even_surface_gets_tiles_by_default():
    reference, later = write_npy("a.npy", large(woven, 30)), large(woven, 1, seed=1)
    plant_dot(later[0], 200, 300)
    assert "in tiles of 128 (--tile" in rfpca("fit", reference, "--clean", "--size", "24x25", "-o", "model").err
    assert screen(later, "model")[0].place == pytest.approx((202, 302), abs=8)
    assert RFPCA.load("model").tile == 128
    refused("score", reference, "-m", "model", "--tile", "off", saying=["--tile contradicts"])
    assert "tiles" not in rfpca("fit", reference, "--like", "model", "--tile", "off", "-o", "plain").err
    assert "tiles" not in rfpca("fit", reference, "--like", "plain", "-o", "again").err
    assert RFPCA.load("again").tile == "off"
    assert "tiles" in rfpca("fit", reference, "--like", "plain", "--tile", "auto", "-o", "again").err


def test_the_default_does_without_tiles_where_they_cannot_be_fitted(monkeypatch):
    monkeypatch.setattr("rfpca_cli.prepare.tiles.LEAST_SHOWN", 2)  # so a tile with any missing pixel is passed over
    items = large(brushed, 10).astype(np.float32)
    items[:, ::50, ::50] = np.nan
    RFPCA(size=(24, 25)).fit(items).save("model")
    assert json.loads(rfpca("info", "model", "--json").out)["tile"] is None
    with pytest.raises(RfpcaError, match="blank or masked"):
        RFPCA(size=(24, 25), tile=128).fit(items)


def test_what_cannot_be_tiled_is_refused(model, grey_model):
    folder = write_folder(Path("f"), pictures(8))
    refused("fit", folder, "--tile", 22, "-o", "m", saying=["22x22", "24x20"])
    refused("fit", folder, "--tile", 4, "-o", "m", saying=["--tile cannot be 4"])
    for recordings in ("cycles", "sensors.npy"):
        refused("detect", SAMPLES / recordings, "--tile", 16, saying=["--tile is for pictures", recordings])
    refused("score", folder, "-m", grey_model, "--tile", 16, saying=["--tile contradicts"])
    refused("fit", folder, "--size", "750x1000", "-o", "m", saying=["--memory", "--tile"])
    assert "--tile 64" in rfpca("info", model).out
