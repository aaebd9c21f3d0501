"""Good files in formats that are not read. None may be called damaged, or a table."""

import gzip
import lzma
import re
from pathlib import Path

import numpy as np
import pytest

from rfpca_cli import RfpcaError, RfpcaWarning, screen
from tests.support import pictures, write_folder

PIXELS = np.random.default_rng(0).poisson(300, 4096).astype("<u2").tobytes()
FITS = b"SIMPLE  =                    T".ljust(2880) + PIXELS
EDF = b"{\nHeaderID = EH:000001:000000:000000 ;\nDim_1 = 64 ;\n".ljust(1022) + b"}\n" + PIXELS
UNKNOWN = b"width, 64\nheight, 64\n" * 40 + PIXELS
FILES = {
    "a.fits.gz": (gzip.compress(FITS), "FITS"),
    "a.xz": (lzma.compress(FITS), "FITS"),
    "a.dcm": (b"II*\0\0\0\1\0".ljust(128, b"\0") + b"DICM" + PIXELS, "DICOM"),
    "a.edf": (EDF, "EDF"),
    "a.dat": (EDF, "EDF"),
    "a.cbf": (b"###CBF: VERSION 1.5\n" + UNKNOWN, "CBF"),
    "a.img": (b"{\nHEADER_BYTES=  512;\n".ljust(512) + PIXELS, "SMV"),
    "a.nii.gz": (gzip.compress(b"\x5c\x01".ljust(344, b"\0") + b"n+1\0" + PIXELS), "NIfTI"),
    "a.npy.gz": (gzip.compress(b"\x93NUMPY\1\0" + PIXELS), "Unpack"),
}


def refusal(path):
    with pytest.raises(RfpcaError) as caught:
        screen(path)
    assert not re.search("column|sensor|table|not text|cut short|Replace", str(caught.value))
    assert caught.value.remedy
    return str(caught.value)


@pytest.mark.parametrize("name", FILES)
def test_the_format_is_named_for_a_file_and_for_a_folder(name):
    content, words = FILES[name]
    Path(name).write_bytes(content)
    Path("index.html").write_text("<html></html>")
    assert words in refusal(name)
    assert words in refusal(".")


@pytest.mark.parametrize("name", ["a.frame", "a.dat"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_binary_data_after_a_header_of_text_is_no_table(name, pack):
    Path(name).write_bytes(pack(UNKNOWN))
    assert "no format that rfpca knows" in refusal(name)


def test_a_preview_does_not_hide_the_frames(tmp_path, grey_model):
    (write_folder(tmp_path, pictures(1)) / "a.fits").write_bytes(FITS)
    with pytest.warns(RfpcaWarning, match="it is a FITS file. Convert"):
        screen(".", grey_model)
