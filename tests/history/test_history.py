import io
import json
import os
import re
import resource
import shutil
import signal
import sqlite3
import subprocess
from collections import Counter
from contextlib import closing
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image

from rfpca_cli import RFPCA, RfpcaError, read_items, read_runs, screen
from rfpca_cli.readers.pictures import Picture
from tests.cli.test_feed import feed
from tests.data import cycles
from tests.support import command, pictures, refused, rfpca, write_folder, write_npy

HEADER = "source,index,weight,score,outlier,reason\n"


@pytest.fixture
def night(grey_model):
    """Scores the folder `in` with a history, and gives the rows as (name, index), with the reason if not scored."""
    Path("in").mkdir()

    def run(*options, model=grey_model):
        rows = rfpca("score", "in", "-m", model, "--history", "h.db", *options).rows
        return [(Path(row["source"]).name, int(row["index"]), *[row["reason"]] * (not row["score"])) for row in rows]

    return run


def indices(rows):
    return [row[1] for row in rows]


def test_only_new_files_are_scored_and_get_the_rows_they_would_without_a_history(night, grey_model):
    items = pictures(9)
    write_folder(Path("in"), items[:5])
    first = rfpca("score", "in", "-m", grey_model, "--history", "h.db").out
    for number in range(5, 9):
        Image.fromarray(items[number]).save(f"in/frame{number}.png")
    second = rfpca("score", "in", "-m", grey_model, "--history", "h.db").out
    whole = rfpca("score", "in", "-m", grey_model)
    assert first + second.removeprefix(HEADER) == whole.out

    recorded, runs = rfpca("history", "h.db", "--items").rows, rfpca("history", "h.db").rows
    assert [row.pop("time") for row in recorded] == [runs[0]["time"]] * 5 + [runs[1]["time"]] * 4
    assert recorded == whole.rows
    assert [(run["items"], run["model"]) for run in runs] == [("5", str(grey_model)), ("4", str(grey_model))]


def test_the_items_of_one_run_and_the_flagged_ones_can_be_listed(night):
    for name, seed in (("a", 1), ("b", 2)):
        items = pictures(4, seed=seed)
        items[seed] = 0
        write_npy(f"in/{name}.npy", items)
        night("--threshold", 6)

    def listed(*options):
        return [(row["source"], int(row["index"])) for row in rfpca("history", "h.db", "--items", *options).rows]

    assert [list(run.items())[-1] for run in rfpca("history", "h.db").rows] == [("run", "1"), ("run", "2")]
    assert listed("--run", 1) == [("in/a.npy", index) for index in range(4)]
    assert listed("--flagged") == [("in/a.npy", 1), ("in/b.npy", 2)]
    assert listed("--flagged", "--run", 2) == [("in/b.npy", 2)]
    refused("history", "h.db", "--items", "--run", 3, saying=["h.db has no run 3"])
    refused("history", "h.db", "--flagged", saying=["--items"])


def test_an_unchanged_file_is_not_opened(night, grey_model):
    write_folder(Path("in"), pictures(3))
    night()
    Image.fromarray(pictures(1, seed=5)[0]).save("in/frame1.png")
    with mock.patch("builtins.open", side_effect=open) as spy:
        screen("in", grey_model, history="h.db")
    opened = {Path(call.args[0]).name for call in spy.call_args_list if str(call.args[0]).endswith(".png")}
    assert opened == {"frame1.png"}


def test_pictures_are_known_by_their_content_whatever_their_times(night):
    items = pictures(6)
    write_folder(Path("in"), items[:4], ".bmp")
    Path("in/cut.bmp").write_bytes(Path("in/frame0.bmp").read_bytes()[:200])

    def set_clock(time):
        for path in Path("in").iterdir():
            os.utime(path, (time, time))

    set_clock(0)
    assert len(night()) == 5
    set_clock(3600)
    assert night() == []
    write_folder(Path("in"), [items[4], items[1], items[5]], ".bmp")
    set_clock(3600)
    assert night() == [("frame0.bmp", 0), ("frame2.bmp", 0)]


@pytest.mark.parametrize(("name", "options"), [("a.png", {}), ("a.jpg", {}), ("a.jpg", {"progressive": True})])
def test_a_picture_gets_a_row_when_its_pixels_change_but_not_when_it_is_tagged(night, name, options):
    (item,) = pictures(1)

    def rows_after_saving(**tags):
        exif = Image.Exif()
        exif.update({ExifTags.Base[tag]: value for tag, value in tags.items()})
        Image.fromarray(item).save(f"in/{name}", exif=exif if tags else b"", **options)
        return len(night())

    assert rows_after_saving() == 1
    assert rows_after_saving(Artist="the night shift") == 0
    assert rows_after_saving(Orientation=3) == 1
    item[-1, -1] ^= 128
    assert rows_after_saving(Orientation=3) == 1


