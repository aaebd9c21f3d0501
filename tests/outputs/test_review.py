"""Marking a report's cards in a browser, and giving the saved file to the commands that the page shows."""

import json
import os
import re
import shlex
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rfpca_cli import RFPCA
from tests.support import SAMPLES, pictures, refused, rfpca, write_folder, write_npy

HOSTILE = os.fsdecode(b"</script><img src=x onerror=alert(1)> \"=\n\xff'.png".replace(b"/", b""))


def spotted(count, seed):
    items = pictures(count, seed=seed)
    for at, item in enumerate(items):
        item[3 + 3 * (at % 6) :, 4 + 2 * (at % 5) :][:3, :3] = 255
    return items


def saved(page):
    """Saves the marks into the folder Downloads, and returns them by file name and index."""
    with page.expect_download() as download:
        page.click("#save")
    path = Path("Downloads", download.value.suggested_filename)
    assert (page.inner_text("#saved"), path.exists()) == (path.name, False)
    download.value.save_as(path)
    return {(Path(each["source"]).name, each["index"]): each["mark"] for each in json.loads(path.read_text())["marks"]}


def run_as_shown(page):
    """Runs the page's command where the page says, and returns the new model and what was printed."""
    words = shlex.split(page.inner_text("#next pre"))
    assert not os.path.exists(words[-1])
    return words[-1], rfpca(*words[1:], cwd=Path("Downloads").absolute()).err


def press(page, keys):
    for key in keys:
        page.keyboard.press(key)


def reload(page):
    page.wait_for_timeout(500)  # the browser writes its local storage in the background
    page.reload()


def marks_shown(page):
    return page.eval_on_selector_all(".cards article", "cards => cards.map(card => card.dataset.mark)")


def flagged_by(model, *inputs):
    return {(Path(row["source"]).name, int(row["index"])) for row in rfpca("detect", *inputs, "-m", model).rows}


@pytest.mark.slow
def test_the_command_learns_from_the_corrected_marks_and_leaves_the_old_model_whole(opened):
    rfpca("fit", write_npy("the reference.npy", pictures(150)), "--clean", "-o", "line.rfpca")
    old = Path("line.rfpca").read_bytes()
    batch = write_npy("tonight.npy", spotted(4, 1))
    page, _ = opened(batch, "-m", "line.rfpca")
    page.select_option("#order", "input")
    press(page, "jffx")
    assert saved(page) == {("tonight.npy", 0): "fine", ("tonight.npy", 1): "fine", ("tonight.npy", 2): "faulty"}
    page.locator(".cards article").nth(1).get_by_role("button", name="faulty").click()
    assert not page.is_visible("#next")
    assert list(saved(page).values()) == ["fine", "faulty", "faulty"]
    new, _ = run_as_shown(page)
    assert flagged_by(new, batch) == {("tonight.npy", at) for at in (1, 2, 3)}
    facts = json.loads(rfpca("info", new, "--json").out)
    assert (facts["items"], facts["examples"], facts["clean"]) == (151, 2, True)
    assert Path("line.rfpca").read_bytes() == old

    # The next review builds on this one.
    page, _ = opened(write_npy("tomorrow.npy", spotted(1, 2)), "-m", new)
    press(page, "jx")
    saved(page)
    newer, said = run_as_shown(page)
    facts = json.loads(rfpca("info", newer, "--json").out)
    assert (facts["items"], facts["examples"], "give them again" in said) == (151, 3, False)
    assert re.fullmatch(r"line-\d{8}-\d{6}-\d{3}", Path(newer).stem)  # the new stamp replaces the old one


@pytest.mark.parametrize(("key", "items", "examples"), [("f", 160, 0), ("x", 159, 1)])
def test_without_a_model_one_kind_of_mark_is_enough(opened, key, items, examples):
    mask = write_npy("mask.npy", np.arange(480).reshape(60, 8) < 3)
    page, done = opened(SAMPLES / "sensors.npy", "--seed", 2, "--mask", mask)
    press(page, "j" + key)
    saved(page)
    new, _ = run_as_shown(page)
    facts = json.loads(rfpca("info", new, "--json").out)
    assert [facts[name] for name in ("items", "examples", "seed", "masked_cells")] == [items, examples, 2, 3]
    assert (("sensors.npy", int(done.rows[0]["index"])) in flagged_by(new, SAMPLES / "sensors.npy")) == (key == "x")


