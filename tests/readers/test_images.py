import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from rfpca_cli import RFPCA, RfpcaWarning, screen
from rfpca_cli.readers.resampling import resize
from tests.support import pictures, refused, rfpca, write_folder, write_npy

GREY, COLOUR = pictures(1)[0], pictures(1, colour=True)[0]
DEEP_GREY, DEEP_COLOUR = (item * np.uint16(256) + np.flip(item) for item in (GREY, COLOUR))
ALPHA = np.flip(GREY)


def pillow(pixels, form, mode=None, **options):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, form, **options)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def raw(content):
    return lambda path: path.write_bytes(content)


def png_chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png16(pixels, colour_type, size=(20, 24)):
    lines = b"".join(b"\0" + line.astype(">u2").tobytes() for line in pixels)
    header = struct.pack(">IIBBBBB", *size, 16, colour_type, 0, 0, 0)
    chunks = ((b"IHDR", header), (b"IDAT", zlib.compress(lines)), (b"IEND", b""))
    return raw(b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*chunk) for chunk in chunks))


def reversed_palette(path):
    image = Image.fromarray(255 - GREY)
    image.putpalette(np.repeat(np.arange(255, -1, -1), 3).astype(np.uint8).tobytes())
    image.save(path, "PNG")


GREY_FORMS = {
    "png": (pillow(GREY, "PNG"), GREY),
    "bmp": (pillow(GREY, "BMP"), GREY),
    "gif": (pillow(GREY, "GIF"), GREY),
    "pgm": (pillow(GREY, "PPM"), GREY),
    "webp": (pillow(GREY, "WEBP", lossless=True), GREY),
    "grey as rgb": (pillow(GREY, "PNG", "RGB"), GREY),
    "grey and alpha": (pillow(np.dstack([GREY, ALPHA]), "PNG"), GREY),
    "palette": (reversed_palette, GREY),
    "1-bit png": (pillow(GREY > 128, "PNG"), (GREY > 128) * 255),
    "1-bit pbm": (pillow(GREY > 128, "PPM"), (GREY > 128) * 255),
    "1-bit tiff": (tiff(GREY <= 128, photometric="miniswhite"), (GREY > 128) * 255),
    "text pgm": (raw(b"P2\n# made here\n20 24\n255\n" + " ".join(map(str, GREY.ravel())).encode()), GREY),
    "16-bit png": (pillow(DEEP_GREY, "PNG"), DEEP_GREY / 257),
    "16-bit png and alpha": (png16(np.dstack([DEEP_GREY, ALPHA]), 4), DEEP_GREY / 257),
    "12-bit pgm": (raw(b"P5 20 24 4095\n" + (DEEP_GREY >> 4).astype(">u2").tobytes()), (DEEP_GREY >> 4) / 4095 * 255),
    "white is zero": (tiff(255 - GREY, photometric="miniswhite"), GREY),
    "16-bit white is zero": (tiff(65535 - DEEP_GREY, photometric="miniswhite"), DEEP_GREY / 257),
    "big-endian": (tiff(DEEP_GREY, byteorder=">"), DEEP_GREY / 257),
    "float32": (tiff(np.float32(DEEP_GREY / 257)), DEEP_GREY / 257),
    "float64": (tiff(DEEP_GREY / 257, byteorder=">"), DEEP_GREY / 257),
    "signed": (tiff(GREY.astype(np.int16) - 100), GREY - 100.0),
    "palette tiff": (tiff(255 - GREY, colormap=np.tile(np.arange(255, -1, -1, dtype="u2") * 257, (3, 1))), GREY),
    "tiled": (tiff(GREY, tile=(16, 16), compression="zlib"), GREY),
}
COLOUR_FORMS = {
    "png": (pillow(COLOUR, "PNG"), COLOUR),
    "bmp": (pillow(COLOUR, "BMP"), COLOUR),
    "ppm": (pillow(COLOUR, "PPM"), COLOUR),
    "webp": (pillow(COLOUR, "WEBP", lossless=True), COLOUR),
    "alpha": (pillow(np.dstack([COLOUR, ALPHA]), "PNG"), COLOUR),
    "cmyk": (pillow(COLOUR, "TIFF", "CMYK"), COLOUR),
    "planar": (tiff(COLOUR.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"), COLOUR),
    "16-bit png": (png16(DEEP_COLOUR, 2), DEEP_COLOUR / 257),
    "16-bit png and alpha": (png16(np.dstack([DEEP_COLOUR, ALPHA]), 6), DEEP_COLOUR / 257),
    "16-bit ppm": (raw(b"P6\n20 24\n65535\n" + DEEP_COLOUR.astype(">u2").tobytes()), DEEP_COLOUR / 257),
    "16-bit tiff": (tiff(DEEP_COLOUR, photometric="rgb"), DEEP_COLOUR / 257),
    "grey": (pillow(GREY, "PNG"), np.dstack([GREY] * 3)),
}


@pytest.mark.parametrize(("kind", "form"), [("grey", f) for f in GREY_FORMS] + [("colour", f) for f in COLOUR_FORMS])
def test_each_form_is_known_by_content_and_read_at_full_precision(request, tmp_path, reads_as, kind, form):
    write, expected = (GREY_FORMS if kind == "grey" else COLOUR_FORMS)[form]
    write(tmp_path / "picture.JPG")
    reads_as(tmp_path, request.getfixturevalue(f"{kind}_model"), expected[None])


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg(reads_as, colour_model, mode):
    Image.fromarray(COLOUR).convert(mode).save("photo", "JPEG")
    reads_as("photo", colour_model, np.asarray(Image.open("photo").convert("RGB"))[None])


def test_a_large_jpeg_is_decoded_small_with_the_same_result(reads_as, grey_model):
    Image.fromarray(GREY).resize((1003, 1205), Image.Resampling.BICUBIC).save("large.jpg", quality=95)
    reads_as("large.jpg", grey_model, resize(np.asarray(Image.open("large.jpg")), (24, 20))[None], tolerance=0.02)


@pytest.mark.parametrize("form", ["JPEG", "PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(reads_as, grey_model, form, orientation):
    exif = Image.Exif()
    exif[0x112] = orientation
    stored = Image.fromarray(GREY.T if orientation > 4 else GREY)
    stored.save("photo", form, exif=exif, lossless=True)
    decoded = Image.open("photo").convert("L") if form == "JPEG" else stored
    decoded.info["exif"] = exif.tobytes()
    reads_as("photo", grey_model, np.asarray(ImageOps.exif_transpose(decoded))[None])


@pytest.mark.parametrize("pixels", [COLOUR, DEEP_GREY])
def test_heic(reads_as, colour_model, grey_model, pixels):
    pillow_heif = pytest.importorskip("pillow_heif")
    pillow_heif.from_pillow(Image.fromarray(pixels)).save("photo.heic", quality=-1, chroma=444, matrix_coefficients=0)
    model, expected = (colour_model, COLOUR) if pixels is COLOUR else (grey_model, DEEP_GREY / 257)
    reads_as("photo.heic", model, expected[None], tolerance=0.02)
    refused("score", "photo.heic", "-m", model, without=("pillow_heif",), saying=["photo.heic", "pip install"])


@pytest.mark.parametrize(
    "options",
    [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"truncate": True}, {"ome": True}, {"bigtiff": True}],
    ids=str,
)
def test_each_page_of_a_tiff_is_an_item(reads_as, grey_model, options):
    tifffile.imwrite("stack.tif", pictures(600), **options)
    reads_as("stack.tif", grey_model, pictures(600))
    assert [row.index for row in screen("stack.tif", grey_model)] == list(range(600))


@pytest.mark.parametrize("gain", [np.uint8(1), np.uint16(257), np.float32(1)])
def test_lzw_needs_no_extra(grey_model, gain):
    first, *rest = (Image.fromarray(item * gain) for item in pictures(3))
    first.save("lzw.tif", compression="tiff_lzw", save_all=True, append_images=rest)
    found = rfpca("score", "lzw.tif", "-m", grey_model).column("weight")
    assert found == pytest.approx(RFPCA.load(grey_model).expected_weights(pictures(3)), rel=1e-5)


def test_each_frame_of_an_animation_is_an_item(reads_as, grey_model):
    first, *rest = map(Image.fromarray, pictures(3))
    first.save("film.gif", save_all=True, append_images=rest)
    reads_as("film.gif", grey_model, pictures(3))


@pytest.mark.parametrize("gain", [np.uint8(1), np.uint16(257)])
def test_each_frame_of_an_animated_png_is_an_item(reads_as, colour_model, gain):
    items = pictures(3, colour=True)
    Path("film.png").write_bytes(imagecodecs.apng_encode(items * gain))
    reads_as("film.png", colour_model, items)


def test_a_spoilt_png_is_unreadable_and_a_damaged_header_is_not_believed(colour_model):
    whole = (write_folder(Path("in"), [COLOUR]) / "frame0.png").read_bytes()
    head, row = whole[:33], b"\0" + bytes(60)
    streams = zlib.compress(row * 24)[:12], b"no zlib", zlib.compress(b"\x09" + (row * 24)[1:]), zlib.compress(row * 30)
    for number, stream in enumerate(streams):  # with right checksums; the last only has rows to spare
        Path(f"in/spoilt{number}.png").write_bytes(head + png_chunk(b"IDAT", stream) + png_chunk(b"IEND", b""))
    Path("in/wrong checksum.png").write_bytes(whole[:-13] + bytes([whole[-13] ^ 1]) + whole[-12:])
    Path("in/wrong size.png").write_bytes(whole[:19] + b"\x10" + whole[20:])
    Path("in/zero size.png").write_bytes(whole[:8] + png_chunk(b"IHDR", bytes(8) + whole[24:29]) + whole[33:])
    done = rfpca("score", "in", "-m", colour_model)
    assert [row["reason"] == "unreadable" for row in done.rows] == [False, True, True, True, False, True, True, True]
    refused("score", "in/wrong size.png", "-m", colour_model, saying=["PNG header is cut or damaged"])
    refused("score", "in/zero size.png", "-m", colour_model, saying=["PNG header is cut or damaged"])


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"compression": "zlib"}], ids=str
)
def test_a_cut_tiff_never_passes_for_a_shorter_one(tmp_path, grey_model, options):
    write_folder(tmp_path, pictures(1))
    tifffile.imwrite("stack.tif", pictures(20), **options)
    Path("stack.tif").write_bytes(Path("stack.tif").read_bytes()[:6000])
    assert rfpca("score", tmp_path, "-m", grey_model).rows[-1]["reason"] == "unreadable"


