import json
from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RFPCA, accept, screen
from tests.support import rfpca, write_folder, write_npy

SHAPE = (260, 300)
HITS = [(0, 0), (99, 150), (131, 137), (259, 211)]  # in a corner, beside the gap, in the beam and at an edge
GAP = slice(100, 110)
SMALL = {"clean": True, "size": (32, 32)}  # so that the frames as a whole do not show a hit


def rates(brightness):
    """Rings around a beam, on a detector whose pixels differ in gain. A few of them are hot."""
    random = np.random.default_rng(0)
    radius = np.hypot(*np.ogrid[-130:130, -140:160]) + 1
    rate = 2000 / (1 + (radius / 15) ** 2) ** 1.5 + 0.3 + 5 * np.exp(-(((radius - 90) / 5) ** 2))
    rate *= brightness * random.normal(1, 0.03, SHAPE)
    rate.flat[random.integers(rate.size, size=60)] += 3000
    return rate


def frames(count, seed, brightness=1):
    random = np.random.default_rng(seed)
    items = random.poisson(rates(brightness) * random.normal(1, 0.02, (count, 1, 1))).astype(np.int32)
    items[:, GAP] = -1
    return items


def hit(items, brightness=1):
    """Add 30 deviations, or 30 photons where there is less than one, to a pixel of each item."""
    for item, place in zip(items, HITS, strict=True):
        item[place] += int(30 * np.sqrt(rates(brightness)[place] + 1))
    return items


def assert_placed(rows):
    assert [(row.outlier, row.reason, row.place) for row in rows] == [(True, "spot", place) for place in HITS]


@pytest.fixture(scope="module")
def model():
    return RFPCA(**SMALL).fit(frames(60, 0))


@pytest.mark.parametrize("brightness", [0.01, 1000])
def test_a_hit_is_placed_in_starved_and_in_bright_frames(brightness):
    model = RFPCA(**SMALL).fit(frames(60, 0, brightness))
    assert_placed(screen(hit(frames(4, 1, brightness), brightness), model))
    assert np.sum(model.predict(frames(100, 2, brightness)) < 0) <= 4


def test_gaps_may_hold_the_highest_integer():
    items = np.concatenate([frames(40, 0), frames(1, 1)]).astype(np.uint32)
    items[40, 30, 200] += 40
    (row,) = screen(items[40:], RFPCA(**SMALL).fit(items[:40]))
    assert row.place == (30, 200)


def test_frames_are_neither_aligned_nor_tiled_and_may_still_be_brighter(model):
    model.save("model")
    facts = json.loads(rfpca("info", "model", "--json").out)
    assert (facts["steadying"], facts["tile"]) == (["light"], None)
    assert_placed(screen(hit(frames(4, 1)), "model"))
    assert [row.reason for row in screen(frames(1, 3, brightness=2), model)] != ["spot"]


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_in_a_folder_with_a_mask(suffix):
    mask = np.zeros(SHAPE, bool)
    mask[GAP] = mask[131, 139] = True
    items = np.concatenate([frames(40, 0), hit(frames(4, 1))]).astype(np.uint16)
    items[:, mask] = np.random.default_rng(0).integers(60000, size=(len(items), mask.sum()))
    reference, later = write_folder(Path("a"), items[:40], suffix), write_folder(Path("b"), items[40:], suffix)
    rfpca("fit", reference, "--clean", "--size", "32x32", "--mask", write_npy("mask.npy", mask), "-o", "model")
    assert_placed(screen(later, "model"))


def test_an_accepted_hot_pixel_passes_but_hides_no_hit_elsewhere(model):
    items = frames(12, 4)
    items[:, 30, 40] += np.random.default_rng(0).poisson(500, len(items)).astype(np.int32)
    assert all(row.outlier for row in screen(items[:8], model))
    wider = accept(items[:4], model)
    assert not any(row.outlier for row in screen(items[:8], wider))
    assert_placed(screen(hit(items[8:]), wider))


def test_frames_that_each_show_something_else():
    random = np.random.default_rng(0)
    down, across = np.ogrid[: SHAPE[0], : SHAPE[1]]
    waves = [
        np.sin(down / 30 + first) * np.sin(across / 40 + second) for first, second in random.uniform(0, 7, (54, 2))
    ]
    items = random.poisson(1000 + 500 * np.array(waves))
    for item, place in zip(items[50:], HITS, strict=True):
        item[place] += 1000
    assert_placed(screen(items[50:], RFPCA(kinds="off", **SMALL).fit(items[:50])))
