"""The copy of an item that detection sees, where the working size would lose too much of it.

A long, thin item keeps more of its long side. Vibration and sound get their spectra. The paper's model never sees this.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.matrix_t.items import Extras
from rfpca_cli.options import Shape
from rfpca_cli.prepare.spectra import (
    CROSSINGS,
    Swings,
    band_edges,
    centred,
    locked_tones,
    log_spectra,
    segment_for,
    without_tones,
)
from rfpca_cli.prepare.timeline import long_on_timeline, means_on_timeline, on_timeline
from rfpca_cli.readers.recording import LONG_CELLS, Samples

CELLS = 128 * 128
# The longest side of a picture's copy, and of a recording's. A fit's time grows with its cube.
PICTURE_SIDE, CURVE_SIDE = 512, 256
MOST_DISTORTION = 1.75  # a picture gets a copy if the working size changes its proportions by more

Timeline = tuple[int, int, bool]  # its length, the working rows, and whether recordings are stretched to it
Prepared = tuple[Floats, Extras, Floats | None]  # some recordings at the working size, their extras and their copies


@dataclass(frozen=True)
class DetectionCopy:
    size: Shape  # with spectra: the working rows by the sensors, and then one more column for each spectrum
    spectral: tuple[int, ...] = ()  # the sensors that have a spectrum
    scales: tuple[float, ...] = ()  # their usual deviations
    segment: int = 0  # in samples
    transposed: bool = False  # whether an item as stored has a sensor in each row
    edges: tuple[int, ...] = ()  # of the bands, as `band_edges` gives them
    tones: tuple[int, ...] = ()  # the flat indices of `locked_tones`, which are taken out of the curves

    def with_spectra(self, curves: Floats, pieces: Iterable[Numbers]) -> Floats:
        """From (n, working rows, sensors), and the same items at full length in pieces of (n, samples, sensors)."""
        chosen = (piece.mT[:, list(self.spectral)] for piece in pieces)
        if self.tones:
            tones = np.zeros((curves.shape[1] // 2 + 1, curves.shape[2]), bool)
            tones.flat[list(self.tones)] = True
            curves = without_tones(curves, tones)
        spectra = log_spectra(chosen, np.array(self.scales), self.segment, self.size[0], self.edges)
        return np.concatenate([curves, spectra], axis=2)

    def frequency(self, place: float, rate: float | None) -> float:
        """So many bands up, in Hz, or in cycles per sample where the rate is not known."""
        edges = np.array(self.edges or range(self.size[0] + 1))
        return float(f"{np.interp(place, np.arange(len(edges)), edges) / edges[-1] * (rate or 1) / 2:.4g}")


def prepare_recordings(stored: Numbers, timeline: Timeline, copy: DetectionCopy | None) -> Prepared:
    """Of (n, samples, sensors)."""
    curves, extras = on_timeline(stored, *timeline)
    if copy is None:
        return curves, extras, None
    if copy.spectral:
        return curves, extras, copy.with_spectra(curves, [stored])
    return curves, extras, means_on_timeline(stored, timeline[0], copy.size[0], timeline[2])


def prepare_long_recording(item: Samples, timeline: Timeline, copy: DetectionCopy | None) -> Prepared:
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


def spectra_of_stack(stored: Numbers, copy: DetectionCopy) -> tuple[Floats, Extras]:
    """The copies of an array's items, and the extras of recordings, by which clicks and stuck values are found."""
    stored = stored.mT if copy.transposed else stored
    curves, extras = on_timeline(stored, stored.shape[1], copy.size[0], stretched=False)
    return copy.with_spectra(curves, [stored]), extras


def finer_copy(input_shape: Shape, size: Shape, *, recording: bool) -> DetectionCopy | None:
    """In the item's own proportions. A recording's sensors stay as they are, so only its time gets finer."""
    short, long = sorted(input_shape)
    if recording:
        short, long = min(size), min(long, CURVE_SIDE, CELLS // min(size))
    elif long / short > MOST_DISTORTION * max(size) / min(size):
        long = min(long, PICTURE_SIDE, round(math.sqrt(CELLS * long / short)))
        short = min(short, CELLS // long)
    else:
        return None
    return (
        DetectionCopy((long, short) if input_shape[0] >= input_shape[1] else (short, long))
        if long > max(size)
        else None
    )


def spectral_copy(
    examples: Sequence[Samples], size: Shape, *, always: bool, transposed: bool, windows: bool
) -> DetectionCopy | None:
    """`size` is the working rows by the sensors. None if no sensor needs a spectrum."""
    starts = [centred(example[: LONG_CELLS // size[1]], 0).astype(np.float64) for example in examples]
    length = int(np.median([len(example) for example in examples]))
    with np.errstate(over="ignore", invalid="ignore"):
        scales = np.median([start.std(axis=0) for start in starts], axis=0)
        rows = max(size[0] * min(LONG_CELLS // size[1], length) // length, 1)
        swings = Swings(starts)
        spectral = np.flatnonzero(swings.need_spectra(rows, windows=windows) | always)
    if not len(spectral):
        return None
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)[spectral]
    shape, segment = (size[0], size[1] + len(spectral)), segment_for(length)
    copy = DetectionCopy(
        shape, tuple(spectral.tolist()), tuple(scales.tolist()), segment, transposed, band_edges(segment, size[0])
    )
    if size[0] < CROSSINGS:
        return copy
    curves = np.concatenate([long_on_timeline(example, length, size[0], False)[0] for example in examples])
    tones = locked_tones(curves, windows=windows) & swings.steady & np.isin(np.arange(size[1]), spectral)
    return replace(copy, tones=tuple(np.flatnonzero(tones).tolist()))
