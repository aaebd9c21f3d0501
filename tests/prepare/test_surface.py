import numpy as np
import pytest

from rfpca_cli.jobs.opening import Opener
from rfpca_cli.listener import Listener
from tests.data import datasets, surfaces
from tests.support import public, write_npy

SHAPE = (400, 420)


def chosen(*paths, **given):
    """The tile that a fit would take."""
    opener = Opener.of({"jobs": 1, **given}, Listener())
    with opener.run(opener.catalog(list(map(str, paths)))) as run:
        return run.stack.preparation.tile


@pytest.mark.parametrize("name", datasets.PHOTO_SETS)
def test_photographs_of_parts_get_no_tiles(name):
    assert chosen(*public(datasets.photos, name)[0][:15]) is None


@pytest.mark.parametrize("scale", [np.uint8(1), np.uint16(200)])
@pytest.mark.parametrize("surface", [surfaces.brushed, surfaces.woven, surfaces.labelled])
def test_surfaces_get_tiles_if_there_are_enough_and_they_are_shrunk(surface, scale):
    random = np.random.default_rng(0)
    items = np.array([surface(random, SHAPE) for _ in range(10)]) * scale
    items[0] = 0
    assert chosen(write_npy("a.npy", items)) == 128
    assert chosen("a.npy", size="native") is None
    assert chosen(write_npy("few.npy", items[1:])) is None


@pytest.mark.parametrize("rate", [0.05, 1000])
def test_a_flat_field_is_no_surface(rate):
    random = np.random.default_rng(0)
    items = random.poisson(rate * random.normal(1, 0.05, SHAPE), (12, *SHAPE)).astype(np.uint16)
    assert chosen(write_npy("a.npy", items)) is None


def test_a_surface_that_changes_little_by_little_is_a_run():
    random = np.random.default_rng(0)
    steps = np.array([surfaces.brushed(random, SHAPE) for _ in range(24)], np.float32)
    items = [steps[at : at + 12].mean(axis=0) for at in range(12)]
    assert chosen(write_npy("a.npy", items)) is None
