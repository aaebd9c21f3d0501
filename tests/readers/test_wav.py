"""Sound files as recorders write them. The oracle is the array that they were written from."""

import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile
from scipy.signal import correlate

from rfpca_cli import RFPCA, RfpcaWarning, screen
from rfpca_cli.options import ReadSettings
from rfpca_cli.readers.formats import probe_file
from rfpca_cli.readers.source import Hints
from tests.support import refused, rfpca

RATE, WINDOW = 8000, 16
PCM_GUID = bytes.fromhex("0100000000001000800000aa00389b71")


def sound(seed, rows=10 * WINDOW):
    """Two channels, in steps that 8 bits hold exactly."""
    return np.random.default_rng(seed).integers(-60, 60, (rows, 2)) / 128


def chunk(name, body, length=None):
    return name + struct.pack("<I", len(body) if length is None else length) + body + bytes(len(body) % 2)


def wav(values, bits=16, *, code=1, rate=RATE, extensible=False, length=None, before=b"", after=b""):
    size = bits // 8
    if code == 3:
        data = values.astype(f"<f{size}").tobytes()
    elif bits == 8:
        data = (values * 128 + 128).astype("u1").tobytes()
    else:
        data = (values * 2**31).astype("<i4").view("u1").reshape(-1, 4)[:, 4 - size :].tobytes()
    frame = size * values.shape[1]
    form = struct.pack("<HHIIHH", 0xFFFE if extensible else code, values.shape[1], rate, rate * frame, frame, bits)
    form += (struct.pack("<HHI", 22, bits, 3) + PCM_GUID) * extensible
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", form) + before + chunk(b"data", data, length) + after, length)


def save(path, content):
    Path(path).write_bytes(content)
    return path


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wav")
    wavfile.write(folder / "good.wav", RATE, (sound(0, 60 * WINDOW) * 2**15).astype(np.int16))
    said = rfpca("fit", "good.wav", "--window", WINDOW, "-o", "model", cwd=folder).err
    assert "2 sensors (channel 0, channel 1); windows of 16 rows, every 16; 8,000 Hz" in said
    return folder / "model"


@pytest.mark.parametrize(
    "form",
    [
        *({"bits": bits} for bits in (8, 16, 24, 32)),
        *({"bits": bits, "code": 3} for bits in (32, 64)),
        {"bits": 24, "extensible": True},
        {"before": chunk(b"bext", b"odd"), "after": chunk(b"LIST", bytes(4 * WINDOW))},
    ],
    ids=lambda form: " ".join(map(str, form)),
)
def test_every_form_is_on_one_scale(model, reads_as, form):
    reads_as(save("a.wav", wav(sound(1), **form)), model, sound(1).reshape(-1, WINDOW, 2))


@pytest.mark.parametrize(("length", "said"), [(0, "longer"), (128, "longer"), (0xFFFFFFFF, "shorter")])
def test_a_length_that_was_never_filled_in(model, length, said):
    with pytest.warns(RfpcaWarning, match=f"a.wav is {said} than its header says"):
        rows = screen(save("a.wav", wav(sound(1), length=length)), model)
    expected = RFPCA.load(model).expected_weights(sound(1).reshape(-1, WINDOW, 2))
    assert [row.weight for row in rows] == pytest.approx(list(expected), rel=1e-5)


def test_a_click_is_timed_and_files_that_do_not_suit_get_their_cause(model):
    values = sound(2)
    values[100, 1] = 20
    files = {
        "click.wav": wav(values, 32, code=3),
        "fast.wav": wav(sound(2), rate=2 * RATE),
        "mono.wav": wav(sound(2)[:, :1]),
        "packed.wav": wav(sound(2), 8, code=0x161),
        "cut.wav": wav(sound(2))[:30],
    }
    done = rfpca("score", *(save(*file) for file in files.items()), "-m", model, "--explain")
    assert (done.rows[6]["sensor"], float(done.rows[6]["start"])) == ("channel 1", 100 / RATE)
    assert [row["reason"] for row in done.rows[10:]] == ["unreadable"] * 4
    for cause in ("rate is 16000 Hz, not 8000 Hz", "it has 1 channel", "cannot be decoded", "header is cut"):
        assert cause in done.err
    refused("score", "click.wav", "-m", model, "--rate", 44100, saying=["--rate contradicts"])


def test_each_file_is_an_item_without_a_window():
    for seed in range(8):
        save(f"{seed}.wav", wav(sound(seed, 12), 24))
    Path("labels.csv").write_text("file,label\n0.wav,1\n1.wav,0\n")
    rfpca("score", ".", "--columns", 1, "--max-iter", 1, "--weight-below", 1e-300, "--keep", "kept.npy")
    assert np.array_equal(np.load("kept.npy"), [sound(seed, 12)[:, 1:] for seed in range(8)])


