import base64
import io
import re
import shlex
import shutil
from datetime import datetime
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from PIL import Image

from tests.data import synthetic
from tests.support import SAMPLES, pictures, rfpca, write_folder, write_npy

HOSTILE = '<img src=x onerror=alert(1)> & "co".png'


def test_pictures_are_shown_worst_first_with_names_escaped(tmp_path, opened):
    folder = Path(shutil.copytree(SAMPLES / "parts", "parts"))
    (folder / "part034.png").rename(folder / HOSTILE)
    (folder / "empty.png").touch()
    page, done = opened(folder)
    assert page.locator("h1").inner_text() == f"{len(done.rows)} of 161 flagged"
    assert page.locator("article h3").all_inner_texts() == [row["source"] for row in done.rows[:-1]]
    assert f"parts/{HOSTILE}" in page.locator("article h3").all_inner_texts()
    assert page.locator("article img").count() == 4 * (len(done.rows) - 1)
    assert page.locator(".typical img").count() == 4
    assert "parts/empty.png" in page.locator("#unusable").inner_text()


def test_recordings_are_drawn_as_traces_with_the_sensor_named(opened):
    card = opened(SAMPLES / "sensors.npy")[0].locator("article", has_text="item 31")
    assert "Column 2 differs" in card.inner_text()
    assert card.locator(".blamed").inner_text().startswith("column 2")


@pytest.mark.slow
def test_a_hundred_thousand_items_say_what_is_left_out(tmp_path, opened):
    random = np.random.default_rng(0)
    items = synthetic.with_outliers(random, synthetic.draw(random, 95_000), 5000)
    page, done = opened(write_npy(tmp_path / "a.npy", random.permutation(items)))
    assert f"{len(done.rows) - 200:,} are left out" in page.inner_text("body")


@pytest.mark.slow
def test_large_noisy_colour_pictures_stay_within_the_size(tmp_path, opened):
    items = np.random.default_rng(0).integers(0, 256, (70, 200, 200, 3), np.uint8)
    rfpca("fit", write_npy("few.npy", items[:6]), "--size", "native", "--max-iter", 2, "-o", "model")
    page, _ = opened(*[write_npy("a.npy", items)] * 2, "-m", "model", "--threshold", 0)
    assert "are left out" in page.inner_text("body")


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (30, 30), (300, 3)])
@pytest.mark.parametrize("rule", [("--threshold", 1e6), ("--weight-below", 0.5), ()], ids=str)
def test_gaps_and_wild_values(tmp_path, opened, shape, rule):
    items = pictures(40, shape).astype(float)
    items[1, 0, 0], items[2], items[3, 0, 0], items[1, 1:, 1:2] = 1e300, np.nan, np.inf, np.nan
    page, done = opened(write_npy(tmp_path / "a.npy", items), *rule)
    assert page.locator("article .reason").count() == len(done.rows) - 2


