"""The copy of an item that detection sees, where the working size would lose too much of it.

A long, thin item keeps more of its long side. Vibration and sound get their spectra. The paper's model never sees this.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.model.items import Extras
from rfpca_cli.settings import Shape
from rfpca_cli.sources.prepare.spectra import centred, log_spectra, need_spectra, segment_for
from rfpca_cli.sources.prepare.timeline import long_on_timeline, means_on_timeline, on_timeline
from rfpca_cli.sources.recording import LONG_CELLS, Samples

CELLS = 128 * 128
# The longest side of a picture's copy, and of a recording's. A fit's time grows with its cube.
PICTURE_SIDE, CURVE_SIDE = 512, 256
MOST_DISTORTION = 1.75  # a picture gets a copy if the working size changes its proportions by more

Timeline = tuple[int, int, bool]  # its length, the working rows, and whether recordings are stretched to it
Prepared = tuple[Floats, Extras, Floats | None]  # some recordings at the working size, their extras and their copies


@dataclass(frozen=True)
class Copy:
    size: Shape  # with spectra: the working rows by the sensors, and then one more column for each spectrum
    spectral: tuple[int, ...] = ()  # the sensors that have a spectrum
    scales: tuple[float, ...] = ()  # their usual deviations
    segment: int = 0  # in samples
    transposed: bool = False  # whether an item as stored has a sensor in each row

    def with_spectra(self, curves: Floats, pieces: Iterable[Numbers]) -> Floats:
        """From (n, working rows, sensors), and the same items at full length in pieces of (n, samples, sensors)."""
        chosen = (piece.mT[:, list(self.spectral)] for piece in pieces)
        return np.concatenate([curves, log_spectra(chosen, np.array(self.scales), self.segment, self.size[0])], axis=2)

    def frequency(self, band: int, rate: float | None) -> float:
        """The middle of a band, in Hz, or in cycles per sample where the rate is not known."""
        return float(f"{(band + 0.5) / self.size[0] * (rate or 1) / 2:.4g}")


def prepare_recordings(stored: Numbers, timeline: Timeline, copy: Copy | None) -> Prepared:
    """Of (n, samples, sensors)."""
    curves, extras = on_timeline(stored, *timeline)
    if copy is None:
        return curves, extras, None
    if copy.spectral:
        return curves, extras, copy.with_spectra(curves, [stored])
    return curves, extras, means_on_timeline(stored, timeline[0], copy.size[0], timeline[2])


def prepare_long_recording(item: Samples, timeline: Timeline, copy: Copy | None) -> Prepared:
    """Of one item that is read a piece at a time."""
    curves, extras = long_on_timeline(item, *timeline)
    if copy is None:
        return curves, extras, None
    if not copy.spectral:
        return curves, extras, long_on_timeline(item, timeline[0], copy.size[0], timeline[2])[0]
    step = max(LONG_CELLS // curves.shape[2] // copy.segment, 1) * copy.segment
    starts = range(0, max(len(item) - copy.segment + 1, 1), step)
    pieces = (item[start : start + step + copy.segment // 2][None] for start in starts)
    return curves, extras, copy.with_spectra(curves, pieces)


def spectra_of_stack(stored: Numbers, copy: Copy) -> tuple[Floats, Extras]:
    """The copies of an array's items, and the extras of recordings, by which clicks and stuck values are found."""
    stored = stored.mT if copy.transposed else stored
    curves, extras = on_timeline(stored, stored.shape[1], copy.size[0], stretched=False)
    return copy.with_spectra(curves, [stored]), extras


def finer_copy(input_shape: Shape, size: Shape, *, recording: bool) -> Copy | None:
    """In the item's own proportions. A recording's sensors stay as they are, so only its time gets finer."""
    short, long = sorted(input_shape)
    if recording:
        short, long = min(size), min(long, CURVE_SIDE, CELLS // min(size))
    elif long / short > MOST_DISTORTION * max(size) / min(size):
        long = min(long, PICTURE_SIDE, round(math.sqrt(CELLS * long / short)))
        short = min(short, CELLS // long)
    else:
        return None
    return Copy((long, short) if input_shape[0] >= input_shape[1] else (short, long)) if long > max(size) else None


def spectral_copy(examples: Sequence[Samples], size: Shape, *, always: bool, transposed: bool) -> Copy | None:
    """`size` is the working rows by the sensors. None if no sensor needs a spectrum."""
    starts = [centred(example[: LONG_CELLS // size[1]], 0).astype(np.float64) for example in examples]
    length = int(np.median([len(example) for example in examples]))
    with np.errstate(over="ignore", invalid="ignore"):
        scales = np.median([start.std(axis=0) for start in starts], axis=0)
        rows = max(size[0] * min(LONG_CELLS // size[1], length) // length, 1)
        spectral = np.arange(size[1]) if always else np.flatnonzero(need_spectra(starts, rows))
    if not len(spectral):
        return None
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)[spectral]
    shape = size[0], size[1] + len(spectral)
    return Copy(shape, tuple(spectral.tolist()), tuple(scales.tolist()), segment_for(length), transposed)
