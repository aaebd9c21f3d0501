"""Write the fixtures of the released model formats, by running the released commits.

Usage: python -m tests.store.released.make [CASE ...]

Each case is one archive, with a folder for each format. A folder holds a `model`, a `batch` of synthetic items, and
`expected.json`: what that release said about them. Three things keep the archives small: a case combines several
features; its formats are compressed together; and large arrays are rounded before the release scores with the model.
"""

import hashlib
import io
import json
import lzma
import os
import subprocess
import sys
import tarfile
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from PIL import Image
from scipy.io import wavfile
from scipy.ndimage import gaussian_filter

from sample_data.make import RECORDING_FAULTS, key, press_cycle
from tests.data import cycles, faults, stacks
from tests.store.released import FOLDER
from tests.support import ROOT, pictures, report_cards, write_folder

RELEASES = {1: "6ea30f6", 2: "d72e057", 3: "17799c8", 4: "2f040d5", 5: "35b648d"}  # a commit that writes each format
LARGE_ARRAY = 2000  # cells
KEPT_BITS = {np.dtype("f2"): 3, np.dtype("f4"): 4, np.dtype("f8"): 16}  # of a large array's mantissas
COMPRESSION = [{"id": lzma.FILTER_LZMA2, "preset": 9, "lc": 2, "lp": 2}]  # for values of four bytes
SAMPLING_RATE = 8000
WINDOW = 2048


def grey():
    """An array of pictures with a mask. The batch has gaps, and faults for every view and reason."""
    shape = (36, 34)
    random = np.random.default_rng(0)
    reference = pictures(28, shape)
    np.save("reference.npy", reference)
    mask = np.zeros(shape, bool)
    mask[5:12, 20:31] = True
    np.save("mask.npy", mask)

    too_large = ("smudge",)
    planted = [fault for name, fault in faults.ALL.items() if name not in too_large]
    new = pictures(len(planted) + 4, shape, seed=1)
    for at, fault in enumerate(planted, 4):
        new[at] = faults.spoil(new[at : at + 1], fault, random)[0]
    flat = pictures(2, shape, seed=4)
    flat[0, :14] = 0
    flat[1, 8:30, 6:28] = 255
    faint = pictures(6, shape, seed=2)
    for strength, (spotted, shaded, speckled) in enumerate(faint.reshape(2, 3, *shape), 2):
        spotted[28:31, 24:27] += np.uint8(20 * strength)
        shaded += np.uint8(15 * strength)
        speckled[20, 9] += np.uint8(30 * strength)
    np.save("batch/items.npy", np.concatenate([reference[:2], new[2:], flat, faint]))
    with_gaps = new[:2].astype(np.float32)
    with_gaps[0, 28:34, 4:9] = np.nan
    with_gaps[1, :, 7] = np.nan
    np.save("batch/gaps.npy", with_gaps)
    return ["reference.npy", "--mask", "mask.npy"]


def _write_keys(folder, planted, random, tint=(1.1, 0.9, 0.6)):
    """Colour JPEGs of several times the working size, so that they are decoded at a reduced size."""
    Path(folder).mkdir(exist_ok=True)
    for number, fault in enumerate(planted):
        picture = np.clip(key(random, fault)[..., None] * tint, 0, 255).astype(np.uint8)
        Image.fromarray(picture).resize((200, 200), Image.Resampling.BICUBIC).save(f"{folder}/{number}.jpg")


def colour():
    """Colour JPEGs of keys that lie at any angle. From format 2 they are turned and cropped."""
    random = np.random.default_rng(0)
    _write_keys("reference", [None] * 16, random)
    _write_keys("batch", [None, None, "missing tooth", "bent tip", "lamp at half power", "blocked hole"], random)
    with Image.open("batch/1.jpg") as picture:
        picture.paste((0, 0, 255), (20, 150, 45, 175))
        picture.save("batch/1.jpg")
    Path("batch/fitted.jpg").write_bytes(Path("reference/0.jpg").read_bytes())
    return ["reference", "--size", "40x40"]


def accepted():
    """The same keys, aligned, and then accepted under a light of another colour."""
    arguments = colour()
    random = np.random.default_rng(1)
    bluer = (0.7, 0.8, 0.9)
    _write_keys("accepted", [None] * 6, random, bluer)
    _write_keys("batch/later", [None, "bent tip"], random, bluer)
    Path("batch/later/shown.jpg").write_bytes(Path("accepted/0.jpg").read_bytes())
    return [*arguments, "--align", "on"]


