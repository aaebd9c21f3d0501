"""The copy of an item that detection sees, where the working size would lose too much of it.

A long, thin item keeps more of its long side. Vibration and sound get their spectra. The paper's model never sees this.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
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
from rfpca_cli.prepare.timeline import Timeline, long_on_timeline
from rfpca_cli.readers.recording import LONG_CELLS, Samples

CELLS = 128 * 128
# The longest side of a picture's copy, and of a recording's. A fit's time grows with its cube.
PICTURE_SIDE, CURVE_SIDE = 512, 256
MOST_DISTORTION = 1.75  # a picture gets a copy if the working size changes its proportions by more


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
        """Make the copies from (n, working rows, sensors), and the same items in pieces of (n, samples, sensors)."""
        chosen = (piece.mT[:, list(self.spectral)] for piece in pieces)
        if self.tones:
            tones = np.zeros((curves.shape[1] // 2 + 1, curves.shape[2]), bool)
            tones.flat[list(self.tones)] = True
            curves = without_tones(curves, tones)
        spectra = log_spectra(chosen, np.array(self.scales), self.segment, self.size[0], self.edges)
        return np.concatenate([curves, spectra], axis=2)

    def frequency(self, place: float, rate: float | None) -> float:
        """The frequency that lies `place` bands up: in Hz, or in cycles per sample where the rate is not known."""
        edges = np.array(self.edges or range(self.size[0] + 1))
        share_of_nyquist = np.interp(place, np.arange(len(edges)), edges) / edges[-1]
        return float(f"{share_of_nyquist * (rate or 1) / 2:.4g}")


def finer_copy(input_shape: Shape, size: Shape, *, recording: bool) -> DetectionCopy | None:
    """A copy in the item's own proportions, if it needs one. In a recording, only the time gets finer."""
    short, long = sorted(input_shape)
    if recording:
        short = min(size)
        long = min(long, CURVE_SIDE, CELLS // short)
    elif long / short > MOST_DISTORTION * max(size) / min(size):
        long = min(long, PICTURE_SIDE, round(math.sqrt(CELLS * long / short)))
        short = min(short, CELLS // long)
    else:
        return None
    if long <= max(size):
        return None
    return DetectionCopy((long, short) if input_shape[0] >= input_shape[1] else (short, long))


def spectral_copy(
    examples: Sequence[Samples], size: Shape, *, always: bool, transposed: bool, windows: bool
) -> DetectionCopy | None:
    """A copy with spectra, or None if no sensor needs one. `size` is the working rows by the sensors."""
    starts = [centred(example[: LONG_CELLS // size[1]], 0).astype(np.float64) for example in examples]
    starts = [start for start in starts if start.any()] or starts  # silence says nothing of the signal
    length = int(np.median([len(example) for example in examples]))
    with np.errstate(over="ignore", invalid="ignore"):
        scales = np.median([start.std(axis=0) for start in starts], axis=0)
        rows = max(size[0] * min(LONG_CELLS // size[1], length) // length, 1)
        swings = Swings(starts)
        spectral = np.flatnonzero(swings.need_spectra(rows, windows=windows) | always)
    if not len(spectral):
        return None
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)[spectral]
    segment = segment_for(length)
    copy = DetectionCopy(
        size=(size[0], size[1] + len(spectral)),
        spectral=tuple(spectral.tolist()),
        scales=tuple(scales.tolist()),
        segment=segment,
        transposed=transposed,
        edges=band_edges(segment, size[0]),
    )
    if size[0] < CROSSINGS:
        return copy
    timeline = Timeline(length, size[0], stretched=False)
    curves = np.concatenate([long_on_timeline(example, timeline)[0] for example in examples])
    tones = locked_tones(curves, windows=windows) & swings.steady & np.isin(np.arange(size[1]), spectral)
    return replace(copy, tones=tuple(np.flatnonzero(tones).tolist()))
