"""Running the real command, and data that several tests need."""

import base64
import csv
import io
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from tests.data.datasets import REFERENCE
from tests.harness import RFPCA, MissingDataError
from tests.launcher import launch

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "sample_data"


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out, newline="")))

    def column(self, name):
        return np.array([float(row[name] or "nan") for row in self.rows])


def command(*arguments, without=()):
    """`without` names modules that are to seem not installed."""
    hide = f"import sys; sys.modules.update(dict.fromkeys({without!r})); from rfpca_cli.cli import main; main()"
    return [*((sys.executable, "-c", hide) if without else RFPCA), *map(str, arguments)]


def rfpca(*arguments, status=0, without=(), **options):
    if without or options.keys() - {"cwd", "input"}:
        done = subprocess.run(command(*arguments, without=without), capture_output=True, check=False, **options)
    else:
        done = launch(list(map(str, arguments)), **options)
    result = Done(done.returncode, os.fsdecode(done.stdout), os.fsdecode(done.stderr))
    assert result.status == status, result.err
    for sign_of_a_bug in ("Traceback", "This is a bug", "Warning:"):
        assert sign_of_a_bug not in result.err
    return result


def refused(*arguments, saying, **options):
    """The command must fail with one message, that holds each of the words in `saying`, and a way out."""
    done = rfpca(*arguments, status=2, **options)
    assert done.err.count("error: ") == 1
    assert len(done.err[done.err.index("error: ") :].splitlines()) == 2
    for words in saying:
        assert str(words) in done.err
    return done


def pictures(count, shape=(24, 20), seed=0, *, colour=False):
    """8-bit pictures of one scene, with smooth variation and a little noise."""
    random = np.random.default_rng(seed)
    rows, cols = np.mgrid[: shape[0], : shape[1]]
    scene = 70 + 60 * rows / shape[0] + 50 * (cols > shape[1] / 3)
    items = scene + gaussian_filter(random.normal(0, 70, (count, *shape)), (0, 2, 2))
    if colour:
        items = items[..., None] * [1.1, 0.9, 0.6] + random.normal(0, 2, (count, 1, 1, 3))
    return np.clip(items + random.normal(0, 3, items.shape), 0, 255).astype(np.uint8)


def write_folder(folder, items, suffix=".png"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, item in enumerate(items):
        Image.fromarray(item).save(folder / f"frame{number}{suffix}")
    return folder


def write_npy(path, items):
    np.save(path, items)
    return path


def write_hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", **options)
    return path


def reference_file(name):
    if not (REFERENCE / name).exists():
        pytest.skip("the authors' reference data is not beside the project")
    return REFERENCE / name


def public(load, *arguments):
    try:
        return load(*arguments)
    except MissingDataError as error:
        pytest.skip(f"a public data set is missing; {error}")


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def report_cards(page):
    """For each flagged item of a report: its words, and its picture and the normal one as 4×4 grey levels."""
    cards = []
    for card in re.findall(r"<article.*?>(.*?)</article>", page, re.DOTALL):
        if 'class="reason"' not in card:
            continue
        levels = []
        for data in re.findall(r'base64,([^"]+)" alt="The (?:flagged|average normal) item', card):
            image = Image.open(io.BytesIO(base64.b64decode(data))).convert("L")
            levels += image.resize((4, 4), Image.Resampling.BOX).tobytes()
        words = re.findall(r'<h3>.*?</h3>|<b class="reason">.*?</b>|<p>.*?</p>', card)
        cards.append({"words": re.sub(r"<.*?>", "", " | ".join(words)), "images": levels})
    return cards