def test_other_depths_and_sizes_are_brought_to_the_majoritys_and_counted(tmp_path):
    items = pictures(40)
    expected = rfpca("score", write_folder(tmp_path / "same", items)).column("weight")
    mixed = [*(items[:3] * np.uint16(257)), *(np.kron(items[3:5], np.ones((2, 3), np.uint8))), *items[5:]]
    done = rfpca("score", write_folder(tmp_path / "mixed", mixed))
    assert done.column("weight") == pytest.approx(expected, rel=1e-4)
    assert done.err.count("3 images of another bit depth") == done.err.count("2 images of another size") == 1


@pytest.mark.slow
def test_long_sides_are_averaged_alike_for_images_and_arrays(tmp_path):
    items = pictures(30, (256, 20))
    expected = rfpca("score", write_npy(tmp_path / "half.npy", items.reshape(30, 128, 2, 20).mean(axis=2)))
    for source in (write_folder(tmp_path / "images", items), write_npy(tmp_path / "full.npy", items)):
        done = rfpca("score", source)
        assert done.column("weight") == pytest.approx(expected.column("weight"), rel=1e-4)
        assert "resized" not in done.err  # detection sees so thin an item whole
    for size, shape in (("native", (256, 20)), ("9x7", (9, 7))):
        done = rfpca("fit", "full.npy", "--size", size, "-o", "model")
        assert done.err.count("256x20 are resized to 9x7") == (size == "9x7")
        assert RFPCA.load("model").mean_.shape == shape