def test_a_new_picture_is_decoded_no_more_often_than_without_a_history(grey_model):
    write_folder(Path("in"), pictures(3), ".jpg")
    write_folder(Path("in"), pictures(3), ".png")
    with mock.patch.object(Picture, "read", autospec=True, side_effect=Picture.read) as spy:
        screen("in", grey_model, history="h.db")
    assert spy.call_count == 6


def test_each_new_file_that_is_not_screened_is_named_once(night, grey_model):
    write_folder(Path("in"), pictures(2))
    outputs = ("--summary", "in/s.json", "--report", "in/r.html", "-o", "in/rows.csv", "--maps", "in/maps")
    arguments = ("score", "in", "-m", grey_model, "--history", "in/h.db", "-q", *outputs)
    assert rfpca(*arguments).err == ""
    others = {"a.fits": b"SIMPLE  =".ljust(2880, b"\0"), "b.raw": bytes(99), "labels.csv": b"a,b\n1,2\n3,4\n"}
    for name, content in others.items():
        Path("in", name).write_bytes(content)
    assert set(re.findall(r"in/(\S+)", rfpca(*arguments).err)) == set(others)
    assert rfpca(*arguments).err == ""
    Path("in/b.raw").write_bytes(bytes(98))
    assert "in/b.raw" in rfpca(*arguments).err


def test_bins_and_links_to_other_inputs_give_no_second_row(night):
    write_folder(Path("in/day1"), pictures(2))
    write_folder(Path("in/.store"), pictures(1, seed=1))
    Path("in/latest.png").symlink_to("day1/frame1.png")
    Path("in/stored.png").symlink_to(".store/frame0.png")
    assert night() == [("frame0.png", 0), ("frame1.png", 0), ("stored.png", 0)]
    write_folder(Path("in/#recycle"), pictures(1))
    assert night() == []


def test_a_snapshot_does_not_hide_the_next_videos(night):
    def write_video(name, seed):
        with open(f"in/{name}.mjpeg", "wb") as file:
            for item in pictures(3, seed=seed):
                Image.fromarray(item).save(content := io.BytesIO(), "JPEG")
                file.write(content.getvalue())

    write_video("a", 0)
    night()
    write_folder(Path("in"), pictures(1))
    for seed, name in enumerate("bc", 1):
        write_video(name, seed)
        assert night()[:3] == [(f"{name}.mjpeg", index) for index in range(3)]


def test_the_only_new_picture_may_have_an_odd_shape(night, grey_model):
    odd = write_folder(Path("odd"), pictures(1, (9, 90)))
    refused("score", odd, "-m", grey_model, "--history", "h.db", saying=["9x90"])
    write_folder(Path("in"), pictures(1))
    night()
    shutil.move(odd, "in")
    assert [row.outlier for row in screen("in", grey_model, history="h.db")] == [True]


def test_a_night_with_nothing_new_is_silent_and_leaves_the_kept_stack(night, grey_model):
    arguments = ("in", "-m", grey_model, "--history", "in/h.db", "-q", "--exit-verdict", "--summary", "in/s.json")
    outputs = ("--report", "r.html", "--keep", "k.tif", "--maps", "m.h5", "--false-discoveries", 0.1)
    for stage in ("an empty folder", "only old files"):
        done = rfpca("detect", *arguments, *outputs)
        summary = json.loads(Path("in/s.json").read_text())
        assert (done.out, done.err, summary["verdict"], summary["items"]) == (HEADER, "", "empty", 0), stage
        assert "Verdict: empty" in Path("r.html").read_text()
        assert stage == "an empty folder" or np.array_equal(tifffile.imread("k.tif"), pictures(3))
        write_folder(Path("in"), pictures(3))
        rfpca("score", *arguments, "--keep", "k.tif", "--threshold", 99)
    Path("in/cut.png").touch()
    assert len(rfpca("score", *arguments, "--keep", "k.tif", status=3).rows) == 1
    assert np.array_equal(tifffile.imread("k.tif"), pictures(3))
    assert rfpca("score", "--files-from", "-", "-m", grey_model, "--history", "h.db").out == HEADER


