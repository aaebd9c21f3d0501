import json
from pathlib import Path

import numpy as np
from PIL import Image

from rfpca_cli import accept, screen
from tests.support import pictures, rfpca

ODD = [(12, 10), (12, 10), (12, 10), (60, 25), (200, 170)]  # thumbnails, a strip and a poster


def folder_of(name, shapes, seed):
    Path(name).mkdir()
    for at, (item, shape) in enumerate(zip(pictures(len(shapes), seed=seed), shapes, strict=True)):
        Image.fromarray(item).resize(shape[::-1], Image.Resampling.BICUBIC).save(f"{name}/{at}.png")
    return name


def test_a_few_odd_sizes_are_flagged_and_do_not_set_the_size_of_all():
    usual = [(56 + down, 46 + across) for down, across in np.ndindex(8, 8)]  # no two alike
    folder = folder_of("all", ODD + usual, seed=0)
    reasons = [row["reason"] for row in rfpca("score", folder).rows]
    assert reasons[: len(ODD)] == ["size"] * len(ODD)
    assert reasons.count("size") == len(ODD)

    rfpca("fit", folder, "-o", "model")
    assert tuple(json.loads(rfpca("info", "model", "--json").out)["input_shape"]) in usual
    later = folder_of("later", [*ODD[2:], (120, 100), (60, 50)], seed=1)
    assert [row.reason for row in screen(later, "model")] == ["size", "size", "size", "", ""]
    assert [row.reason for row in screen(later, accept("later/2.png", "model"))] == ["size", "size", "", "", ""]