def test_marked_items_of_a_folder_and_a_stack_are_evaluated_and_accepted(opened, grey_model):
    RFPCA.load(grey_model).save("model")
    folder = write_folder(Path("frames"), spotted(2, 1))
    (folder / "frame0.png").rename(folder / HOSTILE)
    stack = write_npy("stack.npy", np.moveaxis(spotted(4, 2), 0, 2))
    inputs = folder, stack, "--axis", 2, "-m", "model"
    page, done = opened(*inputs)
    assert len(done.rows) == 6
    page.select_option("#order", "input")
    cards = page.locator(".cards article")
    cards.nth(0).get_by_role("button", name="fine").click()
    cards.nth(5).get_by_role("button", name="fine").click()
    cards.nth(2).focus()
    press(page, "fxfu")
    reload(page)
    assert page.inner_text("#tally") == "3 fine, 1 faulty, 2 not marked"
    fine = {(HOSTILE, 0), ("stack.npy", 0), ("stack.npy", 3)}
    assert saved(page) == dict.fromkeys(fine, "fine") | {("stack.npy", 1): "faulty"}

    shutil.copy(*Path("Downloads").iterdir(), "marks.json")
    done = rfpca("evaluate", "--normal", "marks.json", "--faulty", "marks.json", "-m", "model", "--json")
    assert [json.loads(done.out)[name] for name in ("normal", "faulty")] == [3, 1]
    accept = "accept", "marks.json", "-m", "model", "-o", "model"
    assert "accepted 3 of 3" in rfpca(*accept).err
    assert {
        (Path(row["source"]).name, int(row["index"])) for row in rfpca("score", *inputs).rows if row["outlier"] == "0"
    } == fine
    refused(*accept, "--axis", 0, saying=["marks.json", "--axis"])
    write_npy("stack.npy", np.moveaxis(spotted(4, 2)[:3], 0, 2))
    refused(*accept, saying=["marks.json", "item 3 of", "stack.npy"])


def test_marks_stay_with_unchanged_items_in_a_new_report_and_in_a_loaded_file(opened, grey_model):
    items = spotted(4, 1)
    page, _ = opened(write_npy("a.npy", items), "-m", grey_model)
    page.select_option("#order", "input")
    press(page, "jfxxf")
    saved(page)
    items[1] = spotted(1, 2)[0]
    elsewhere, _ = opened(write_npy("a.npy", items[:3]), "-m", grey_model)
    reload(page)
    assert marks_shown(page) == ["fine", "none", "faulty"]

    elsewhere.select_option("#order", "input")
    assert marks_shown(elsewhere) == ["none"] * 3
    elsewhere.set_input_files("#file", "a.npy")
    elsewhere.get_by_text("Cannot load a.npy").wait_for()
    elsewhere.set_input_files("#file", next(Path("Downloads").iterdir()))
    elsewhere.get_by_text("Loaded 3 of 4 marks. The other items have changed").wait_for()
    assert marks_shown(elsewhere) == ["fine", "none", "faulty"]
    shutil.rmtree("Downloads")
    assert saved(elsewhere) == {("a.npy", 0): "fine", ("a.npy", 2): "faulty", ("a.npy", 3): "fine"}


def test_undo_the_search_the_tally_and_back(opened, grey_model):
    page, _ = opened(write_folder(Path("f"), spotted(6, 1)), "-m", grey_model)
    page.focus("#order")
    page.select_option("#order", "input")
    press(page, "jjxkkfu")
    assert marks_shown(page)[:3] == ["none", "faulty", "none"]
    assert page.locator("#save").bounding_box()["y"] < page.viewport_size["height"]
    page.focus("[data-filter=mark]")
    press(page, "x")  # to the card that was undone, and not to the menu
    page.select_option("[data-filter=mark]", "faulty")
    assert page.inner_text("#tally") == "2 of 6 match: 0 fine, 2 faulty, 0 not marked"
    page.locator("#search").press_sequentially("Frame1")
    assert page.inner_text("#tally") == "1 of 6 match: 0 fine, 1 faulty, 0 not marked. Saving includes 1 more"
    page.locator(".cards article:visible img").first.click()
    page.wait_for_url("**/frame1.png")
    page.go_back()
    assert page.locator(".cards article:visible h3").all_inner_texts() == ["f/frame1.png"]
    assert (page.input_value("[data-filter=mark]"), page.is_visible("#nothing")) == ("faulty", False)
    page.fill("#search", "frame2")
    assert page.is_visible("#nothing")


