"""The mask of cells to ignore: reading it from a file, and bringing it to another size."""

import numpy as np

from rfpca_cli.arrays import Bools
from rfpca_cli.errors import RfpcaError, UnreadableError, describe
from rfpca_cli.options import PrepareSettings, ReadSettings, Shape, shape_text
from rfpca_cli.readers.formats import probe_file
from rfpca_cli.readers.resampling import resize
from rfpca_cli.readers.source import Hints

REMEDY = "Give an image or a .npy array of {}, non-zero where cells are to be ignored."
ROUNDING = 1e-6  # of area averaging


def resized_mask(mask: Bools, size: Shape) -> Bools:
    """The mask at another size. A cell is masked if any of those that it covers is."""
    return mask if mask.shape == size else resize(mask, size) > ROUNDING


def chosen_mask(settings: PrepareSettings, input_shape: Shape, size: Shape, *, any_length: bool = False) -> Bools:
    """The mask at `size`, from --mask or else from the model of --like.

    `any_length` lets that model's items have another number of rows, as recordings may.
    """
    if settings.mask is not None:
        return read_mask(settings.mask, input_shape, size)
    if settings.earlier_mask is None:
        return np.zeros(size, bool)
    earlier, shape = settings.earlier_mask
    if shape[1] != input_shape[1] or (shape[0] != input_shape[0] and not any_length):
        raise RfpcaError(
            f"the earlier model's mask is for items of {shape_text(shape)}, and these are {shape_text(input_shape)}",
            "Give a --mask for these, or leave out --like.",
        )
    return resized_mask(earlier, size)


def hides_times(mask: Bools, time_axis: int) -> bool:
    """Whether the mask hides part of a sensor. A spectrum needs all of a sensor's samples."""
    return bool((mask.any(axis=time_axis) != mask.all(axis=time_axis)).any())


def read_mask(path: str, input_shape: Shape, size: Shape) -> Bools:
    mask = resized_mask(stored_mask(path, input_shape, size), size)
    if mask.all():
        raise RfpcaError(f"the mask {path} hides every cell", REMEDY.format(shape_text(input_shape)))
    return mask


def stored_mask(path: str, input_shape: Shape, size: Shape) -> Bools:
    """The mask as its file has it, which must be at one of these two shapes."""
    remedy = REMEDY.format(shape_text(input_shape))
    try:
        looked = probe_file(path, Hints(ReadSettings()), "matrices")
        if looked.outcome is None:
            raise UnreadableError("it is not an image or an array")
        source, *others = looked.sources()
        if others or source.count > 1:
            raise UnreadableError("it holds more than one matrix")
        mask: Bools = np.any(source.read(0, 1, source.shape)[0] != 0, axis=2)
    except Exception as error:  # decoders report a damaged file with every kind of exception
        cause = error.cause if isinstance(error, RfpcaError) else describe(error)
        raise RfpcaError(f"cannot read the mask {path}: {cause}", remedy) from None
    if mask.shape not in (input_shape, size):
        raise RfpcaError(f"the mask {path} is {shape_text(mask.shape)}, unlike the items", remedy)
    return mask