def test_a_file_is_known_under_any_spelling_of_its_folder(night, grey_model, tmp_path):
    write_folder(Path("in"), pictures(2))
    name = os.fsdecode(b"caf\xe9,=1.png")
    shutil.copy("in/frame0.png", f"in/{name}")
    Path("link").symlink_to("in")
    assert len(rfpca("score", "in", "link", "in/frame0.png", "-m", grey_model, "--history", "h.db").rows) == 3
    assert rfpca("score", ".", f"../link/{name}", "-m", grey_model, "--history", "../h.db", cwd="in").rows == []
    assert rfpca("history", "h.db", "--items").rows[0]["source"] == f"in/{name}"
    assert rfpca("history", "../h.db", "--items", cwd="in").rows[0]["source"] == str(tmp_path / "in" / name)


def save_hdf5(path, items):
    with h5py.File(path, "a") as file:
        stack = file.require_dataset("frames", (0, 24, 20), "u1", maxshape=(None, 24, 20), chunks=(64, 24, 20))
        stack.resize(len(items), axis=0)
        stack[:] = items


def save_tiff(path, items):
    tifffile.imwrite(path, items, photometric="minisblack")


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.h5", save_hdf5), ("a.tif", save_tiff)])
def test_a_stack_that_grows_or_is_rewritten_gives_the_items_that_differ(night, name, save):
    items, path = pictures(40), f"in/{name}"
    for start, stop in ((0, 1), (1, 20), (20, 30)):
        save(path, items[:stop])
        assert indices(night()) == list(range(start, stop))
    os.utime(path, (0, 0))
    assert night() == []
    items[17] = items[39]
    save(path, items[:30])
    assert indices(night()) == [17]
    save(path, items[5:35])  # the oldest are dropped
    assert indices(night()) == list(range(25, 30))
    for seed in (1, 2):  # each night's stack replaces the last, and has a blank frame somewhere
        items = pictures(35, seed=seed)
        items[seed] = 0
        save(path, items)
        assert indices(night()) == list(range(35))
    save(path, items[[*range(35), 34, 34]])  # the camera has frozen
    assert indices(night()) == [35, 36]


@pytest.mark.parametrize("seed", range(2))
def test_through_any_changes_to_stacks_each_item_gets_exactly_one_row(grey_model, seed):
    random = np.random.default_rng(seed)
    items = pictures(400)
    unused = iter(range(len(items)))
    stacks = {name: [] for name in ("a.npy", "b.npy", "c.npy")}
    Path("in").mkdir()
    seen = set()
    for _ in range(12):
        for name, held in stacks.items():
            change = random.choice(["none", "grow", "slide", "mend", "replace"]) if held else "replace"
            fresh = [next(unused) for _ in range(5)]
            after = {"grow": held + fresh, "slide": held[2:] + fresh, "mend": fresh[:1] + held[1:], "replace": fresh}
            stacks[name] = after.get(change, held)
            os.utime(write_npy(f"in/{name}", items[stacks[name]]), (0, 0))
        rows = screen("in", grey_model, history="h.db")
        new = [item for held in stacks.values() for item in held if item not in seen]
        assert [stacks[Path(row.source).name][row.index] for row in rows] == new
        seen.update(new)


def test_the_further_outputs_of_a_grown_stack_hold_the_right_items(night, grey_model):
    items = pictures(1500)
    items[1450] = 0
    write_npy("in/a.npy", items[:1400])
    night()
    write_npy("in/a.npy", items)
    options = ("--keep", "k.npy", "--maps", "maps", "--report", "r.html", "--threshold", 6)
    assert night(*options) == [("a.npy", index) for index in range(1400, 1500)]
    assert np.array_equal(np.load("k.npy"), np.delete(items[1400:], 50, axis=0))
    assert "item 1450" in Path("r.html").read_text()


def test_a_new_model_does_not_rescore_the_past(night):
    items = pictures(60)
    write_folder(Path("in"), items[:3])
    write_npy("in/a.npy", items[:50])
    night()
    RFPCA(size=(16, 16)).fit(pictures(40, seed=3)).save("smaller")
    assert night(model="smaller") == []
    for stop in (55, 60):
        write_npy("in/a.npy", items[:stop])
        assert indices(night(model="smaller")) == list(range(stop - 5, stop))