def pretrained():
    """Small pictures seen through the network, and then accepted dimmer and out of focus. One of those is faulty."""
    shape = (20, 20)
    reference = pictures(14, shape)
    new = pictures(5, shape, seed=1)
    new[1, 4:9, 10:15] += np.uint8(80)
    new[2] = new[2, ::-1]
    new[3] = new[3] // 32 * 32 + 16
    new[4, 8:16:2, 9:17] += np.uint8(25)
    dim = gaussian_filter(pictures(8, shape, seed=3), (0, 1, 1)) // 2
    dim[[5, 7], 2:5, 6:9] += 90
    write_folder(Path("reference"), reference)
    write_folder(Path("accepted"), dim[:6])
    write_folder(Path("batch"), np.concatenate([reference[:1], new, dim[5:]]))
    return ["reference", "--clean", "--pretrained"]


def sensors():
    """An array of recordings. Some of the batch lack a sensor, or a part of one."""
    random = np.random.default_rng(0)
    planted = [None] * 5 + [fault for file in RECORDING_FAULTS.values() for fault in file.values()]
    reference = np.stack([press_cycle(random, None) for _ in range(30)])[:, ::2]
    new = np.stack([press_cycle(random, fault) for fault in planted])[:, ::2]
    with_gaps = new[::2].copy()
    with_gaps[:-2, :, 0] = np.nan
    with_gaps[-3:, 5:15, 2] = np.nan
    np.save("reference.npy", reference)
    np.save("batch/items.npy", np.concatenate([reference[:2], new, with_gaps]))
    return ["reference.npy", "--clean"]


def tables():
    """CSV files that are longer than the working size, and then accepted with one sensor raised."""
    random = np.random.default_rng(0)
    made = [cycles.cycle(random, speed_varies=False, rows=200) for _ in range(40)]
    spoilt = [cycles.spoil(values, fault, random)[0] for values, fault in zip(made[26:30], cycles.FAULTS, strict=True)]
    spoilt.append(made[25].copy())
    spoilt[-1][70, 1] += 40 * cycles.NOISE[1]
    raised = [values + 100 * cycles.NOISE * [0, 0, 1, 0] for values in made[30:]]
    raised[-1][50:80, 1] += 1
    cycles.write_cycles(Path("reference"), made[:25])
    cycles.write_cycles(Path("accepted"), raised[:8])
    cycles.write_cycles(Path("batch"), [made[0], made[25], *spoilt])
    cycles.write_cycles(Path("batch/later"), raised[7:])
    return ["reference", "--clean"]


def strips():
    """Long and thin pictures, so that the detector sees a finer copy."""
    shape = (12, 140)
    reference = pictures(12, shape)
    new = pictures(4, shape, seed=1)
    new[1, 6:9, 100:103] += np.uint8(60)
    new[2, :, 40] = 0
    new[3] = 0
    np.save("reference.npy", reference)
    np.save("batch/items.npy", np.concatenate([reference[:1], new]))
    return ["reference.npy", "--clean"]


def _hums():
    """Good windows to fit on. Then a fitted one, a new one, a faint tone, a click and an offset."""
    random = np.random.default_rng(0)
    time = np.arange(WINDOW)[:, None] / SAMPLING_RATE
    hums = np.sin(2 * np.pi * 120 * time + random.uniform(0, 7, (20, 1, 2))) + random.normal(0, 0.1, (20, WINDOW, 2))
    hums[17] += np.sin(2 * np.pi * 2510 * time) * [0, 0.15]
    hums[18, 700, 0] += 3
    hums[19] += [1, 0]
    hums = (np.round(hums * 64) / 64).astype(np.float32)  # so that they compress
    return hums[:16], hums[15:]


def sound():
    """Windows of a WAV file, compared by their spectra."""
    for path, windows in zip(("reference.wav", "batch/later.wav"), _hums(), strict=True):
        wavfile.write(path, SAMPLING_RATE, windows.reshape(-1, 2))
    return ["reference.wav", "--window", str(WINDOW), "--clean"]


def spectra():
    """The same windows as an array, in which each sensor is a row."""
    for path, windows in zip(("reference.npy", "batch/items.npy"), _hums(), strict=True):
        np.save(path, windows.mT)
    return ["reference.npy", "--rate", str(SAMPLING_RATE), "--clean"]


def kinds():
    """Two products of different proportions, each also seen in tiles."""
    products = {"square": pictures(15, (18, 18)), "wide": 255 - pictures(15, (16, 28), seed=1)}
    for name, items in products.items():
        items[-2, 5:7, 8:10] ^= 128
        items[-1] //= 3
        write_folder(Path("reference", name), items[:12])
        write_folder(Path("batch", name), items[11:])
    return ["reference", "--clean", "--tile", "16"]


