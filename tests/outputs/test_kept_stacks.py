"""What a kept stack has beside its pixels. The oracle is the input without its bad frames."""

import h5py
import numpy as np
import pytest
import tifffile

from rfpca_cli import screen
from tests.support import pictures, rfpca

GROSS = ("--threshold", 8)


def frames(shape, bad, seed=0):
    items = pictures(np.prod(shape), seed=seed).reshape(*shape, 24, 20)
    items[bad][15:18, 4:7] += 100
    return items


def keep(model, *arguments, output):
    return rfpca("score", *arguments, "-m", model, *GROSS, "--keep", output)


@pytest.mark.parametrize("channel", [[], ["--channel", 1]])
def test_an_imagej_hyperstack_keeps_whole_time_points(grey_model, channel):
    items = frames((6, 2, 3), bad=(4, 0, 1))
    labels = [f"plane {number}" for number in range(36)]
    metadata = {"axes": "TZCYX", "finterval": 2.5, "spacing": 0.5, "unit": "um", "Labels": labels}
    tifffile.imwrite("a.tif", items, imagej=True, resolution=(4, 5), metadata=metadata)
    model = grey_model
    if channel:
        np.save("good.npy", pictures(450, seed=1).reshape(150, 3, 24, 20))
        rfpca("fit", "good.npy", *channel, "--clean", "-o", model := "model")
    keep(model, "a.tif", output="kept.tif")
    with tifffile.TiffFile("kept.tif") as kept:
        assert np.array_equal(kept.asarray(), np.delete(items, 4, axis=0))
        assert (kept.series[0].axes, kept.pages.first.resolution) == ("TZCYX", (4, 5))
        assert [kept.imagej_metadata[name] for name in ("finterval", "spacing", "unit")] == [2.5, 0.5, "um"]
        assert kept.imagej_metadata["Labels"] == labels[:24] + labels[30:]


@pytest.mark.parametrize("axes", ["TCYX", "CTYX"])
def test_each_position_of_an_ome_file_keeps_its_times_and_names(grey_model, axes):
    time = axes.index("T")
    positions = [np.moveaxis(frames((5, 2), bad=(bad, 1), seed=bad), 0, time) for bad in (1, 3)]
    seconds = np.indices(positions[0].shape[:2])[time] * 1.5
    metadata = {"axes": axes, "PhysicalSizeX": 0.25, "Channel": {"Name": ["DAPI", "GFP"]}}
    with tifffile.TiffWriter("a.ome.tif") as file:
        for items in positions:
            file.write(items, metadata=metadata | {"Plane": {"DeltaT": seconds.ravel().tolist()}})
    keep(grey_model, "a.ome.tif", output="kept.tif")
    with tifffile.TiffFile("kept.tif") as kept:
        images = tifffile.xml2dict(kept.ome_metadata)["OME"]["Image"]
        for series, image, items, bad in zip(kept.series, images, positions, (1, 3), strict=True):
            pixels = image["Pixels"]
            assert series.axes == axes
            assert np.array_equal(series.asarray(), np.delete(items, bad, axis=time))
            assert (pixels["PhysicalSizeX"], [each["Name"] for each in pixels["Channel"]]) == (0.25, ["DAPI", "GFP"])
            assert [plane["DeltaT"] for plane in pixels["Plane"]] == np.delete(seconds, bad, axis=time).ravel().tolist()


def test_files_of_one_time_point_each_become_a_hyperstack(grey_model):
    items = frames((4, 2), bad=(2, 0))
    names = [f"t{time}.tif" for time in range(4)]
    for name, channels in zip(names, items, strict=True):
        tifffile.imwrite(name, channels, imagej=True, metadata={"axes": "CYX", "unit": "um"})
    keep(grey_model, *names, output="kept.tif")
    with tifffile.TiffFile("kept.tif") as kept:
        assert (kept.series[0].axes, kept.imagej_metadata["unit"]) == ("TCYX", "um")
        assert np.array_equal(kept.asarray(), items[[0, 1, 3]])


def write_scan(path, key, bad, seed=0):
    """An NXtomo scan whose frames lie in another file, and whose key lies with the detector."""
    items = frames(key.shape, bad, seed)
    items[key == 1], items[key == 2] = 250, 3
    with h5py.File(f"raw_{path}", "w") as raw, h5py.File(path, "w") as file:
        raw["frames"] = items
        for name in ("entry/data/data", "entry/instrument/camera/data"):
            file[name] = h5py.ExternalLink(f"raw_{path}", "frames")
        file["entry/instrument/camera/image_key"] = key
        file["entry/instrument/camera/mask"] = np.eye(24, 20)
        file["entry/data/angle"] = np.arange(len(key)) * 2.0
        file["entry/data/angle"].attrs["units"] = "degree"
        file["entry/data"].attrs["signal"] = "data"
        file["source"] = "a synchrotron"
    return items


def test_flats_and_darks_are_kept_and_not_judged(grey_model):
    key = np.repeat([1, 2, 0, 1, 0, 2], [2, 2, 8, 1, 9, 2])  # as many frames as the mask has rows
    items = write_scan("a.nxs", key, bad=15)
    done = keep(grey_model, "a.nxs", output="kept.h5")
    assert done.column("index").tolist() == np.flatnonzero(key == 0).tolist()
    assert "marks 7 frames as flat, dark or invalid" in done.err
    left = np.delete(np.arange(24), 15)
    with h5py.File("kept.h5") as kept:
        assert (kept["index"][()].tolist(), set(kept["source"].asstr())) == (left.tolist(), {"a.nxs"})
        assert np.array_equal(kept["data"], items[left])
        assert kept["entry/data/data"] == kept["entry/instrument/camera/data"] == kept["data"]
        assert np.array_equal(kept["entry/instrument/camera/image_key"], key[left])
        assert np.array_equal(kept["entry/instrument/camera/mask"], np.eye(24, 20))
        assert np.array_equal(kept["entry/data/angle"], left * 2.0)
        assert (kept["entry/data/angle"].attrs["units"], kept["original_source"][()]) == ("degree", b"a synchrotron")
    weights = [float(row["weight"]) for row in done.rows if row["outlier"] == "0"]
    assert [row.weight for row in screen("kept.h5", grey_model)] == pytest.approx(weights, rel=1e-5)


def test_the_values_of_several_files_are_joined(grey_model):
    write_scan("a.nxs", np.array([1, 0, 0, 0]), bad=2)
    write_scan("b.nxs", np.array([0, 0, 2]), bad=0, seed=1)
    with h5py.File("a.nxs", "a") as file:
        file["entry/current"] = np.ones(4)
    done = keep(grey_model, "a.nxs", "b.nxs", output="kept.h5")
    assert "left out /entry/current" in done.err
    with h5py.File("kept.h5") as kept:
        assert kept["entry/data/angle"][()].tolist() == [0, 2, 6, 2, 4]
        assert "current" not in kept["entry"]
