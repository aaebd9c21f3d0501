"""Write the fixtures of a model format.

Usage: python -m tests.store.formats.make PATH/TO/rfpca VERSION [CASE ...]

Run it once for each format version, with the release that introduced the version. For each case it keeps the model,
a batch of items and what that release said about them.
"""

import base64
import io
import json
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from scipy.io import wavfile
from scipy.ndimage import gaussian_filter

from sample_data.make import RECORDING_FAULTS, press_cycle
from tests.data import cycles, faults
from tests.support import SAMPLES, pictures, write_folder

FOLDER = Path(__file__).parent
SHAPE = (44, 40)


def _picture_batch(reference, *, colour):
    """Fitted items, new ones, and one for each fault, so that every view and every reason decides some row."""
    random = np.random.default_rng(0)
    new = pictures(30, SHAPE, seed=1, colour=colour)
    kinds = faults.STANDARD | faults.FURTHER
    for name in ("smudge", "posterised", "half resolution", "double exposure"):
        del kinds[name]
    for item, fault in zip(new[6:], kinds.values(), strict=False):
        plane = item[..., 0] if colour else item
        plane[:] = faults.spoil(plane[None], fault, random)[0]
    faint = pictures(9, SHAPE, seed=2, colour=colour)
    for strength, (spotted, shaded, speckled) in enumerate(faint.reshape(3, 3, *faint.shape[1:]), 1):
        spotted[28:31, 24:27] += np.uint8(20 * strength)
        shaded += np.uint8(15 * strength)
        speckled[20, 9] += np.uint8(30 * strength)
    return np.concatenate([reference[:4], new, faint])


def _arrays(*, colour=False, masked=False):
    reference = pictures(36, SHAPE, colour=colour)
    batch = _picture_batch(reference, colour=colour)
    np.save("reference.npy", reference)
    if masked:
        mask = np.zeros(SHAPE, bool)
        mask[5:12, 20:31] = True
        np.save("mask.npy", mask)
        batch = batch.astype(np.float32)
        batch[5, 30:36, 4:9] = batch[6, :, 7] = np.nan
    np.save("batch/items.npy", batch)
    return ["reference.npy", *(["--mask", "mask.npy"] if masked else [])]


def _sensors():
    random = np.random.default_rng(0)
    reference = np.stack([press_cycle(random, None) for _ in range(60)])
    kinds = [None] * 5 + [fault for file in RECORDING_FAULTS.values() for fault in file.values()]
    np.save("reference.npy", reference)
    np.save("batch/items.npy", np.stack([*reference[:4], *(press_cycle(random, fault) for fault in kinds)]))
    return ["reference.npy", "--clean"]


def _jpegs():
    """Several times the working size, so that they are decoded at a reduced size."""
    reference = pictures(36, SHAPE)
    Path("reference").mkdir()
    for folder, items in (
        ("reference", reference),
        ("batch", _picture_batch(reference, colour=False)[[0, 1, 4, 5, 17, 18, 40, 41]]),
    ):
        for number, item in enumerate(items):
            Image.fromarray(item).resize((200, 220), Image.Resampling.BICUBIC).save(f"{folder}/{number}.jpg")
    return ["reference", "--size", "22x20"]


def _aligned():
    """Keys that lie at any angle, which are turned and cropped."""
    shutil.copytree(SAMPLES / "keys", "reference")
    for number in (0, 1, 17, 44, 63, 88, 105):
        shutil.move(f"reference/key{number:03}.png", "batch")
    shutil.copy("reference/key002.png", "batch")
    return ["reference", "--size", "64x64"]


def _pretrained():
    reference = pictures(12, SHAPE)
    np.save("reference.npy", reference)
    np.save("batch/items.npy", _picture_batch(reference, colour=False)[[0, 4, 5, 17, 18, 42]])
    return ["reference.npy", "--clean", "--pretrained"]


def _tables():
    random = np.random.default_rng(0)
    made = [cycles.cycle(random, speed_varies=False, rows=200) for _ in range(46)]
    cycles.write_cycles(Path("reference"), made[:40])
    spoilt = [cycles.spoil(values, fault, random)[0] for values, fault in zip(made[42:], cycles.FAULTS, strict=True)]
    cycles.write_cycles(Path("batch"), [made[0], *made[40:42], *spoilt])
    return ["reference", "--clean"]


def _accepted_pictures():
    """The items in the folder `accepted` are accepted after the fit."""
    arguments, dim = _arrays(), gaussian_filter(pictures(30, SHAPE, seed=3), (0, 1, 1)) // 2
    dim[[19, 28, 29], 10:14, 10:14] += 90
    write_folder(Path("accepted"), dim[:20])
    np.save("batch/later.npy", dim[17:])
    return arguments


def _accepted_tables():
    arguments, random = _tables(), np.random.default_rng(1)
    raised = [cycles.cycle(random, speed_varies=False, rows=200) + 100 * cycles.NOISE * [0, 0, 1, 0] for _ in range(24)]
    raised[-1][50:80, 1] += 1
    cycles.write_cycles(Path("accepted"), raised[:20])
    cycles.write_cycles(Path("batch/later"), raised[19:])
    return arguments