def frames():
    """A steady run of four channels at twice the working size, so that single pixels are checked too."""
    run = np.stack([stacks.steady(38, 32, seed) for seed in range(4)], axis=3)
    run[-3, 20, 9, 3] *= 2
    run[-2, 4:12, 16:28, 1] //= 2
    run[-1] //= 3
    np.save("reference.npy", run[:32])
    np.save("batch/items.npy", run[31:])
    return ["reference.npy", "--size", "16x16"]


def examples():
    """Two products named by their folders, with examples of faults. The batch has a misfiled and a small item."""
    shape = (18, 18)
    products = {"light": pictures(24, shape), "dark": 255 - pictures(24, shape, seed=1)[:, ::-1]}
    for name, items in products.items():
        items[-4:, 5:8, 8:11] ^= 32
        write_folder(Path("reference", name), items[:18])
        write_folder(Path("batch", name), items[17:21])
        write_folder(Path("faults", name), items[21:])
    Image.fromarray(products["dark"][19]).save("batch/light/misfiled.png")
    Image.fromarray(products["dark"][19]).resize((9, 6)).save("batch/dark/small.png")
    return ["reference", "--clean", "--kinds", "folders", "--faulty", "faults"]


# The formats that each case is kept in.
CASES = {
    grey: (1, 2, 3, 4),
    colour: (1,),
    accepted: (2, 3, 4),
    pretrained: (2, 3, 4),
    sensors: (1, 2, 3, 4),
    tables: (2, 3, 4),
    strips: (3,),
    sound: (3, 4),
    spectra: (3,),
    kinds: (4,),
    frames: (5,),
    examples: (5,),
}


def round_large_arrays(path):
    """Round them in place, rename the working folder, and renew the checksum as docs/model-file.md describes it."""
    with h5py.File(path, "r+") as file:
        if (folder := os.getcwdb()) in file.attrs["provenance"]:
            file.attrs["provenance"] = np.bytes_(file.attrs["provenance"].replace(folder, b"/data"))
        names = []
        file.visit(names.append)
        datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        for dataset in datasets.values():
            if dataset.size >= LARGE_ARRAY and dataset.dtype in KEPT_BITS:
                mantissas, exponents = np.frexp(dataset[()].astype(float))
                steps = 2 ** KEPT_BITS[dataset.dtype]
                dataset[()] = np.ldexp(np.round(mantissas * steps) / steps, exponents)
        digest = hashlib.sha256()
        for name, value in [*sorted(file.attrs.items()), *sorted(datasets.items())]:
            if name != "sha256":
                array = np.asarray(value)
                digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
        file.attrs.modify("sha256", np.bytes_(digest.hexdigest()))


def write_fixture(case, checkout, version):
    """Write into the working folder. The items in `accepted`, if the case makes that, are accepted after the fit."""

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(checkout)}
        return subprocess.check_output([sys.executable, "-m", "rfpca_cli", *arguments], env=environment, text=True)

    Path("batch").mkdir()
    run("fit", *case(), "--output", "model")
    if Path("accepted").exists():
        run("accept", "accepted", "--model", "model", "--output", "model")
    round_large_arrays("model")
    rows = run("score", "batch", "--model", "model", "--format", "jsonl", "--report", "page.html")
    expected = {
        "rows": [json.loads(row) for row in rows.splitlines()],
        "cards": report_cards(Path("page.html").read_text()),
        "info": json.loads(run("info", "model", "--json")),
    }
    assert expected["info"]["format_version"] == version, f"{checkout} writes another format"
    Path("expected.json").write_text(json.dumps(expected))


def main(names):
    with TemporaryDirectory() as scratch, chdir(scratch):
        for commit in RELEASES.values():
            source = subprocess.check_output(["git", "archive", commit, "rfpca_cli"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(source)) as archive:
                archive.extractall(commit)
        for case, versions in CASES.items():
            if names and case.__name__ not in names:
                continue
            path = FOLDER / f"{case.__name__}.tar.xz"
            with lzma.open(path, "w", filters=COMPRESSION) as file, tarfile.open(fileobj=file, mode="w") as archive:
                for version in versions:
                    with TemporaryDirectory() as folder, chdir(folder):
                        write_fixture(case, Path(scratch, RELEASES[version]), version)
                        for name in ("model", "expected.json", "batch"):
                            archive.add(name, f"version{version}/{name}")


if __name__ == "__main__":
    main(sys.argv[1:])