@pytest.mark.parametrize("name", ["a.flac", "a.aiff", "a.w64", "a.caf", "a.au"])
def test_other_lossless_formats(model, reads_as, name):
    soundfile.write(name, sound(1), RATE)
    reads_as(".", model, sound(1).reshape(-1, WINDOW, 2))


@pytest.mark.parametrize(("name", "coding"), [("a.mp3", None), ("a.ogg", None), ("a.wav", "ULAW"), ("a.wav", "GSM610")])
def test_a_window_of_lossy_sound_is_as_when_the_whole_file_is_decoded(name, coding):
    soundfile.write(name, sound(1, 80_000)[:, 0], RATE, coding)
    (source,) = probe_file(name, Hints(ReadSettings(window=WINDOW)), "sound").sources()
    with soundfile.SoundFile(name) as file:
        assert source.stored(50_001, 52_000, (0,))[:, 0] == pytest.approx(file.read(60_000)[50_001:52_000], abs=1e-5)


def test_a_cut_flac_file_is_named(model):
    soundfile.write("a.flac", sound(1, 1000 * WINDOW), RATE)
    save("a.flac", Path("a.flac").read_bytes()[:12_000])
    done = rfpca("score", "a.flac", save("b.wav", wav(sound(1))), "-m", model)
    *whole, last = (row for row in done.rows if row["source"] == "a.flac")
    assert (last["reason"], "cannot read a.flac" in done.err) == ("unreadable", True)
    assert whole
    assert all(row["score"] for row in whole)
    assert probe_file("a.flac", Hints(ReadSettings()), "sound").outcome.cause == "the file is cut short"


def encoded(name, coding=None, seed=1, rate=RATE):
    """The bytes of a file of 20,000 samples, and what libsndfile decodes from them in one read."""
    soundfile.write(name, sound(seed, 20_000)[:, 0], rate, coding)
    with soundfile.SoundFile(name) as file:
        return bytearray(Path(name).read_bytes()), file.read(file.frames)


def decoded(name, content):
    source, *rest = probe_file(save(name, content), Hints(ReadSettings(window=WINDOW)), "sound").sources()
    return source.stored(0, source.rows, (0,))[:, 0], " ".join([*source.notes, *(each.cause for each in rest)])


@pytest.mark.parametrize(("name", "coding"), [("a.ogg", "VORBIS"), ("a.ogg", "OPUS"), ("a.flac", None)])
def test_joined_files_are_read_as_one(name, coding):
    (first, start), (second, end) = encoded(name, coding), encoded(name, coding, seed=2)
    values, said = decoded(name, first + second)
    assert values == pytest.approx(np.r_[start, end], abs=1e-6)
    assert not said


def test_an_mp3_is_read_to_its_end_whatever_it_states(capfd):
    content, expected = encoded("a.mp3")
    for changed in (content.replace(b"Xing", bytes(4)), content + content):
        values, _ = decoded("a.mp3", changed)
        lag = correlate(values, expected[-2000:], "valid")[::-1].argmax()
        assert values[len(values) - lag - 2000 :][:2000] == pytest.approx(expected[-2000:], abs=1e-4)
    assert len(values) >= 2 * len(expected)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("coding", ["ULAW", "IMA_ADPCM", "GSM610"])
@pytest.mark.parametrize("length", [0, 1300])
def test_compressed_wav_with_a_stale_length(coding, length):
    content, expected = encoded("a.wav", coding)
    struct.pack_into("<I", content, content.index(b"data") + 4, length)
    values, said = decoded("a.wav", content)
    assert np.array_equal(values[:20_000], expected[:20_000])
    assert "longer than its header says" in said


def test_sound_that_cannot_be_read_is_never_lost_in_silence():
    content, _ = encoded("a.au", "ULAW")
    struct.pack_into(">I", content, 8, 5000)
    assert "longer than its header says" in decoded("a.au", content)[1]
    content, _ = encoded("a.ogg")
    assert "change after 20,000 samples" in decoded("a.ogg", content + encoded("a.ogg", rate=2 * RATE)[0])[1]


@pytest.mark.parametrize("shift", [0, 8])
def test_24_bits_in_either_end_of_4_bytes_are_refused(model, shift):
    content = bytearray(wav(sound(1) / 2**shift + 2.0**-31 * (shift > 0), 32))
    content[34] = 24
    refused("score", save("a.wav", content), "-m", model, saying=["a.wav", "samples of 24 bits, and 8 bytes for 2"])


def test_zeros_that_fill_a_block_are_no_sound(model, reads_as):
    reads_as(save("a.wav", wav(sound(1)).ljust(4096, b"\0")), model, sound(1).reshape(-1, WINDOW, 2))
