"""Vibration and sound, and the finer copies of long items."""

import json

import h5py
import numpy as np
import pytest
from scipy.io import wavfile
from scipy.signal import welch

from rfpca_cli import RFPCA, accept, screen
from rfpca_cli.prepare import recordings
from rfpca_cli.prepare.detection_copy import DetectionCopy, log_spectra
from tests.data import fault_free, trials
from tests.harness import auroc
from tests.support import SAMPLES, pictures, public, refused, rfpca, write_folder, write_npy

RATE, LENGTH = 8000, 2048
BAND = RATE / 2 / 128
TIME = np.arange(LENGTH) / RATE


def hums(count, seed=0):
    """(count, LENGTH, 2)"""
    random = np.random.default_rng(seed)
    phases = random.uniform(0, 2 * np.pi, (count, 1, 2))
    return np.sin(2 * np.pi * 120 * TIME[:, None] + phases) + random.normal(0, 0.1, (count, LENGTH, 2))


def with_tone(items, frequency=2510, size=0.05):
    return items + np.outer(size * np.sin(2 * np.pi * frequency * TIME), [0, 1])


@pytest.fixture(scope="module")
def model():
    return RFPCA(clean=True, rate=RATE).fit(hums(150))


def test_the_spectra_are_scipys():
    signals = np.random.default_rng(0).normal(size=(3, 2, 5000)).cumsum(axis=2) % 7
    centred = signals - signals.mean(axis=2, keepdims=True)
    window = np.square(np.sin(np.pi * (np.arange(256) + 0.5) / 256))
    power = welch(centred, window=window, detrend=False, return_onesided=False)[1][..., :129]
    expected = 10 * np.log10((power[..., 1:] + power[..., :-1]) / 2).mT
    assert log_spectra([signals], np.array([0.5, 3]), 256, 128) == pytest.approx(expected, abs=1e-3)


def test_a_long_item_read_in_pieces_has_the_same_spectra(monkeypatch):
    item, nothing = hums(8).reshape(-1, 2), np.zeros((128, 2), bool)
    copy = DetectionCopy((128, 4), (0, 1), (1.0, 1.0), 512)
    preparation = recordings.RecordingPreparation(
        input_shape=item.shape, size=(128, 2), gray=False, mask=nothing, unobserved=nothing, copy=copy
    )
    monkeypatch.setattr(recordings, "LONG_CELLS", 6000)
    whole = preparation.prepare(item[None, ..., None], None).copies
    assert preparation.prepare_long(item).copies == pytest.approx(whole, abs=0.2)


def test_a_faint_tone_is_flagged_with_its_sensor_and_frequency(model):
    assert np.mean(model.predict(hums(200, seed=1)) < 0) <= 0.03
    for row in model.explain(with_tone(hums(6, seed=2))):
        assert (row.reason, row.sensor, row.frequency) == ("spectrum", "1", pytest.approx(2510, abs=BAND))


def test_offsets_clicks_and_stuck_values_are_still_found(model):
    items = hums(4, seed=3)
    items[0, :, 0] += 0.3
    items[1, 900, 1] += 1.5
    items[2, 500:600, 0] = items[2, 500, 0]
    items[3, :, 1] = np.nan
    offset, click, stuck, lacking = model.explain(items)
    assert (offset.outlier, click.reason, stuck.reason, lacking.outlier) == (True, "spot", "stuck", False)
    assert click.place == (pytest.approx(900, abs=16), 1)


def test_the_weights_are_those_of_the_curves(model):
    curves = RFPCA(clean=True, signal="curve").fit(hums(150))
    assert np.array_equal(curves.mean_, model.mean_)
    assert np.array_equal(curves.expected_weights(hums(5, seed=1)), model.expected_weights(hums(5, seed=1)))


def test_a_tone_can_be_accepted_and_another_is_still_found(model):
    wider = accept(with_tone(hums(20, seed=4)), model)
    assert np.mean(wider.predict(later := with_tone(hums(20, seed=5))) < 0) <= 0.15
    assert {row.outlier for row in screen(with_tone(later[:4], 900, 0.1), wider)} == {True}


def test_sensors_may_lie_along_the_rows():
    items = np.concatenate([hums(110), with_tone(hums(1, seed=1), size=0.1)]).mT
    rows = rfpca("detect", write_npy("hums.npy", items), "--explain", "--maps", "maps.h5", "--report", "a.html").rows
    assert (rows[0]["index"], rows[0]["row"], rows[0]["sensor"]) == ("110", "1", "1")
    assert float(rows[0]["frequency"]) == pytest.approx(2510 / RATE, abs=BAND / RATE)
    with h5py.File("maps.h5") as file:
        assert np.unravel_index(file["map"][0].argmax(), (2, 128)) == (1, pytest.approx(2510 / BAND, abs=1))