def test_a_log_goes_on_from_its_first_new_or_mended_window(night):
    random = np.random.default_rng(0)
    rows = np.concatenate([cycles.cycle(random, speed_varies=False, rows=50) for _ in range(50)])
    lines = ["a,b,c,d\n", *(",".join(f"{value:.4f}" for value in row) + "\n" for row in rows)]
    Path("reference.csv").write_text("".join(lines[:2001]))
    for window in (50, 100):
        rfpca("fit", "reference.csv", "--window", window, "-o", window)
    log = Path("in/log.csv")
    log.write_text("".join(lines[:501])[:-4])
    assert indices(night(model=50)) == list(range(10))
    log.write_text("".join(lines[:630]))
    assert indices(night(model=50)) == [9, 10, 11]
    log.write_text("".join(lines[:640]))
    assert rfpca("score", "in", "-m", 50, "--history", "h.db", "-q").err == ""
    log.write_text("".join(lines[:1501]))
    assert indices(night(model=100)) == list(range(6, 15))
    log.write_text("".join(lines[:1701]))
    log.rename("in/log.csv.1")
    log.write_text("".join([lines[0], *lines[1701:1901]]))
    assert sorted(night(model=100)) == [("log.csv", 0), ("log.csv", 1), ("log.csv.1", 15), ("log.csv.1", 16)]


@pytest.mark.parametrize("length", [0, 200])
def test_a_half_written_file_is_reported_once_and_scored_when_it_is_whole(night, grey_model, length):
    whole = write_folder(Path("made"), pictures(1)).joinpath("frame0.png").read_bytes()
    Path("in/a.png").write_bytes(whole[:length])
    Path("in/b.png.part").write_bytes(whole)
    assert night() == [("a.png", 0, "unreadable")]
    again = rfpca("score", "in", "-m", grey_model, "--history", "h.db")
    assert (again.rows, "warning" in again.err, "still cannot be used" in again.err) == ([], False, True)
    Path("in/a.png").write_bytes(whole)
    Path("in/b.png.part").rename("in/b.png")
    assert night() == [("a.png", 0), ("b.png", 0)]
    assert [run.verdict for run in read_runs("h.db")] == ["faults", "empty", "normal"]


def test_a_stack_that_was_unreadable_for_a_night_keeps_its_place(night):
    items, path = pictures(30), Path("in/a.npy")
    write_npy(path, items[:20])
    night()
    whole = write_npy(path, items).read_bytes()
    path.write_bytes(whole[:-9])
    assert night() == [("a.npy", 0, "unreadable")]
    assert night() == []
    path.write_bytes(whole)
    assert indices(night()) == list(range(20, 30))


def test_unwritten_items_are_scored_once_they_are_written(night):
    items = pictures(8)
    with h5py.File("in/a.h5", "w") as file:
        file.create_dataset("frames", items.shape, "u1", chunks=(1, 24, 20))[:3] = items[:3]
    assert [row[2:] for row in night()] == [()] * 3 + [("unreadable",)] * 5
    with h5py.File("in/a.h5", "a") as file:
        file["frames"][3:6] = items[3:6]
    assert night() == [("a.h5", 3), ("a.h5", 4), ("a.h5", 5)]
    assert night() == []


@pytest.mark.parametrize(("data", "master_is_late"), [("data.h5", False), ("in/data.h5", False), ("in/data.h5", True)])
def test_the_items_behind_a_master_file_get_one_row_each(night, data, master_is_late):
    items = pictures(12)
    save_hdf5(data, items[:4])
    first = night() if master_is_late else []
    with h5py.File("in/master.h5", "w") as file:
        file["frames"] = h5py.ExternalLink(f"../{data}", "frames")
    assert indices(first + night()) == list(range(4))
    assert night() == []
    save_hdf5(data, items)
    assert night() == [("master.h5", index) for index in range(4, 12)]
    os.remove("in/master.h5")
    assert night() == []


def test_each_dataset_of_a_file_has_its_own_record(night):
    np.savez("in/a.npz", left=pictures(2), right=pictures(3))
    assert [len(night("--dataset", name)) for name in ("left", "right", "left")] == [2, 3, 0]


def test_a_lone_file_of_another_shape_gets_a_row_but_the_wrong_model_is_an_error(night, grey_model):
    write_npy("in/other.npy", np.ones((3, 9, 9)))
    refused("score", "in", "-m", grey_model, "--history", "h.db", saying=["9x9"])
    write_npy("in/a.npy", pictures(1))
    assert night() == [("a.npy", 0), ("other.npy", 0, "unreadable")]
    assert night() == []


