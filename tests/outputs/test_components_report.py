import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.data import synthetic
from tests.support import SAMPLES, pictures, rfpca, write_folder, write_npy

HOSTILE = "<img src=x onerror=alert(1)>"


def test_pictures_get_basis_images_reconstructions_and_named_points(opened):
    items = pictures(60, colour=True)
    items[7] = np.random.default_rng(0).integers(0, 256, items[7].shape)
    folder = write_folder(Path("frames"), items)
    (folder / "frame7.png").rename(folder / f"{HOSTILE}.png")
    page, done = opened(folder, "--rank", "4x5", command="project")
    assert page.locator("h1").inner_text() == "4x5 components"
    assert done.err.split("keeping ")[1].split(";")[0] in page.inner_text("header")
    assert "The first 5 of 60 are kept" in page.locator(".scree").nth(1).inner_text()
    assert (page.locator("#basis img").count(), page.locator("article img").count()) == (13, 8)
    assert HOSTILE in page.locator("article h3").last.inner_text()
    assert page.locator("circle").count() == 60
    page.locator("circle.low").hover()
    assert page.locator("circle:hover title").text_content().startswith(f"frames/{HOSTILE}.png (weight 0.00")


def test_each_rank_says_what_it_would_keep_with_the_items_weighted(opened, grey_model):
    items = pictures(40, seed=1)
    items[3] //= 3
    page, _ = opened(write_npy("a.npy", items), "-m", grey_model, "--rank", "1x1", command="project")
    rfpca("project", "a.npy", "-m", grey_model, "--rank", "24x20", "--no-whiten", "-o", "z.h5")
    with h5py.File("z.h5") as file:
        squares, weights = file["projection"][()] ** 2, file["weight"][()]
    assert 0.01 < weights[3] < 0.5
    weighted = np.tensordot(weights, squares, 1)
    assert f"They keep {weighted[0, 0] / weighted.sum():.1%}" in page.inner_text("header")
    said = page.locator(".ranks dd").all_inner_texts()
    assert len(said) == 5
    for text in said:
        rows, cols = map(int, text.split()[0].split("x"))
        assert text == f"{rows}x{cols} keeps {weighted[:rows, :cols].sum() / weighted.sum():.1%}"


def test_the_components_of_recordings_are_named_by_sensor(opened):
    folder = Path(shutil.copytree(SAMPLES / "cycles", "cycles"))
    for path in folder.iterdir():
        path.write_text(path.read_text().replace("pressure", HOSTILE))
    page, _ = opened(folder, "-o", "z.csv", command="project")
    assert HOSTILE in page.locator(".named .x").all_inner_texts()
    assert (page.locator("img").count(), page.locator("article").count()) == (0, 4)


def test_many_items_are_sampled_but_the_lowest_weights_are_all_drawn(opened):
    random = np.random.default_rng(0)
    items = random.permutation(synthetic.with_outliers(random, synthetic.draw(random, 6000), 30))
    page, _ = opened(write_npy("a.npy", items), command="project")
    assert 2000 < page.locator("circle").count() < 2200
    assert sum("(weight 0.000" in text for text in page.locator(".low title").all_text_contents()) == 30


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 30)])
def test_gaps_and_wild_values(opened, shape):
    items = pictures(40, shape).astype(float)
    items[1, 0, 0], items[2], items[3, 0, 0], items[1, 1:, 1:2] = 1e300, np.nan, np.inf, np.nan
    page, _ = opened(write_npy("a.npy", items), "--rank", "1x1", command="project")
    assert page.locator("circle").count() == 38
    assert "nan" not in Path("page.html").read_text().split("</style>")[1].split("data:")[0]
