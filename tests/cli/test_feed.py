import json
import select
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.support import command, pictures, rfpca, write_folder, write_npy


@contextmanager
def feed(*arguments, end=b"\n"):
    """Gives the process, and a function that sends a path and returns so many lines, with the pipe still open."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command(*arguments, "--files-from", "-"), bufsize=0, **pipes) as process:

        def send(path, lines=1):
            process.stdin.write(str(path).encode() + end)
            return [select.select([process.stdout], [], [], 60)[0][0].readline().decode() for _ in range(lines)]

        yield process, send


@pytest.mark.parametrize("end", [b"\n", b"\0", b"\r\n"])
def test_each_path_is_answered_as_it_arrives(grey_model, end):
    write_folder(Path("in"), [*pictures(2), np.zeros((24, 20), np.uint8)])
    with feed("score", "-m", grey_model, end=end) as (process, send):
        lines = send("in/frame0.png", 2) + send("in/frame1.png") + send("in/frame2.png")
        assert b"1 of 3 flagged" in process.communicate()[1]
    assert ("".join(lines), process.returncode) == (rfpca("score", "in", "-m", grey_model).out, 0)


def test_a_bad_path_does_not_end_the_feed(grey_model):
    write_folder(Path("in"), [np.zeros((24, 20), np.uint8)])
    Path("cut.png").touch()
    Path("note.json").write_text("{}")
    with feed("detect", "-m", grey_model, "--maps", "maps") as (process, send):
        assert send("cut.png", 2)[1] == "cut.png,0,,,1,unreadable\n"
        assert send(write_npy("other.npy", np.ones((2, 9, 9)))) == ["other.npy,0,,,1,unreadable\n"]
        assert send("gone.png") == ["gone.png,0,,,1,unreadable\n"]
        assert send("note.json\nin/frame0.png")[0].startswith("in/frame0.png,0,")
        assert any("frame0" in path.name for path in Path("maps").iterdir())
        said = process.communicate()[1].decode()
    assert process.returncode == 2
    assert all(cause in said for cause in ("the file is empty", "9x9", "passed over", "there is no file gone.png"))


def test_a_feed_warns_while_it_runs(grey_model):
    write_folder(Path("in"), [pictures(1)[0] // 2] * 7)
    with feed("score", "-m", grey_model, "-q", "--format", "jsonl") as (process, send):
        for number in range(7):
            send(f"in/frame{number}.png")
        process.kill()
        said = process.communicate()[1].decode()
    assert (said.count("identical"), said.count("% darker")) == (1, 1)


def test_a_list_that_ends_at_once_is_sorted_whole(grey_model):
    items = pictures(300)
    items[[3, 290], :9] //= np.array([2, 9], np.uint8)[:, None, None]
    listing = "".join(f"{path}\n" for path in sorted(write_folder(Path("in"), items).iterdir())).encode()
    assert (
        rfpca("detect", "--files-from", "-", "-m", grey_model, input=listing).out
        == rfpca("detect", "in", "-m", grey_model).out
    )


def test_temporary_names_are_passed_over(grey_model):
    write_folder(Path("in"), pictures(2))
    Path("in/.frame1.png.x7Qz").write_bytes(b"\x89PNG")
    temporary = ["in/.frame1.png.x7Qz", "in/.frame1.png.gone", "in/.~tmp~/frame1.png", "in/frame1.png.part"]
    with feed("score", "-m", grey_model) as (process, send):
        send("in/frame0.png", 2)
        assert send("\n".join([*temporary, "in/frame1.png"]))[0].startswith("in/frame1.png,0,")
        assert b"passed over 4 files" in process.communicate()[1]
    assert process.returncode == 0


def test_a_feed_passes_over_its_history_and_writes_its_summary_when_it_is_stopped(grey_model):
    write_folder(Path("in"), pictures(2))
    with feed("score", "-m", grey_model, "--history", "in/h.db", "--summary", "s.json") as (process, send):
        send("in/frame0.png", 2)
        assert send("in/h.db-journal\nin/h.db\nin/frame1.png")[0].startswith("in/frame1.png,0,")
        process.terminate()
        assert process.wait(60) == 143
    assert json.loads(Path("s.json").read_text())["items"] == 2


def test_a_feed_that_is_stopped_before_its_first_path_writes_an_empty_summary(grey_model):
    history = Path("h.db")
    with feed("score", "-m", grey_model, "--history", history, "--summary", "s.json") as (process, _):

        def is_waiting():
            is_open = history.exists() and history.stat().st_size and not Path("h.db-journal").exists()
            return is_open and ") S " in Path(f"/proc/{process.pid}/stat").read_text()

        while process.poll() is None and not is_waiting():
            time.sleep(0.05)
        process.terminate()
        assert process.wait(60) == 143
    summary = json.loads(Path("s.json").read_text())
    assert (summary["items"], summary["verdict"]) == (0, "empty")