@pytest.mark.slow
def test_nothing_is_recorded_unless_the_outputs_are_delivered(night, grey_model):
    write_npy("in/a.npy", pictures(6000))
    arguments = ("score", "in", "-m", grey_model, "--history", "h.db")
    with open("/dev/full", "wb") as full:
        assert subprocess.run(command(*arguments), stdout=full, stderr=subprocess.DEVNULL).returncode == 2
    refused(*arguments, "--summary", "/dev/full", saying=["No space"])
    for stop in (signal.SIGKILL, signal.SIGTERM):
        with subprocess.Popen(command(*arguments), stdout=subprocess.PIPE) as process:
            process.stdout.readline()  # the rest does not fit in the pipe
            process.send_signal(stop)
            process.communicate()

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    refused(*arguments, preexec_fn=limit_files, saying=["h.db", "not recorded"])
    assert read_runs("h.db") == []
    assert len(night()) == 6000


def test_runs_at_once_record_each_item_once(night, grey_model):
    write_folder(Path("in"), pictures(300))
    arguments = command("score", "in", "-m", grey_model, "--history", "h.db", "-q")
    processes = [subprocess.Popen(arguments, stdout=subprocess.PIPE) for _ in range(3)]
    assert sorted(len(process.communicate()[0].splitlines()) for process in processes) == [1, 1, 301]
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert set(Counter(row.source for row in read_items("h.db")).values()) == {1}


def test_a_feed_records_as_it_goes(night, grey_model):
    write_folder(Path("in"), pictures(4))
    with feed("score", "-m", grey_model, "--history", "h.db") as (process, send):
        send("in/frame0.png", 2)
        assert send("in/frame0.png\ngone.png") == ["gone.png,0,,,1,unreadable\n"]
        send("in/frame1.png")
        assert night() == [("frame2.png", 0), ("frame3.png", 0)]
        process.kill()
    assert [(run.items, run.unreadable) for run in read_runs("h.db")] == [(3, 1), (2, 0)]


def foreign_database(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE runs (x)")


@pytest.mark.parametrize(
    "make",
    [
        lambda path: path.write_text(HEADER * 40),
        lambda path: path.write_text("x"),
        lambda path: path.write_bytes(Path("model").read_bytes()),
        foreign_database,
    ],
)
def test_a_file_that_is_no_history_is_refused_and_left_whole(grey_model, make):
    shutil.copy(grey_model, "model")
    make(path := Path("h.db"))
    before, items = path.read_bytes(), write_npy("a.npy", pictures(2))
    refused("score", items, "-m", "model", "--history", path, saying=["h.db is not an rfpca history"])
    refused("history", path, saying=["h.db is not an rfpca history"])
    assert (path.read_bytes(), sorted(os.listdir())) == (before, ["a.npy", "h.db", "model"])


def test_misuse_is_refused(night, grey_model):
    write_folder(Path("in"), pictures(2))
    night()
    arguments = ("score", "in", "-m", grey_model, "--history", "h.db")
    refused("score", "in", "--history", "h.db", saying=["--model"])
    refused(*arguments, "--summary", "h.db", saying=["two outputs"])
    refused(*arguments, "--summary", "in/frame1.png", saying=["holds data"])
    refused(*arguments, "--exit-code", "--exit-verdict", saying=["--exit-verdict"])
    refused("history", "h.db", "-o", "h.db", "--format", "csv", saying=["one of the inputs"])
    refused("history", "h.db", "--format", "paths", saying=["--items"])
    Path("marks.json").write_text('{"rfpca": "marks", "version": 1, "options": {}, "marks": []}')
    refused(*arguments, "marks.json", saying=["marks.json", "--history"])
    refused("history", "absent.db", saying=["absent.db"])
    Path("cut.db").write_bytes(Path("h.db").read_bytes()[:5000])
    refused("history", "cut.db", saying=["cut.db is damaged"])
    with closing(sqlite3.connect("h.db")) as database:
        database.execute("PRAGMA user_version = 3")
    refused(*arguments, saying=["format version 3"])


def test_the_api_keeps_the_same_history(night, grey_model):
    write_folder(Path("in"), pictures(5))
    rows = screen("in", grey_model, history="h.db")
    assert night() == []
    assert read_runs("h.db")[0] == rows.summary
    assert [row.score for row in read_items("h.db")] == [row.score for row in rows]
    assert screen("in", grey_model, history="h.db").summary.verdict == "empty"
    with pytest.raises(RfpcaError, match="needs files"):
        screen(pictures(2), grey_model, history="h.db")