def test_a_reference_that_has_gone_is_asked_for(opened):
    rfpca("fit", write_npy("reference.npy", pictures(30)), "-o", "model")
    os.remove("reference.npy")
    page, _ = opened(write_npy("a.npy", spotted(2, 1)), "-m", "model")
    press(page, "jx")
    saved(page)
    assert page.inner_text("#next pre").startswith("rfpca fit REFERENCE marks-")
    assert "It was fitted on reference.npy" in page.inner_text("#next")


@pytest.mark.parametrize(
    "content",
    [
        '"version": 1',
        '"version": 99, "options": {}, "marks": []}',
        '"version": 1, "options": {"window": 0}, "marks": []}',
    ]
    + [
        f'"version": 1, "options": {{}}, "marks": [{each}]}}'
        for each in ("3", '{"source": "a", "index": 0, "mark": "ok"}')
    ],
)
def test_a_damaged_file_of_marks_is_named(grey_model, content):
    Path("marks.json").write_text('{"rfpca": "marks", ' + content)
    refused("accept", "marks.json", "-m", grey_model, "-o", "wider", saying=["cannot read the marks in marks.json"])


def test_thousands_of_flags_for_lighting_fold_away_and_the_defects_can_be_filtered(opened, grey_model):
    faint = spotted(3, 1) // 2 + pictures(3, seed=1) // 2
    items = np.concatenate([pictures(2000, seed=3) // 4, faint, np.full((1, 24, 20), 120, np.uint8)])
    page, done = opened(write_npy("a.npy", items), "-m", grey_model)
    reasons = {int(row["index"]): row["reason"] for row in done.rows}
    counts = Counter(reasons.values())
    assert (len(reasons), [reasons[at] for at in range(2000, 2003)]) == (2004, ["spot"] * 3)
    assert counts["lighting"] > 1960  # by chance, one dark picture in 100 also has a spot, which gives the reason
    assert page.inner_text("summary").startswith(f"{counts['lighting']:,} flagged for lighting")
    assert page.locator(".cards article:visible").count() == 2004 - counts["lighting"]
    page.select_option("[data-filter=reason]", "spot")
    assert page.locator(".cards article:visible .reason").all_inner_texts() == ["spot"] * counts["spot"]
    page.select_option("[data-filter=reason]", "lighting")
    assert page.locator(".cards article:visible").count() == 30


def test_the_crop_comes_from_the_file_and_the_page_reads_without_its_script(browser):
    large = np.array([Image.fromarray(item).resize((500, 600), Image.BICUBIC) for item in pictures(41)])
    large[40, 300:350, 100:150] = 255 * (np.arange(50) % 2)  # stripes, which the working size averages away
    RFPCA(clean=True, size=(24, 20)).fit(large[:40] + np.random.default_rng(0).integers(0, 2, (40, 1, 1), "u1")).save(
        "m"
    )
    large[40, 300:350, 100:150] //= 3
    rfpca("detect", write_folder(Path("f"), large[40:]), "-m", "m", "--report", "page.html")
    page = browser.new_context(java_script_enabled=False).new_page()
    page.goto(Path("page.html").resolve().as_uri())
    assert (page.locator("button:visible").count(), page.locator("article img:visible").count()) == (0, 4)
    frame, outline = (page.locator(each).first.bounding_box() for each in ("article .frame", ".outline"))
    middle = [
        (outline[at] + outline[side] / 2 - frame[at]) / frame[side] for at, side in (("y", "height"), ("x", "width"))
    ]
    assert middle == pytest.approx([325 / 600, 125 / 500], abs=0.05)
    page.locator(".crop img").screenshot(path="crop.png")
    assert np.abs(np.diff(np.asarray(Image.open("crop.png").convert("L"), int), axis=1)).mean() > 3


def test_no_other_script_may_run(browser):
    rfpca("detect", SAMPLES / "sensors.npy", "--report", "page.html")
    Path("page.html").write_text(Path("page.html").read_text().replace("<h1>", "<script>window.ran = 1</script><h1>"))
    (page := browser.new_page()).goto(Path("page.html").resolve().as_uri())
    assert (page.evaluate("window.ran"), page.is_visible("#save")) == (None, True)


def test_quick_saves_around_a_reload_get_different_names(opened, grey_model):
    page, _ = opened(write_npy("a.npy", spotted(1, 1)), "-m", grey_model)
    press(page, "jx")
    saved(page)
    saved(page)
    reload(page)
    saved(page)
    assert len(list(Path("Downloads").iterdir())) == 3
