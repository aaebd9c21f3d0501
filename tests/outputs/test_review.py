"""Marking a report's cards in a browser, and giving the saved file to the commands that the page shows."""

import json
import os
import shlex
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
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(download.value.suggested_filename)
    return json.loads(Path("marks.json").read_text())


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
    cards.nth(2).focus()
    for key in "fxfku":  # fine, faulty, fine; then back, and undo
        page.keyboard.press(key)
    cards.nth(5).get_by_role("button", name="fine").click()
    page.reload()
    assert page.inner_text("#tally") == "3 fine, 1 faulty, 2 not marked"
    marks = {(Path(each["source"]).name, each["index"]): each["mark"] for each in saved(page)["marks"]}
    fine = {(HOSTILE, 0), ("stack.npy", 0), ("stack.npy", 3)}
    assert marks == dict.fromkeys(fine, "fine") | {("stack.npy", 1): "faulty"}

    evaluate, accept = (shlex.split(line)[1:] for line in page.inner_text("pre").splitlines())
    evaluation = json.loads(rfpca(*evaluate, "--json").out)
    assert (evaluation["normal"], evaluation["faulty"]) == (3, 1)
    assert "accepted 3 of 3" in rfpca(*accept).err
    assert {
        (Path(row["source"]).name, int(row["index"])) for row in rfpca("score", *inputs).rows if row["outlier"] == "0"
    } == fine
    refused(*accept, "--axis", 0, saying=["marks.json", "--axis"])
    write_npy("stack.npy", np.moveaxis(spotted(2, 2), 0, 2))
    refused(*accept, saying=["marks.json", "item 3 of", "stack.npy"])


def test_without_a_model_the_commands_begin_with_a_fit(opened):
    page, done = opened(SAMPLES / "sensors.npy", "--seed", 2)
    page.keyboard.press("j")
    page.keyboard.press("f")
    saved(page)
    fit, evaluate, accept = (shlex.split(line)[1:] for line in page.inner_text("pre").splitlines())
    rfpca(*fit)
    refused(*evaluate, saying=["marks no item as faulty"])
    rfpca(*accept)
    assert [(row["index"], row["outlier"]) for row in rfpca("score", "marks.json", "-m", "model.rfpca").rows] == [
        (done.rows[0]["index"], "0")
    ]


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
    page, _ = opened(write_npy("a.npy", items), "-m", grey_model)
    assert page.inner_text("summary").startswith("2,000 flagged for lighting")
    assert page.locator(".cards article:visible").count() == 4
    page.select_option("[data-filter=reason]", "spot")
    assert page.locator(".cards article:visible .reason").all_inner_texts() == ["spot"] * 3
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