def _strips():
    """Long and thin, so that the detector sees a finer copy."""
    shape = (16, 200)
    np.save("reference.npy", reference := pictures(30, shape))
    new = pictures(6, shape, seed=1)
    new[3, 6:9, 150:153] += np.uint8(60)
    new[4, :, 40] = new[5] = 0
    np.save("batch/items.npy", np.concatenate([reference[:2], new]))
    return ["reference.npy", "--clean"]


def _hums():
    """Good windows to fit on; then fitted ones, new ones, a faint tone, a click and an offset."""
    random, time = np.random.default_rng(0), np.arange(2048)[:, None] / 8000
    hums = np.sin(2 * np.pi * 120 * time + random.uniform(0, 7, (48, 1, 2))) + random.normal(0, 0.1, (48, 2048, 2))
    hums[45] += np.sin(2 * np.pi * 2510 * time) * [0, 0.08]
    hums[46, 700, 0] += 3
    hums[47] += [1, 0]
    return hums[:40].astype(np.float32), hums[38:].astype(np.float32)


def _sound():
    for path, windows in zip(("reference.wav", "batch/later.wav"), _hums(), strict=True):
        wavfile.write(path, 8000, windows.reshape(-1, 2))
    return ["reference.wav", "--window", "2048", "--clean"]


def _spectra_of_a_stack():
    """Each sensor is a row here."""
    for path, windows in zip(("reference.npy", "batch/items.npy"), _hums(), strict=True):
        np.save(path, windows.mT)
    return ["reference.npy", "--rate", "8000", "--clean"]


def _kinds():
    """Two products of different proportions."""
    for name, shape in (("square", (24, 20)), ("wide", (16, 150))):
        items = pictures(29, shape) if name == "square" else 255 - pictures(29, shape, seed=1)
        items[-1, 5:9, 8:12] ^= 128
        write_folder(Path("reference", name), items[:26])
        write_folder(Path("batch", name), items[25:])
    return ["reference", "--clean"]


def _tiles():
    reference, new = pictures(20, SHAPE), pictures(4, SHAPE, seed=1)
    new[2, 30:32, 20:22] += np.uint8(50)
    new[3] //= 3
    np.save("reference.npy", reference)
    np.save("batch/items.npy", np.concatenate([reference[:2], new]))
    return ["reference.npy", "--clean", "--size", "22x20", "--tile", "24"]


def _gaps():
    """Recordings that lack a sensor, or a part of one."""
    arguments, batch = _sensors(), np.load("batch/items.npy")
    batch[::2, :, 0] = batch[1::4, 10:30, 2] = np.nan
    np.save("batch/items.npy", batch)
    return arguments


# By the first format version that has each case.
CASES = {
    1: {
        "grey": _arrays,
        "colour": lambda: _arrays(colour=True),
        "masked": lambda: _arrays(masked=True),
        "sensors": _sensors,
        "jpeg": _jpegs,
    },
    2: {
        "aligned": _aligned,
        "pretrained": _pretrained,
        "tables": _tables,
        "accepted": _accepted_pictures,
        "accepted-tables": _accepted_tables,
    },
    3: {"strips": _strips, "sound": _sound, "spectra": _spectra_of_a_stack},
    4: {"kinds": _kinds, "tiles": _tiles, "gaps": _gaps},
}


def report_cards(page):
    """For each flagged item of a report: its words, and its picture and the normal one as 4×4 grey levels."""
    cards = []
    for card in re.findall(r"<article.*?>(.*?)</article>", page, re.DOTALL):
        pictures = re.findall(r'base64,([^"]+)" alt="The (?:flagged|average normal) item', card)
        images = (Image.open(io.BytesIO(base64.b64decode(data))) for data in pictures)
        levels = [np.asarray(image.convert("L").resize((4, 4), Image.Resampling.BOX)).ravel() for image in images]
        if 'class="reason"' in card:
            words = re.findall(r"<h3>.*?</h3>|<b class=\"reason\">.*?</b>|<p>.*?</p>", card)
            cards.append({"words": re.sub(r"<.*?>", "", " | ".join(words)), "images": np.ravel(levels).tolist()})
    return cards


def main(program, version, names):
    def run(*arguments):
        return subprocess.check_output([program, *arguments], text=True)

    for name, make in (case for first, cases in CASES.items() if first <= version for case in cases.items()):
        if names and name not in names:
            continue
        with TemporaryDirectory() as scratch, chdir(scratch):
            Path("batch").mkdir()
            run("fit", *make(), "--output", "model")
            if Path("accepted").exists():
                run("accept", "accepted", "--model", "model", "--output", "model")
            rows = run("score", "batch", "--model", "model", "--format", "jsonl", "--report", "page.html")
            info = json.loads(run("info", "model", "--json"))
            expected = {
                "rows": [json.loads(row) for row in rows.splitlines()],
                "cards": report_cards(Path("page.html").read_text()),
                "info": info,
            }
            Path("expected.json").write_text(json.dumps(expected))
            with zipfile.ZipFile(FOLDER / f"version{info['format_version']}-{name}.zip", "w", zipfile.ZIP_LZMA) as file:
                for path in ("model", "expected.json", *sorted(Path("batch").rglob("*"))):
                    file.write(path)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3:])
