"""Saying in plain words how the items of a batch differ from the fitted ones. No score depends on this."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.explain.heat import distance_heat
from rfpca_cli.detection.explain.intervals import odd_interval
from rfpca_cli.detection.results import ImageStatistics
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.items import LENGTHS, Block
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import Shape

LEVEL, TINT, SHARPNESS, GRAIN = range(4)  # formats 2 and 3 lack the last
QUIET_SHARE = 0.75  # the grain is measured in this share of a picture, so that edges and faults do not count
# All are checked by tests/cli/test_warnings.py. Each of those four has changed if its log has moved by
# LEAST_CHANGE, and by LEAST_SPREADS robust deviations.
LEAST_CHANGE, LEAST_SPREADS = 0.04, 1.5
# A shift is reported if the edges then correlate by LEAST_MATCH, and 1 − correlation is MISMATCH_RATIO times as
# large without it.
LEAST_MATCH, MISMATCH_RATIO = 0.5, 1.5
SHIFT_EXAMPLES = 8
MAIN_SHARE = 0.3  # a sensor is named if it departs most in this share of the items
ONE_WAY = 0.7  # it reads higher or lower if its mean residual is this share of its mean absolute one


def statistics_of_pictures(values: Floats, channels: int) -> ImageStatistics:
    """`values` are prepared pictures, (n, rows, cols × channels)."""
    planes = values.reshape(*values.shape[:2], channels, -1).astype(np.float64)
    with np.errstate(all="ignore"):
        levels, grey = _mean(planes, (1, 3)), planes.mean(axis=2)
        bends = sum(_mean(np.square(np.diff(grey, 2, axis)), (1, 2)) for axis in (1, 2))
        sharpness = np.sqrt(bends / (_mean(np.square(grey - _mean(grey, (1, 2))[:, None, None]), (1, 2)) + 1e-300))
        finest = np.sort(np.abs(np.diff(np.diff(grey, 2, 1), 2, 2)).reshape(len(grey), -1))  # NaN comes last
        quiet = np.arange(finest.shape[1]) < QUIET_SHARE * (~np.isnan(finest)).sum(axis=1, keepdims=True)
        level, grain = levels.mean(axis=1), finest.sum(axis=1, where=quiet) / quiet.sum(axis=1)
        logs = np.log(np.column_stack([level, levels[:, 0] / levels[:, -1], sharpness, grain]) + 1e-9)
        medians = np.median(logs, axis=0)
        return ImageStatistics(medians, 1.4826 * np.median(np.abs(logs - medians), axis=0))


def statistics_of_mean(model: MatrixT, channels: int) -> ImageStatistics:
    """For a model that has not stored them. The mean is smoother than any item, so it tells no sharpness."""
    found = statistics_of_pictures(model.mean[None], channels)
    found.medians[[SHARPNESS, GRAIN]] = np.nan
    return found


def _mean(values: Floats, axes: tuple[int, int]) -> Floats:
    """Of the observed cells. Unlike nanmean, it gives NaN for none without a warning."""
    observed = ~np.isnan(values)
    means: Floats = values.sum(axis=axes, where=observed) / observed.sum(axis=axes)
    return means


def picture_changes(
    model: MatrixT, usual: ImageStatistics, items: Block, channels: int, input_shape: Shape
) -> dict[str, str]:
    """Phrases that continue "the items are", under the keys light, tint, sharpness and shift."""
    found = statistics_of_pictures(items.values, channels)
    medians, spreads = (np.append(each, np.nan)[: GRAIN + 1] for each in (usual.medians, usual.spreads))
    moved = found.medians - medians
    # A small bright fault raises the sharpness too, but leaves the grain in step with the light.
    only_locally = moved[GRAIN] - np.nan_to_num(moved[LEVEL]) < LEAST_CHANGE
    moved[GRAIN] -= max(np.nan_to_num(moved[LEVEL]), 0)  # more light brings more grain
    changed = np.abs(moved) > np.maximum(LEAST_CHANGE, LEAST_SPREADS * np.maximum(spreads, found.spreads))
    phrases = {}
    if changed[LEVEL]:
        phrases["light"] = f"{abs(np.expm1(moved[LEVEL])):.0%} {'brighter' if moved[LEVEL] > 0 else 'darker'}"
    if changed[TINT]:
        phrases["tint"] = "redder" if moved[TINT] > 0 else "bluer"
    risen = changed & (moved > 0)
    if risen[GRAIN] or (risen[SHARPNESS] and not only_locally):
        phrases["sharpness"] = "noisier or sharper"
    elif changed[SHARPNESS] and not risen[SHARPNESS]:
        phrases["sharpness"] = "blurred"
    pixels = np.rint(np.nan_to_num(_shift(model.mean, items, channels, input_shape))).astype(int).tolist()
    ways = zip(pixels, (("down", "up"), ("right", "left")), strict=True)
    if steps := [f"{abs(step)} px {way[step < 0]}" for step, way in ways if step]:
        phrases["shift"] = f"shifted {', '.join(steps)}"
    return phrases


def conditions_of(model: MatrixT, items: Block, channels: int, input_shape: Shape) -> Floats:
    """(n, 3): each picture's brightness over the mean's, and how far they lie down and across. NaN is unknown."""
    with np.errstate(all="ignore"):
        levels = np.where(np.isnan(items.values), model.mean, items.values) if items.gaps else items.values
        # A mean picture with no brightness to speak of, as of centred data, gives no ratio.
        usual = model.mean.mean() if model.mean.mean() > np.abs(model.mean).mean() / 2 else np.nan
        brightness = levels.mean(axis=(1, 2), dtype=np.float64) / usual
    shift = _shift(model.mean, items[:SHIFT_EXAMPLES], channels, input_shape)
    return np.column_stack([np.where(np.isfinite(brightness), brightness, np.nan), np.tile(shift, (len(items), 1))])


def _shift(mean: Floats, items: Block, channels: int, input_shape: Shape) -> Floats:
    """How many pixels the items' average lies down and across from the mean, by the correlation of their edges."""
    unknown = np.full(2, np.nan)
    values = np.where(np.isnan(items.values), mean, items.values)
    if min(len(mean), mean.shape[1] // channels) < 8:
        return unknown
    spectra = []
    with np.errstate(all="ignore"):
        for picture in (values.mean(axis=0), mean):
            edges = np.array(np.gradient(picture.reshape(len(picture), channels, -1).mean(axis=1)))
            spectra.append(np.fft.fft2(edges / np.linalg.norm(edges)))
        match = np.nan_to_num(np.fft.ifft2((spectra[0] * spectra[1].conj()).sum(axis=0)).real)
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    if match.max() < LEAST_MATCH:
        return unknown
    around = np.roll(match, 1 - peak, (0, 1))
    before, after = around[[0, 1], [1, 0]], around[[2, 1], [1, 2]]
    between_cells = (after - before) / np.maximum(2 * (2 * match.max() - before - after), 1e-12)
    shift: Floats = (peak + np.array(match.shape) // 2) % match.shape - np.array(match.shape) // 2 + between_cells
    # Along an edge that runs one way, every shift matches about equally, and then none is claimed.
    unshifted = np.array([match[0, peak[1]], match[peak[0], 0]])
    return np.where(1 - unshifted > MISMATCH_RATIO * (1 - match.max()), shift * input_shape / match.shape, 0)


def recording_changes(
    model: MatrixT, items: Block, names: Sequence[str] | None, usual_length: float | None
) -> list[str]:
    """Phrases as `picture_changes` gives. `usual_length` is given if most items are odd for their length."""
    if usual_length is not None:
        length = float(np.median(items.extras[LENGTHS]))
        return [f"{'shorter' if length < usual_length else 'longer'} ({length:,.0f} rows against {usual_length:,.0f})"]
    whitener, (rows, cols) = Whitener(model), model.mean.shape
    each = [whitener(items.item(at)) for at in range(len(items))]
    residuals = np.nan_to_num(items.values - model.mean)
    if names is not None or rows >= cols:
        worst = [odd_interval(model, whitened).sensor for whitened in each]
        names = names or [f"column {at}" for at in range(cols)]
    else:  # time runs along the longer axis
        worst = [int(distance_heat(model, whitened).sum(axis=1).argmax()) for whitened in each]
        names, residuals = [f"row {at}" for at in range(rows)], residuals.mT
    phrases = []
    for sensor, count in Counter(worst).most_common():
        if count >= MAIN_SHARE * len(items):
            own = residuals[np.equal(worst, sensor), :, sensor]
            offset = float(own.mean())
            one_way = abs(offset) > ONE_WAY * np.abs(own).mean()
            how = f"{abs(offset):.3g} {'higher' if offset > 0 else 'lower'}" if one_way else "odd"
            phrases.append(f"{how} in {names[sensor]}")
    return phrases