@pytest.mark.parametrize("shape", [(37, 5), (3, 40), (100, 21)])
def test_resizing_is_exact_area_averaging(shape):
    item = np.random.default_rng(0).normal(size=(50, 21))
    fine = np.kron(item, np.ones(shape)).reshape(shape[0], 50, shape[1], 21)
    assert resize(item, shape) == pytest.approx(fine.mean(axis=(1, 3)))


def test_colour_counts_unless_it_is_dropped(tmp_path):
    items = pictures(120, colour=True)
    items[0] = items[0, ..., ::-1]
    items[1] = np.clip(items[1] * [1.12, 0.95, 0.95], 0, 255)
    folder = write_folder(tmp_path / "photos", items)
    assert rfpca("score", folder).column("outlier")[:2].all()
    assert not rfpca("score", folder, "--gray").column("outlier")[1]


def test_grey_saved_as_rgb_gives_a_grey_model_that_says_when_it_drops_colour(tmp_path):
    model = RFPCA()
    screen(write_folder(tmp_path / "rgb", np.stack([pictures(110)] * 3, axis=-1)), model)
    assert model.mean_.shape == (24, 20)
    with pytest.warns(RfpcaWarning, match="colour of 1 item"):
        screen(write_folder(tmp_path / "colour", [COLOUR]), model)


def test_limits_are_refused_from_the_header(tmp_path):
    png16(DEEP_GREY, 0, size=(100_000, 100_000))(tmp_path / "vast.png")
    png16(DEEP_GREY, 0, size=(9000, 9000))(tmp_path / "wide.png")
    refused("score", "vast.png", saying=["vast.png", "250,000,000"])
    refused("score", "wide.png", "--size", "native", saying=["wide.png", "8192", "--size"])
    refused("score", "wide.png", "--size", "4000x4000", saying=["--memory"])


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_a_page_saved_out_of_an_imagej_stack_is_one_picture(reads_as, grey_model, compression):
    items = pictures(5)
    tifffile.imwrite("stack.tif", items, imagej=True)
    with Image.open("stack.tif") as stack:
        stack.save("page.tif", compression=compression, description=stack.tag_v2[270])
    reads_as("page.tif", grey_model, items[:1])
