from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from rfpca_cli import RFPCA, screen
from tests.support import SAMPLES, pictures, refused, rfpca, write_folder, write_npy


def spotted(items, strengths):
    for at, strength in strengths.items():
        items[at, 15:18, 4:7] += np.uint8(strength)
    return items


def test_each_row_has_a_picture_and_no_two_share_a_name(grey_model):
    write_folder(Path("in/a/cam"), spotted(pictures(2), {0: 100}))
    (write_folder(Path("in/b/cam"), spotted(pictures(2, seed=1), {0: 25})) / "z.png").touch()
    done = rfpca("score", "in", "-m", grey_model, "--maps", "in/maps/tonight")
    assert "pale yellow 20" in done.err
    maps = {
        image.info["Source"]: np.asarray(image.convert("L"))
        for image in map(Image.open, Path("in/maps/tonight").iterdir())
    }
    assert maps.keys() == {f"{row['source']}, item 0" for row in done.rows}
    strong, weak, sound = (maps[f"in/{name}.png, item 0"] for name in ("a/cam/frame0", "b/cam/frame0", "a/cam/frame1"))
    assert strong[16, 5] > weak[16, 5] > sound.max()
    assert np.unravel_index(strong.argmax(), (24, 20)) == pytest.approx((16, 5), abs=1)
    assert len(screen("in", grey_model)) == len(done.rows)  # the maps are not taken for inputs


@pytest.mark.parametrize("command", ["score", "detect"])
def test_the_numbers_follow_the_printed_rows(grey_model, command):
    items = spotted(pictures(9), {2: 30, 6: 100}).astype(float)
    items[4] = np.nan
    done = rfpca(command, write_npy("a.npy", items), "-m", grey_model, "--maps", "maps.h5", "--explain")
    with h5py.File("maps.h5") as file:
        maps, indices = file["map"][()], file["index"][()]
        assert set(file["source"].asstr()) == {"a.npy"}
    assert indices.tolist() == done.column("index").tolist()
    assert maps.max(axis=(1, 2)) == pytest.approx(done.column("score"), abs=1e-3, nan_ok=True)
    for row, heat in zip(done.rows, maps, strict=True):
        assert not row["row"] or np.unravel_index(heat.argmax(), heat.shape) == (int(row["row"]), int(row["col"]))
    assert RFPCA.load(grey_model).heat_maps(items)[indices] == pytest.approx(maps, abs=1e-4, nan_ok=True)


def test_recordings_have_maps_too():
    done = rfpca("detect", SAMPLES / "cycles", "--maps", "maps")
    assert len(list(Path("maps").glob("*.png"))) == len(done.rows) >= 3


READERS = {"npy": np.load, "tif": tifffile.imread, "h5": lambda path: h5py.File(path)["data"][()]}


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("kind", ["large", "channels first", "files"])
def test_the_kept_stack_has_the_original_size_type_and_order(tmp_path, suffix, kind):
    items = spotted(pictures(40, (150, 20), colour=kind != "large"), {0: 100, 17: 100})
    if kind == "files":
        source = write_folder(tmp_path / "in", items)
        (source / "frame5b.png").touch()
    else:
        items = items.astype(">i2") if kind == "large" else np.moveaxis(items, 3, 1).astype(np.float32)
        source = write_npy("a.npy", items)
    rows = rfpca("score", source, "--keep", f"kept.{suffix}", "--memory", "16M").rows
    passed = np.array([row["outlier"] == "0" for row in rows if row["reason"] != "unreadable"])
    kept = READERS[suffix](f"kept.{suffix}")
    assert not passed[[0, 17]].any()
    assert kept.dtype.name == items.dtype.name
    assert np.array_equal(kept, items[passed])


