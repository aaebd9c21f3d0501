"""The spectra of vibration and sound, and telling such signals from curves that repeat."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from rfpca_cli.arrays import Bools, Floats, Numbers
from rfpca_cli.model.items import CACHE_CELLS
from rfpca_cli.sources.resampling import resize

SEGMENTS = range(8, 1025)  # a segment's length, which is otherwise a quarter of an item's
FLOOR, CEILING = 1e-9, 1e30  # of a band's power, in units of the sensor's usual variance
# A sensor has no fixed phase if its items' mean correlation is under the first, and each crosses its own mean more
# often than the second. Checked by the recordings of `ablation`.
MOST_CORRELATION, CROSSINGS = 0.1, 20
FAST_CROSSINGS = 1 / 3  # for each working row. Averaging blurs so fast a signal, even if its phase is fixed.
SHORT = 100  # an item of no more samples has too few for a spectrum, unless one is asked for


def segment_for(length: int) -> int:
    return min(max(1 << max((length // 4).bit_length() - 1, 0), SEGMENTS[0]), SEGMENTS[-1])


def need_spectra(examples: Sequence[Floats], rows: int) -> Bools:
    """For each sensor of these (samples, sensors), which have their means taken off and no gaps."""
    length = int(np.median([len(example) for example in examples]))
    items = np.array([example[:length].T for example in examples if len(example) >= length])
    units = items / np.maximum(np.linalg.norm(items, axis=2, keepdims=True), 1e-300)
    pairs = max(len(items) * (len(items) - 1), 1)
    correlation = (np.square(units.sum(axis=0)).sum(axis=1) - np.square(units).sum(axis=(0, 2))) / pairs
    crossings = np.median(np.count_nonzero(units[..., 1:] * units[..., :-1] < 0, axis=2), axis=0)
    needed: Bools = (crossings > CROSSINGS) & ((correlation < MOST_CORRELATION) | (crossings > FAST_CROSSINGS * rows))
    return needed


def centred(samples: Numbers, axis: int) -> Floats:
    """With the mean along the axis taken off, and 0 where there is no reading."""
    values = samples.astype(np.result_type(samples.dtype, np.float32).newbyteorder("="), order="C")
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(mean := values.mean(axis=axis, keepdims=True)).all():
            values -= mean
            return values
        read = np.isfinite(values)
        mean = values.sum(axis=axis, keepdims=True, where=read) / np.maximum(read.sum(axis=axis, keepdims=True), 1)
        return np.nan_to_num(np.where(read, values - mean, 0))


def log_spectra(pieces: Iterable[Numbers], scales: Floats, segment: int, bands: int) -> Floats:
    """(n, bands, sensors) in decibels, by Welch's method. Each piece is (n, sensors, samples) of the same n items.

    The bands divide the frequencies up to half the rate evenly. A sensor with no reading has NaN.
    """
    power, weight = np.sum([_power(piece, scales, segment) for piece in pieces], axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        power = np.where(weight > 0, np.fmin(power / weight, CEILING), np.nan)
    between_bins = (power[..., 1:] + power[..., :-1]) / 2
    decibels: Floats = 10 * np.log10(resize(between_bins, (len(scales), bands)).mT + FLOOR) + 20 * np.log10(scales)
    return decibels


def _power(piece: Numbers, scales: Floats, segment: int) -> Floats:
    """(2, n, sensors, bins): the power summed over the segments, and the weight of the samples that were read."""
    from scipy.fft import rfft  # it is several times as fast as NumPy's, and slow to import

    count, sensors, length = piece.shape
    window, found = _hann(min(segment, length)), np.empty((2, count, sensors, segment // 2 + 1))
    step = max(CACHE_CELLS // (sensors * length), 1)

    def segments(lines: Numbers) -> Numbers:
        return np.lib.stride_tricks.sliding_window_view(lines, len(window), axis=2)[:, :, :: max(len(window) // 2, 1)]

    with np.errstate(over="ignore", invalid="ignore"):
        for some in (slice(at, at + step) for at in range(0, count, step)):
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


@lru_cache(maxsize=16)
def _hann(length: int) -> Floats:
    return np.square(np.sin(np.pi * (np.arange(length) + 0.5) / length)).astype(np.float32)
