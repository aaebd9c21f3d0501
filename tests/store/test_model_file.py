import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from rfpca_cli import RFPCA, RfpcaError
from rfpca_cli.store.container import pack, unpack
from tests.data import synthetic
from tests.store.released import unpack_release
from tests.support import pictures, refused, rfpca, write_hdf5, write_npy


def test_it_is_plain_hdf5_as_the_contract_says(grey_model):
    with h5py.File(grey_model) as file:
        assert [file[name].shape for name in ("mean", "rowcov", "colcov")] == [(24, 20), (24, 24), (20, 20)]
        assert file.attrs.keys() >= {"format_version", "df", "log_likelihood", "iterations"}


def test_its_size_does_not_grow_with_the_items():
    for count in (20, 20_000):
        RFPCA().fit(synthetic.draw(np.random.default_rng(0), count)).save(f"{count}")
    assert Path("20000").stat().st_size == pytest.approx(Path("20").stat().st_size, rel=1e-3)


def test_a_saved_model_gives_the_rows_of_a_run_without_one(tmp_path):
    data = write_npy(tmp_path / "a.npy", pictures(80, colour=True))
    rfpca("fit", data, "-o", "model", "--size", "12x12")
    assert rfpca("score", data, "-m", "model").out == rfpca("score", data, "--size", "12x12").out


def test_no_changed_byte_changes_a_result(grey_model):
    content, items = grey_model.read_bytes(), pictures(3)
    expected, caught = RFPCA.load(grey_model).score_samples(items), 0
    for at in [*range(0, 6000, 61), *range(6000, len(content), len(content) // 40)]:
        Path("model").write_bytes(content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :])
        try:
            assert RFPCA.load("model").score_samples(items).tolist() == expected.tolist()
        except RfpcaError:
            caught += 1
    assert caught > 60


def test_cut_altered_newer_and_foreign_files_are_named(grey_model):
    Path("cut").write_bytes(grey_model.read_bytes()[:50_000])
    Path("text").write_text("no model")
    for name, key, value in (("altered", "df", 3.0), ("newer", "format_version", 99)):
        with h5py.File(shutil.copy(grey_model, name), "a") as file:
            file.attrs[key] = value
    write_hdf5("data.h5", data=pictures(3))
    causes = {"cut": "damaged", "altered": "checksum", "newer": "version 99", "text": "not an", "data.h5": "not an"}
    for name, cause in {**causes, "absent": "No such file"}.items():
        refused("info", name, saying=[name, cause])


def test_the_version_is_checked_first_and_then_the_sizes(grey_model):
    with h5py.File(shutil.copy(grey_model, "model"), "a") as file:
        file.create_dataset("vast", (1 << 20, 1 << 20), "u1", chunks=True)
    with pytest.raises(RfpcaError, match="claim 1,048,5"):
        RFPCA.load("model")
    with h5py.File("model", "a") as file:
        file.attrs["format_version"] = 99
        del file["rowcov"]
    with pytest.raises(RfpcaError, match="newer rfpca"):
        RFPCA.load("model")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["version1-grey", "version2-accepted"])
def test_a_right_checksum_does_not_excuse_a_wrong_structure(name):
    unpack_release(name)
    with h5py.File("model") as file:
        attributes, arrays = unpack(file)
    del attributes["sha256"]
    spoilt = [(attributes, {key: arrays[key] for key in arrays.keys() - {lost}}) for lost in arrays]
    spoilt += [({key: attributes[key] for key in attributes.keys() - {lost}}, arrays) for lost in ("df", "settings")]
    spoilt += [
        (attributes, arrays | {key: change(arrays[key])})
        for key in ("rowcov", "colcov")
        for change in (np.negative, np.ravel)
    ]
    spoilt += [(attributes, arrays | {key: arrays[key][:, :-1]}) for key in arrays if key.endswith("prototypes")]
    for content in spoilt:
        Path("spoilt").write_bytes(pack(*content))
        with pytest.raises(RfpcaError, match="spoilt is damaged: its checksum matches"):
            RFPCA.load("spoilt")
