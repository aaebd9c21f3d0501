"""The eight orientations that EXIF and TIFF share."""

from rfpca_cli.arrays import Numbers
from rfpca_cli.settings import Shape


def upright_shape(shape: Shape, orientation: int) -> Shape:
    return (shape[1], shape[0]) if orientation in (5, 6, 7, 8) else shape


def upright(pixels: Numbers, orientation: int) -> Numbers:
    """(rows, cols, channels) as stored, turned the way that a viewer shows it."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