def test_a_recording_from_a_table_is_drawn_with_its_stretch_and_its_name_as_text(opened):
    folder, name = Path(shutil.copytree(SAMPLES / "cycles", "cycles")), "<img src=x>{row}"
    for path in folder.iterdir():
        path.write_text(path.read_text().replace("pressure", name))
    page, _ = opened(folder)
    card = page.locator("article", has_text="cycle027")
    assert f"{name} departs from normal from 1.6 to 2.55" in card.inner_text()
    assert page.locator("img").count() == 0
    assert float(card.locator(".blamed .stretch").get_attribute("x")) == pytest.approx(31, abs=2)
    times = np.loadtxt(folder / "cycle027.csv", delimiter=",", skiprows=1, usecols=0)
    unit, *ticks = card.locator(".axis").inner_text().split("\n")
    assert (unit, list(map(float, ticks))) == ("time", times[[0, (len(times) - 1) // 2, -1]].tolist())
    assert not re.search("picture|lamp|camera|bright|pixel", page.inner_text("body"), re.IGNORECASE)
    assert "It has 70 rows" in page.locator("article", has_text="cycle038").inner_text()


def test_each_kind_is_shown_by_its_item_with_the_lowest_score(opened):
    write_folder(Path("all/plain"), pictures(40))
    write_folder(Path("all/turned"), 255 - pictures(30, seed=1)[:, ::-1])
    page, done = opened("all", "--kinds", "folders", "--explain", command="score")
    assert "70 items of 2 kinds" in page.inner_text("header")
    assert "set aside" not in page.inner_text("header")
    for at, kind in enumerate(("plain", "turned")):
        scores = {row["source"]: float(row["score"]) for row in done.rows if row["kind"] == kind}
        assert scores[page.locator("#kinds a").nth(at).inner_text()] == min(scores.values())
        assert page.locator(".typical figure", has_text=f"Kind {kind}: all/{kind}/").count() == 2
    assert page.locator("#kinds img").count() == 2


def test_a_picture_of_another_size_keeps_its_proportions_and_has_no_heat_map(opened):
    rfpca("fit", write_folder(Path("usual"), pictures(40, (48, 48))), "-o", "model")
    squat = np.asarray(Image.fromarray(pictures(1, (48, 48), seed=1)[0]).resize((48, 16)))
    page, done = opened(write_folder(Path("new"), [squat, pictures(1, (48, 48))[0]]), "-m", "model")
    assert done.rows[0]["reason"] == "size"
    boxes = [image.bounding_box() for image in page.locator("article").first.locator("img").all()]
    assert [box["width"] / box["height"] for box in boxes] == pytest.approx([3, 1], abs=0.05)


def test_a_frame_of_a_run_is_shown_beside_its_unflagged_neighbours(opened):
    frames = np.linspace(60, 180, 60)[:, None, None] + np.random.default_rng(0).normal(0, 2, (60, 32, 32))
    frames[20:22, 8:14, 8:14] = 255
    page, _ = opened(write_npy("run.npy", frames.astype(np.uint8)), "--order", "on")
    card = page.locator("article", has_text="item 20")
    assert card.locator("figcaption").all_inner_texts()[-2:] == ["1 frame before", "2 frames after"]
    for image, frame in zip(card.get_by_alt_text("The nearest unflagged frame").all(), frames[[19, 22]], strict=True):
        shown = Image.open(io.BytesIO(base64.b64decode(image.get_attribute("src").split(",")[1])))
        assert np.corrcoef(np.ravel(shown), frame.ravel())[0, 1] > 0.9


def test_the_trend_leads_to_the_flagged_files_of_a_night(opened, grey_model):
    for night in range(3):
        items = pictures(25, seed=night + 1)
        items[: 22 if night == 1 else 0, 5:9, 5:9] = 255
        write_folder(Path(f"in/night{night}"), items)
        flagged = rfpca("detect", "in", "-m", grey_model, "--history", "the nights.db").rows
        if night == 1:
            worst = [row["source"] for row in flagged]
    page, _ = opened("the nights.db", command="history")
    assert not page.is_visible("#flagged2")
    page.locator(".chart").first.click()  # its middle is the second of three runs
    assert page.locator(".night:visible li a").all_inner_texts() == worst[:20]
    printed = rfpca(*shlex.split(page.inner_text("#flagged2 pre"))[1:]).rows
    assert sorted(row["source"] for row in printed) == sorted(worst)
    page.locator("#flagged2 li a").first.click()
    page.wait_for_url(Path(worst[0]).resolve().as_uri())


def test_it_tells_when_and_from_what_and_links_each_picture(browser, grey_model):
    folder = write_folder(Path("javascript:a #1?%"), pictures(2) // 3)
    Path("out").mkdir()
    rfpca("detect", folder, "-m", grey_model, "--report", "out/page.html")
    (page := browser.new_page()).goto(Path("out/page.html").resolve().as_uri())
    made = datetime.fromisoformat(page.locator("time").get_attribute("datetime"))
    assert abs(made.timestamp() - Path("out/page.html").stat().st_mtime) < 60
    assert all(str(path.absolute()) in page.inner_text("dl") for path in (folder, grey_model))
    name = page.locator("article h3").first.inner_text()
    page.locator("article img").first.click()
    assert unquote(page.url) == f"file://{Path(name).resolve()}"
