"""The copy of an item that detection sees, where the working size would lose too much of it.

A long, thin item keeps more of its long side. Vibration and sound get their spectra. The paper's model never sees this.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Numbers
from rfpca_cli.matrix_t.items import CACHE_CELLS, slices
from rfpca_cli.options import Shape
from rfpca_cli.prepare.timeline import Timeline, long_on_timeline
from rfpca_cli.readers.recording import LONG_CELLS, Samples
from rfpca_cli.readers.resampling import resize

CELLS = 128 * 128
# The longest side of a picture's copy, and of a recording's. A fit's time grows with its cube.
PICTURE_SIDE, CURVE_SIDE = 512, 256
MOST_DISTORTION = 1.75  # a picture gets a copy if the working size changes its proportions by more

SEGMENTS = range(8, 16385)  # a segment's length
LONG_SEGMENT = 1024
# Where a segment gives FINE_BINS for each band, the low bands are narrower: each is this share of its frequency wide.
FINE_BINS, RELATIVE_WIDTH = 4, 0.1
FLOOR, CEILING = 1e-9, 1e30  # of a band's power, in units of the sensor's usual variance
# A sensor has no fixed phase if its items' mean correlation is under the first, and each crosses its own mean more
# often than the second. Checked by the recordings of `ablation`.
MOST_CORRELATION, CROSSINGS = 0.1, 20
SWING = 0.5  # a crossing counts once it goes on by so many deviations, so that noise on a smooth curve makes none
FAST_CROSSINGS = 1 / 3  # for each working row. Averaging blurs so fast a signal, even if its phase is fixed.
SHORT = 100  # an item of no more samples has too few for a spectrum, unless one is asked for
STEADY_WITHIN = 2.0  # the ratio of the most power in a quarter of the items to the least
# A frequency is locked to the items' starts if it has up to LOCKED_PHASES phases there, by Rayleigh's test.
LOCKED_PHASES, RAYLEIGH = 4, 10.0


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
            with np.errstate(over="ignore", invalid="ignore"):
                hum = np.fft.irfft(np.fft.rfft(centred(curves, 1), axis=1) * tones, curves.shape[1], axis=1)
            curves = curves - np.nan_to_num(hum, posinf=0, neginf=0)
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
        steady, need_spectra = _swings(starts, rows, windows=windows)
    spectral = np.flatnonzero(need_spectra | always)
    if not len(spectral):
        return None
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)[spectral]
    # Welch's segment is up to a quarter of the item. Long ones take an eighth, as narrow bands need more averages.
    most = max(min(length // 4, LONG_SEGMENT), length // 8, SEGMENTS[0])
    segment = min(1 << most.bit_length() - 1, SEGMENTS[-1])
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
    tones = locked_tones(curves, windows=windows) & steady & np.isin(np.arange(size[1]), spectral)
    return replace(copy, tones=tuple(np.flatnonzero(tones).tolist()))


def band_edges(segment: int, bands: int) -> tuple[int, ...]:
    """The bin at which each band starts, and the last one ends. It is empty if the bands are to be even."""
    bins = segment // 2
    edges = [0]
    if bins < FINE_BINS * bands:
        return ()
    for left in range(bands, 0, -1):
        even = round((bins - edges[-1]) / left)
        proportional = max(round(RELATIVE_WIDTH * edges[-1]), 1)
        edges.append(bins if left == 1 else edges[-1] + min(proportional, even))
    return tuple(edges)


def _swings(examples: Sequence[Floats], rows: int, *, windows: bool) -> tuple[Bools, Bools]:
    """Which sensors oscillate steadily, and which need a spectrum. Each example is centred, and has no gaps."""
    length = int(np.median([len(example) for example in examples]))
    items = np.array([example[:length].T for example in examples if len(example) >= length])
    units = items / np.maximum(np.linalg.norm(items, axis=2, keepdims=True), 1e-300)
    sides = np.sign(units) * (np.abs(units) > SWING / np.sqrt(length))
    crossings = np.median([[np.count_nonzero(np.diff(line[line != 0])) for line in item] for item in sides], axis=0)
    quarters = np.array([np.square(each).sum(axis=(0, 2)) for each in np.array_split(units, 4, axis=2)])
    steady = (crossings > CROSSINGS) & (quarters.max(axis=0) < STEADY_WITHIN * quarters.min(axis=0))
    pairs = max(len(units) * (len(units) - 1), 1)
    correlation = (np.square(units.sum(axis=0)).sum(axis=1) - np.square(units).sum(axis=(0, 2))) / pairs
    # Windows start anywhere, so any phase that they share is an accident.
    unfixed = (correlation < MOST_CORRELATION) | (steady & windows)
    too_fast = crossings > FAST_CROSSINGS * rows
    return steady, (crossings > CROSSINGS) & (unfixed | too_fast)


def locked_tones(curves: Floats, *, windows: bool) -> Bools:
    """(bins, sensors), from steady (n, rows, sensors): the frequencies that keep their phase from item to item.

    A hum does if an item holds a whole number of its cycles. The next recording will start at another phase.
    """
    phases = np.angle(np.fft.rfft(np.nan_to_num(curves, posinf=0, neginf=0), axis=1))
    agreement = [np.square(np.abs(np.exp(1j * count * phases).mean(axis=0))) for count in range(1, LOCKED_PHASES + 1)]
    locked: Bools = np.max(agreement, axis=0) > min(RAYLEIGH / len(curves), 0.9)
    locked[: 1 if windows else CROSSINGS // 4] = False  # the level stays, and so does the slow shape of a whole cycle
    locked[-1] &= locked[-2:-1].all(axis=0)  # the last has no phase of its own
    return locked


def centred(samples: Numbers, axis: int) -> Floats:
    """The samples less their mean along the axis, with 0 where there is no reading."""
    values = samples.astype(np.result_type(samples.dtype, np.float32).newbyteorder("="), order="C")
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(mean := values.mean(axis=axis, keepdims=True)).all():
            values -= mean
            return values
        read = np.isfinite(values)
        mean = values.sum(axis=axis, keepdims=True, where=read) / np.maximum(read.sum(axis=axis, keepdims=True), 1)
        return np.nan_to_num(np.where(read, values - mean, 0))


def log_spectra(
    pieces: Iterable[Numbers], scales: Floats, segment: int, bands: int, edges: Sequence[int] = ()
) -> Floats:
    """(n, bands, sensors) in decibels, by Welch's method. Each piece is (n, sensors, samples) of the same n items.

    Without `edges`, the bands divide the frequencies up to half the rate evenly. A sensor with no reading has NaN.
    """
    power, weight = np.sum([_power(piece, scales, segment) for piece in pieces], axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        power = np.where(weight > 0, np.fmin(power / weight, CEILING), np.nan)
    between_bins = (power[..., 1:] + power[..., :-1]) / 2
    if edges:
        by_band = np.add.reduceat(between_bins, edges[:-1], axis=2) / np.diff(edges)
    else:
        by_band = resize(between_bins, (len(scales), bands))
    return 10 * np.log10(by_band.mT + FLOOR) + 20 * np.log10(scales)


def _power(piece: Numbers, scales: Floats, segment: int) -> Floats:
    """(2, n, sensors, bins): the power summed over the segments, and the weight of the samples that were read."""
    from scipy.fft import rfft  # it is several times as fast as NumPy's, and slow to import

    count, sensors, length = piece.shape
    width = min(segment, length)
    window = np.square(np.sin(np.pi * (np.arange(width) + 0.5) / width)).astype(np.float32)  # Hann's
    found = np.empty((2, count, sensors, segment // 2 + 1))

    def segments(lines: Numbers) -> Numbers:
        return np.lib.stride_tricks.sliding_window_view(lines, width, axis=2)[:, :, :: max(width // 2, 1)]

    with np.errstate(over="ignore", invalid="ignore"):
        for some in slices(count, CACHE_CELLS // (sensors * length)):
            lines = centred(piece[some], 2)
            lines /= scales[:, None].astype(lines.dtype)
            windowed = segments(lines.astype(np.float32, copy=False)) * window
            found[1, some] = windowed.shape[2] * (window @ window)
            if piece.dtype.kind == "f" and not (read := np.isfinite(piece[some])).all():
                # A gap's edges spread power over all bands, so only whole segments are used, if there are any.
                weights = segments(read) @ np.square(window)
                whole: Bools = np.asarray(segments(read).all(axis=3))
                used = whole | ~whole.any(axis=2, keepdims=True)
                windowed *= used[..., None]
                found[1, some] = (weights * used).sum(axis=2, keepdims=True)
            parts = rfft(windowed, segment, overwrite_x=True).view(np.float32)
            squares = np.einsum("nsjk,nsjk->nsk", parts, parts)
            found[0, some] = squares[..., ::2] + squares[..., 1::2]
    return found