def test_a_file_may_hold_a_curve_beside_a_vibration():
    items = hums(112)
    items[..., 0] = np.hanning(LENGTH) + items[..., 0] / 500
    items[110:111] = with_tone(items[110:111], size=0.1)
    items[111, 1000:1200, 0] += 0.05
    wavfile.write("both.wav", RATE, items.reshape(-1, 2).astype(np.float32))
    done = rfpca("score", "both.wav", "--window", LENGTH, "--explain")
    assert "compared as curves, and by the spectra of channel 1" in done.err
    tone, bump = done.rows[110:]
    assert (tone["sensor"], float(tone["frequency"])) == ("channel 1", pytest.approx(2510, abs=BAND))
    assert (bump["outlier"], bump["sensor"], bump["frequency"]) == ("1", "channel 0", "")


def test_the_sample_sound_through_a_saved_model():
    rfpca("fit", SAMPLES / "fan.wav", "--window", 800, "-o", "model")
    assert json.loads(rfpca("info", "model", "--json").out)["signal"] == "spectrum"
    rows = rfpca("detect", SAMPLES / "fan.wav", "-m", "model", "--explain", "--report", "page.html").rows
    found = {row["index"]: (row["reason"], row["frequency"]) for row in rows[:3]}
    assert (found["41"], found["77"], found["103"][0]) == (("spectrum", "1320"), ("spot", ""), "spectrum")
    with open("page.html") as page:
        assert "departs most near 1320 Hz" in page.read()
    refused("score", SAMPLES / "fan.wav", "-m", "model", "--signal", "curve", saying=["--signal contradicts"])
    refused("score", SAMPLES / "parts", "--signal", "spectrum", saying=["needs recordings"])


@pytest.mark.parametrize("name", ["gearbox", "propeller"])
def test_real_machines(tmp_path, name):
    normal, faulty = trials.scores(tmp_path, public(trials.labelled, name), "--clean").values()
    assert auroc(normal, faulty) >= 0.995
    assert np.mean(faulty > 2) >= 0.97
    assert np.mean(normal > 2) <= 0.025


def test_curves_get_no_column_of_frequencies():
    items = fault_free.curves(np.random.default_rng(0), 30).repeat(3, axis=1)
    assert "frequency" not in rfpca("score", write_npy("curves.npy", items), "--explain").out


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.slow
def test_a_long_strip_keeps_a_fine_flaw(tmp_path, colour):
    items = pictures(41, (24, 256), colour=colour)
    items[-1, 10:14, 200:204:2] = 255
    items[-1, 10:14, 201:204:2] = 0
    rfpca("fit", write_folder(tmp_path / "good", items[:-1]), "--clean", "-o", "model")
    write_folder(tmp_path / "odd", items[-1:])
    (row,) = rfpca("detect", "odd", "-m", "model", "--explain", "--report", "page.html", "--maps", "maps").rows
    assert (int(row["row"]), int(row["col"])) == (pytest.approx(12, abs=3), pytest.approx(202, abs=4))
    assert RFPCA.load("model").mean_.shape == (24, 128 * (3 if colour else 1))


@pytest.mark.parametrize("cycles", [15, 44, 44.5])
def test_a_hum_that_fits_the_window_may_start_at_another_phase(cycles):
    def hum(windows, phase):
        time = np.arange(windows * 800) / 800
        return 0.2 * np.sin(2 * np.pi * cycles * time + phase) + np.random.default_rng(phase).normal(0, 0.03, len(time))

    screen(hum(100, 0), model := RFPCA(clean=True), window=800)
    later = hum(60, 2)
    later[400:500] += 0.15
    rows = screen(later, model)
    assert rows[0].outlier
    assert sum(row.outlier for row in rows[1:]) <= 4


@pytest.mark.parametrize("frequency", [200, 2510])
def test_a_loud_tone_has_its_frequency_too(model, frequency):
    for row in model.explain(with_tone(hums(3, seed=2), frequency, size=1.5)):
        assert (row.reason, row.frequency) == ("spectrum", pytest.approx(frequency, abs=BAND))


def test_at_a_high_rate_low_tones_are_told_apart():
    random, time = np.random.default_rng(0), np.arange(48_000) / 48_000
    items = 0.2 * np.sin(2 * np.pi * 147.3 * time + random.uniform(0, 7, (63, 1))) + random.normal(0, 0.2, (63, 48_000))
    items[60:] += 0.1 * np.sin(2 * np.pi * np.outer([25, 90, 9000], time))
    rows = RFPCA(clean=True, rate=48_000).fit(items[:60, :, None]).explain(items[60:, :, None])
    assert [row.frequency for row in rows] == [
        pytest.approx(25, abs=9),
        pytest.approx(90, abs=9),
        pytest.approx(9000, abs=125),
    ]


def test_a_long_smooth_curve_with_a_little_noise_stays_a_curve():
    random, place = np.random.default_rng(0), np.linspace(0, 1, 20_000)
    items = random.normal(1, 0.03, (40, 1)) * np.exp(-np.square(place - 0.3) / 0.02) + random.normal(
        0, 0.02, (40, 20_000)
    )
    items[7, 500:600] += 0.2
    row = screen(items[..., None])[7]
    assert (row.frequency, row.place[0]) == (None, pytest.approx(550, abs=160))


def test_a_machine_that_is_mostly_off_is_still_compared_by_its_spectra():
    items = hums(160)
    items[:90] = 0
    items[120] = with_tone(items[120])
    assert screen(items, rate=RATE)[120].reason == "spectrum"
