"""PNG files give the same rows whether libpng or Pillow decodes them."""

import zlib
from pathlib import Path

from tests.support import pictures, rfpca, write_folder


def chunk(kind, content):
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)


def test_sound_and_damaged_files(colour_model):
    write_folder(Path("in/grey"), pictures(2))
    head = (write_folder(Path("in"), pictures(2, colour=True)) / "frame0.png").read_bytes()[:33]
    row = b"\0" + bytes(60)
    streams = zlib.compress(row * 24)[:12], b"no zlib", zlib.compress(b"\x09" + (row * 24)[1:]), zlib.compress(row * 30)
    for number, stream in enumerate(streams):  # with right checksums
        Path(f"in/spoilt{number}.png").write_bytes(head + chunk(b"IDAT", stream) + chunk(b"IEND", b""))
    with_libpng, without = (rfpca("score", "in", "-m", colour_model, without=each) for each in ((), ("imagecodecs",)))
    assert with_libpng == without
    assert [row["reason"] for row in without.rows].count("unreadable") == 3


def test_a_damaged_header_is_not_believed(grey_model):
    whole = (write_folder(Path("in"), pictures(1)) / "frame0.png").read_bytes()
    Path("in/other size.png").write_bytes(whole[:19] + b"\x10" + whole[20:])
    Path("in/no size.png").write_bytes(whole[:8] + chunk(b"IHDR", bytes(8) + whole[24:29]) + whole[33:])
    done = rfpca("score", "in", "-m", grey_model)
    assert [row["reason"] for row in done.rows[1:]] == ["unreadable"] * 2
    assert done.err.count("PNG header is cut or damaged") == 2
