"""Saying in plain words how the flagged items of a batch differ from the fitted ones. No score depends on this."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.model.distribution import MatrixT
from rfpca_cli.model.items import LENGTHS, Block
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.explain.heat import distance_heat
from rfpca_cli.screening.explain.intervals import odd_interval
from rfpca_cli.screening.results import ImageStatistics
from rfpca_cli.settings import Shape

LEVEL, TINT, SHARPNESS = range(3)
# All are checked by tests/cli/test_warnings.py. The brightness, tint or sharpness has changed if its log has moved by
# LEAST_CHANGE, and by LEAST_SPREADS robust deviations.
LEAST_CHANGE, LEAST_SPREADS = 0.04, 1.5
# A shift is reported if the edges then correlate by LEAST_MATCH, and 1 − correlation is MISMATCH_RATIO times as
# large without it.
LEAST_MATCH, MISMATCH_RATIO = 0.5, 1.5
MAIN_SHARE = 0.3  # a sensor is named if it departs most in this share of the items
ONE_WAY = 0.7  # it reads higher or lower if its mean residual is this share of its mean absolute one


def statistics_of_pictures(values: Floats, channels: int) -> ImageStatistics:
    """`values` are prepared pictures, (n, rows, cols × channels)."""
    planes = values.reshape(*values.shape[:2], channels, -1).astype(np.float64)
    with np.errstate(all="ignore"):
        levels, grey = _mean(planes, (1, 3)), planes.mean(axis=2)
        bends = sum(_mean(np.square(np.diff(grey, 2, axis)), (1, 2)) for axis in (1, 2))
        sharpness = np.sqrt(bends / (_mean(np.square(grey - _mean(grey, (1, 2))[:, None, None]), (1, 2)) + 1e-300))
        logs = np.log(np.column_stack([levels.mean(axis=1), levels[:, 0] / levels[:, -1], sharpness]) + 1e-9)
        medians = np.median(logs, axis=0)
        return ImageStatistics(medians, 1.4826 * np.median(np.abs(logs - medians), axis=0))


def statistics_of_mean(model: MatrixT, channels: int) -> ImageStatistics:
    """For a model that has not stored them. The mean is smoother than any item, so it tells no sharpness."""
    found = statistics_of_pictures(model.mean[None], channels)
    found.medians[SHARPNESS] = np.nan
    return found


def _mean(values: Floats, axes: tuple[int, int]) -> Floats:
    """Of the observed cells. Unlike nanmean, it gives NaN for none without a warning."""
    observed = ~np.isnan(values)
    means: Floats = values.sum(axis=axes, where=observed) / observed.sum(axis=axes)
    return means


def picture_changes(
    model: MatrixT, usual: ImageStatistics, items: Block, channels: int, input_shape: Shape
) -> list[str]:
    """Each phrase continues "the flagged items are"."""
    found = statistics_of_pictures(items.values, channels)
    moved = found.medians - usual.medians
    changed = np.abs(moved) > np.maximum(LEAST_CHANGE, LEAST_SPREADS * np.maximum(usual.spreads, found.spreads))
    phrases = []
    if changed[LEVEL]:
        phrases.append(f"{abs(np.expm1(moved[LEVEL])):.0%} {'brighter' if moved[LEVEL] > 0 else 'darker'}")
    if changed[TINT]:
        phrases.append("redder" if moved[TINT] > 0 else "bluer")
    shift = _shift(model.mean, items, channels)
    if changed[SHARPNESS]:
        phrases.append("noisier or sharper" if moved[SHARPNESS] > 0 else "blurred")
    if shift is not None:
        pixels = np.rint(shift * input_shape / (len(model.mean), model.mean.shape[1] // channels)).astype(int).tolist()
        ways = zip(pixels, (("down", "up"), ("right", "left")), strict=True)
        if steps := [f"{abs(step)} px {way[step < 0]}" for step, way in ways if step]:
            phrases.append(f"shifted {', '.join(steps)}")
    return phrases


def _shift(mean: Floats, items: Block, channels: int) -> Floats | None:
    """How far the items' average lies from the model's mean, down and across, by the correlation of their edges."""
    values = np.where(np.isnan(items.values), mean, items.values)
    if min(len(mean), mean.shape[1] // channels) < 8:
        return None
    spectra = []
    with np.errstate(all="ignore"):
        for picture in (values.mean(axis=0), mean):
            edges = np.array(np.gradient(picture.reshape(len(picture), channels, -1).mean(axis=1)))
            spectra.append(np.fft.fft2(edges / np.linalg.norm(edges)))
        match = np.nan_to_num(np.fft.ifft2((spectra[0] * spectra[1].conj()).sum(axis=0)).real)
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    if match.max() < LEAST_MATCH:
        return None
    around = np.roll(match, 1 - peak, (0, 1))
    before, after = around[[0, 1], [1, 0]], around[[2, 1], [1, 2]]
    between_cells = (after - before) / np.maximum(2 * (2 * match.max() - before - after), 1e-12)
    shift: Floats = (peak + np.array(match.shape) // 2) % match.shape - np.array(match.shape) // 2 + between_cells
    # Along an edge that runs one way, every shift matches about equally, and then none is claimed.
    unshifted = np.array([match[0, peak[1]], match[peak[0], 0]])
    return np.where(1 - unshifted > MISMATCH_RATIO * (1 - match.max()), shift, 0)


def recording_changes(
    model: MatrixT, items: Block, names: Sequence[str] | None, usual_length: float | None
) -> list[str]:
    """As `picture_changes`. `usual_length` is given if most of the items are flagged for their length."""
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
