import gzip
import os
import shutil
from pathlib import Path

import pytest

from rfpca_cli.inputs.file_lists import read_file_list
from tests.support import pictures, refused, rfpca, write_folder


def sources(done):
    return [row["source"] for row in done.rows]


def test_folders_are_walked_in_natural_order_past_clutter_and_loops(tmp_path, grey_model):
    for folder, count in (("a/day10", 1), ("a/day2", 11), ("a/.cache", 1), ("b", 1)):
        write_folder(tmp_path / folder, pictures(count))
    os.symlink("..", "a/day2/loop")
    for name in ("._frame0.png", ".DS_Store", "Thumbs.db", "notes.txt", "README", "film.avi", "sheet.xlsx"):
        Path("a", name).write_text("something else")
    shutil.copy(grey_model, "a/model.h5")
    for name in ("z.npy", "z.h5", "z.csv"):
        rfpca("project", "b", "-m", grey_model, "-o", f"a/{name}")
    done = rfpca("score", "b", "a", "-m", grey_model)
    assert sources(done) == ["b/frame0.png", *(f"a/day2/frame{n}.png" for n in range(11)), "a/day10/frame0.png"]
    assert "passed over 2 files of other kinds" in done.err


@pytest.mark.parametrize(
    "spell",
    [
        lambda names: "\n".join(names).encode(),
        lambda names: ("\0".join(names) + "\0").encode(),
        lambda names: ("\r\n\r\n".join(names) + "\r\n").encode("utf-8-sig"),
        lambda names: "\r\n".join(names).encode("utf-16"),
        lambda names: "\n".join(names).encode("utf-16-le"),
        lambda names: "\n".join(names).encode("utf-16-be"),
        lambda names: "".join(f' "{name}" \r' for name in names).encode(),
    ],
)
def test_file_lists_as_people_save_them(tmp_path, grey_model, spell):
    write_folder(tmp_path / "Zoë's scans", pictures(3))
    names = [f"Zoë's scans/frame{number}.png" for number in (2, 0)]
    assert sources(rfpca("score", "--files-from", "-", "-m", grey_model, input=spell(names))) == names


@pytest.mark.parametrize("names", [["a", "b", "c", "d"], ["a.png", "b.png"], ["写真.png"]])
@pytest.mark.parametrize(("end", "encoding"), [("\0", "utf-8"), ("\r\n", "utf-16"), ("\n", "utf-16-le")])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_short_list_is_not_taken_for_another_encoding(names, end, encoding, pack):
    for name in names:
        Path(name).touch()
    Path("list").write_bytes(pack("".join(name + end for name in names).encode(encoding)))
    assert read_file_list("list") == names


def test_a_bad_file_list(grey_model):
    Path("list").write_text("\ngone.png\n")
    refused("score", "--files-from", "list", "-m", grey_model, saying=["list, entry 2", "gone.png"])
    refused("score", "--files-from", "-", "-m", grey_model, input=b"\n", saying=["empty"])


@pytest.fixture
def damaged(tmp_path):
    folder = write_folder(tmp_path / "night", pictures(30))
    whole = (folder / "frame0.png").read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for number, content in enumerate([whole[:200], whole[:20], b"", b"<html>not found</html>", flipped], 1):
        (folder / f"frame{number}.png").write_bytes(content)
    (folder / "frame6.png").unlink()
    (folder / "frame6.png").symlink_to("gone.png")
    return folder


@pytest.mark.parametrize("fitted", [False, True])
def test_damaged_files_get_rows_and_the_run_goes_on(damaged, grey_model, fitted):
    model = ["-m", grey_model] * fitted
    done = rfpca("score", damaged, *model)
    assert [row["reason"] == "unreadable" for row in done.rows] == [False] + [True] * 6 + [False] * 23
    assert f"{damaged}/frame1.png,0,,,1,unreadable\n" in done.out
    assert done.err.count("warning: cannot read") == 6
    refused("score", damaged, "--strict", "-o", "rows.csv", *model, saying=["cannot read", ".png"])
    assert not Path("rows.csv").exists()


@pytest.mark.parametrize("fitted", [False, True])
def test_nothing_readable_is_an_error(damaged, grey_model, fitted):
    done = refused(
        "score", damaged / "frame1.png", damaged / "frame3.png", *["-m", grey_model] * fitted, saying=["frame1.png"]
    )
    assert done.out == ""
