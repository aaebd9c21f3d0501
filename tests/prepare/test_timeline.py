"""An item that is too long to hold is read in pieces, and gives what it would give whole."""

import tracemalloc

import numpy as np
import pytest
from scipy.io import wavfile

from rfpca_cli import RFPCA, RfpcaWarning, screen
from rfpca_cli.prepare.timeline import Timeline, long_on_timeline, on_timeline
from rfpca_cli.readers.recording import LONG_CELLS


@pytest.mark.parametrize("stretched", [False, True])
def test_pieces_give_what_the_whole_does(stretched):
    values = np.random.default_rng(0).normal(size=(LONG_CELLS + 77, 2))
    join = LONG_CELLS // 2
    values[join - 9000 : join + 5, 0], values[join, 1], values[1000:9000, 1] = 3, 50, np.nan
    timeline = Timeline(len(values) + 5000, 128, stretched)
    (means, extras), (expected, its_extras) = long_on_timeline(values, timeline), on_timeline(values[None], timeline)
    assert means == pytest.approx(expected, nan_ok=True)
    for name, extra in its_extras.items():
        assert extras[name] == pytest.approx(extra, nan_ok=True)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("short"), np.random.default_rng(0)
    for number in range(8):
        np.savetxt(folder / f"{number}.csv", random.normal(50, 9, (20, 2)), delimiter=",", header="a,b", comments="")
    screen(folder, fitted := RFPCA(max_iter=1))
    return fitted


def test_a_code_is_named_at_the_end_of_a_long_recording(model):
    with open("long.csv", "w") as file:
        file.write("a,b\n" + "41,52\n57,49\n" * (LONG_CELLS // 3) + "50,-9999\n41,52\n")
    with pytest.warns(RfpcaWarning, match="long.csv has -9999 for b"):
        assert [row.outlier for row in screen("long.csv", model)] == [True]


def test_memory_does_not_grow_with_one_recording(model):
    peaks = []
    for rows in (2 * LONG_CELLS, 8 * LONG_CELLS):
        wavfile.write("long.wav", 8000, np.random.default_rng(0).integers(-999, 999, (rows, 2), np.int16))
        tracemalloc.start()
        assert screen("long.wav", model)[0].score > 2
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