def test_keep_harms_no_file(grey_model):
    write_npy("a.npy", pictures(4))
    with h5py.File("part.h5", "w") as part, h5py.File("master.h5", "w") as master:
        part["frames"], master["frames"] = pictures(4), h5py.ExternalLink("part.h5", "frames")
    refused("detect", "a.npy", "-m", grey_model, "--keep", "./a.npy", saying=["a.npy: it holds data"])
    refused("detect", "master.h5", "-m", grey_model, "--keep", "part.h5", saying=["part.h5: it holds data"])
    refused("detect", "a.npy", "-m", grey_model, "--maps", "a.npy", saying=["a.npy", "folder"])
    Path("kept.npy").write_text("earlier")
    other = write_npy("b.npy", pictures(4, seed=1).astype(float))
    refused("detect", "a.npy", other, "-m", grey_model, "--keep", "kept.npy", saying=["b.npy holds 24x20 of float64"])
    assert Path("kept.npy").read_text() == "earlier"
    assert not list(Path().glob(".*"))
    rfpca("detect", "a.npy", "-m", grey_model, "--keep", "kept.npy", "--threshold", 0)
    assert np.load("kept.npy").shape == (0, 24, 20)


KEEP_ALL = ("--weight-below", 1e-300)


@pytest.mark.parametrize("suffix", READERS)
def test_missing_cells_of_integers_stay_missing(grey_model, suffix):
    items = pictures(6).astype(np.int16)
    items[2, 5, 5], items[4, 6, 6] = -9999, 30_000
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=items).attrs.update(_FillValue=np.int16(-9999), valid_max=1000)
    rows = rfpca("score", "a.h5", "-m", grey_model, *KEEP_ALL, "--keep", f"kept.{suffix}")
    assert READERS[suffix](f"kept.{suffix}").dtype == (np.float32 if suffix == "npy" else np.int16)
    again = [row.weight for row in screen(f"kept.{suffix}", grey_model)]
    assert again == pytest.approx(rows.column("weight"), rel=1e-5)


@pytest.mark.parametrize(("colour", "suffix"), [(True, "npy"), (True, "tif"), (False, "tif")])
def test_alpha_is_kept(grey_model, colour, suffix):
    items = np.concatenate([pictures(3, colour=colour).reshape(3, 24, 20, -1), pictures(3, seed=1)[..., None]], axis=3)
    items[2, ..., -1] = 255
    for name, item in zip(("a.png", "b.tif", "c.png"), (*items[:2], items[2, ..., :-1].squeeze()), strict=True):
        Image.fromarray(item).save(name)
    rfpca("score", "a.png", "b.tif", "c.png", "-m", grey_model, *KEEP_ALL, "--keep", f"kept.{suffix}")
    assert np.array_equal(READERS[suffix](f"kept.{suffix}"), items)


def test_recordings_of_unequal_length_are_padded_and_each_gets_a_page():
    files = sorted((SAMPLES / "cycles").iterdir())[:8]
    assert "padded with NaN" in rfpca("score", *files, "--columns", "force", *KEEP_ALL, "--keep", "kept.tif").err
    with tifffile.TiffFile("kept.tif") as kept:
        for page, file in zip(kept.pages, files, strict=True):
            force, values = np.loadtxt(file, delimiter=",", skiprows=1, usecols=1), page.asarray()[:, 0]
            assert np.array_equal(values[: len(force)], force)
            assert np.isnan(values[len(force) :]).all()


@pytest.mark.parametrize("listing", [["-0"], ["--format", "paths"]])
def test_a_stack_is_not_listed_for_moving_without_a_warning(grey_model, listing):
    write_npy("stack.npy", spotted(pictures(30), {3: 100, 9: 100}))
    write_npy("bad.npy", spotted(pictures(2), {0: 100, 1: 100}))
    done = rfpca("detect", "stack.npy", "bad.npy", "-m", grey_model, *listing, "-q", "--threshold", 6)
    assert sorted(done.out.replace("\0", "\n").split()) == ["bad.npy", "stack.npy"]
    assert "stack.npy is listed as a whole, for 2 flagged items of 30" in done.err
    assert "bad.npy" not in done.err


def test_a_projection_with_no_output_is_printed(grey_model):
    arguments = "project", write_npy("a.npy", pictures(5)), "-m", grey_model, "--rank", "2x3"
    assert not rfpca(*arguments, "-o", "z.csv").out
    assert rfpca(*arguments).out == Path("z.csv").read_text()
