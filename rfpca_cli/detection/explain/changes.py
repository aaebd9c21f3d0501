"""Saying in plain words how the items of a batch differ from the fitted ones. No score depends on this."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rfpca_cli.arrays import Floats, Numbers
from rfpca_cli.detection.explain.explainer import odd_interval
from rfpca_cli.detection.explain.heat import distance_heat
from rfpca_cli.detection.results import ImageStatistics
from rfpca_cli.matrix_t.distribution import MatrixT
from rfpca_cli.matrix_t.fitting.start import MAD_TO_DEVIATION
from rfpca_cli.matrix_t.items import CACHE_CELLS, LENGTHS, Block, slices
from rfpca_cli.matrix_t.whitening import Whitener
from rfpca_cli.options import Shape

LEVEL, TINT, SHARPNESS, GRAIN = range(4)  # the image statistics; formats 2 and 3 lack the last
QUIET_SHARE = 0.75  # the grain is measured in this share of a picture, so that edges and faults do not count

# The rest are checked by tests/cli/test_warnings.py.
# A statistic has changed if its log has moved by LEAST_CHANGE, and by LEAST_SPREADS robust deviations.
LEAST_CHANGE = 0.04
LEAST_SPREADS = 1.5
# A shift is reported if the edges then correlate by LEAST_MATCH, and 1 − correlation is MISMATCH_RATIO times as
# large without it.
LEAST_MATCH = 0.5
MISMATCH_RATIO = 1.5
SHIFT_EXAMPLES = 8
LEAST_SIDE = 8  # no shift is looked for in a smaller picture
MAIN_SHARE = 0.3  # a sensor is named if it departs most in this share of the items
ONE_WAY = 0.7  # it reads higher or lower if its mean residual is this share of its mean absolute one


@np.errstate(all="ignore")
def statistics_of_pictures(values: Floats, channels: int) -> ImageStatistics:
    """The image statistics of prepared pictures, (n, rows, cols × channels)."""
    in_cache = slices(len(values), CACHE_CELLS // values[0].size)
    logs = np.concatenate([_log_statistics(values[some], channels) for some in in_cache])
    medians = np.median(logs, axis=0)
    return ImageStatistics(medians, MAD_TO_DEVIATION * np.median(np.abs(logs - medians), axis=0))


def _log_statistics(values: Floats, channels: int) -> Floats:
    planes = values.reshape(*values.shape[:2], channels, -1).astype(np.float64)
    grey = planes.mean(axis=2)
    levels = _observed_mean(planes, axes=(1, 3))
    tint = levels[:, 0] / levels[:, -1]
    return np.log(np.column_stack([levels.mean(axis=1), tint, _sharpness(grey), _grain(grey)]) + 1e-9)


def statistics_of_mean(model: MatrixT, channels: int) -> ImageStatistics:
    """The image statistics for a model that has none stored. The mean is too smooth to tell sharpness or grain."""
    found = statistics_of_pictures(model.mean[None], channels)
    found.medians[[SHARPNESS, GRAIN]] = np.nan
    return found


def picture_changes(
    model: MatrixT, usual: ImageStatistics, items: Block, channels: int, input_shape: Shape
) -> dict[str, str]:
    """Phrases that continue "the items are", under the keys light, tint, sharpness and shift."""
    found = statistics_of_pictures(items.values, channels)
    # An unknown grain stands in where the model stores none.
    medians, spreads = (np.append(each, np.nan)[: GRAIN + 1] for each in (usual.medians, usual.spreads))
    moved = found.medians - medians
    light = np.nan_to_num(moved[LEVEL])
    # A small bright fault raises the sharpness too, but leaves the grain in step with the light.
    only_locally = moved[GRAIN] - light < LEAST_CHANGE
    moved[GRAIN] -= max(light, 0)  # more light brings more grain
    changed = np.abs(moved) > np.maximum(LEAST_CHANGE, LEAST_SPREADS * np.maximum(spreads, found.spreads))
    risen = changed & (moved > 0)
    phrases = {}
    if changed[LEVEL]:
        phrases["light"] = f"{abs(np.expm1(light)):.0%} {'brighter' if risen[LEVEL] else 'darker'}"
    if changed[TINT]:
        phrases["tint"] = "redder" if risen[TINT] else "bluer"
        if channels != 3:
            phrases["tint"] = f"{'brighter' if risen[TINT] else 'darker'} in the first channel, against the last"
    if risen[GRAIN] or (risen[SHARPNESS] and not only_locally):
        phrases["sharpness"] = "noisier or sharper"
    elif changed[SHARPNESS] and not risen[SHARPNESS]:
        phrases["sharpness"] = "blurred"
    down, across = np.rint(np.nan_to_num(_shift(model.mean, items, channels, input_shape))).astype(int)
    ways = [(down, "down"), (-down, "up"), (across, "right"), (-across, "left")]
    steps = [f"{pixels} px {way}" for pixels, way in ways if pixels > 0]
    if steps:
        phrases["shift"] = f"shifted {', '.join(steps)}"
    return phrases


def recording_changes(
    model: MatrixT, items: Block, names: Sequence[str] | None, usual_length: float | None
) -> list[str]:
    """Phrases that continue "the items are". `usual_length` is given if most items are odd for their length."""
    if usual_length is not None:
        length = float(np.median(items.extras[LENGTHS]))
        way = "shorter" if length < usual_length else "longer"
        return [f"{way} ({length:,.0f} rows against {usual_length:,.0f})"]
    rows, cols = model.mean.shape
    whitener = Whitener(model)
    whitened = [whitener(items.item(at)) for at in range(len(items))]
    residuals = np.nan_to_num(items.values - model.mean)
    if names is not None or rows >= cols:
        oddest = [odd_interval(model, item).sensor for item in whitened]
        names = names or [f"column {at}" for at in range(cols)]
    else:  # time runs along the longer axis
        oddest = [int(distance_heat(model, item).sum(axis=1).argmax()) for item in whitened]
        names = [f"row {at}" for at in range(rows)]
        residuals = residuals.mT
    return [
        f"{_offset_words(residuals[np.equal(oddest, sensor), :, sensor])} in {names[sensor]}"
        for sensor, count in Counter(oddest).most_common()
        if count >= MAIN_SHARE * len(items)
    ]


@np.errstate(all="ignore")
def conditions_of(model: MatrixT, items: Block, channels: int, input_shape: Shape) -> Floats:
    """(n, 3): each picture's brightness over the mean's, and how far they lie down and across. NaN is unknown."""
    conditions = np.full((len(items), 3), np.nan)
    usual = model.mean.mean()
    if usual > np.abs(model.mean).mean() / 2:  # centred data have no brightness to speak of
        levels = np.where(np.isnan(items.values), model.mean, items.values) if items.gaps else items.values
        brightness = levels.mean(axis=(1, 2), dtype=np.float64) / usual
        conditions[:, 0] = np.where(np.isfinite(brightness), brightness, np.nan)
    conditions[:, 1:] = _shift(model.mean, items[:SHIFT_EXAMPLES], channels, input_shape)
    return conditions


def _observed_mean(values: Floats, axes: tuple[int, int] = (1, 2)) -> Floats:
    """The mean of the observed cells. Unlike nanmean, it gives NaN for none without a warning."""
    observed = ~np.isnan(values)
    return values.sum(axis=axes, where=observed) / observed.sum(axis=axes)


def _sharpness(grey: Floats) -> Floats:
    """The root mean square of each picture's second differences, over its standard deviation."""
    curvature = sum(_observed_mean(np.square(np.diff(grey, n=2, axis=axis))) for axis in (1, 2))
    variance = _observed_mean(np.square(grey - _observed_mean(grey)[:, None, None]))
    return np.sqrt(curvature / (variance + 1e-300))


def _grain(grey: Floats) -> Floats:
    """The mean size of each picture's finest detail, over its quietest cells."""
    finest = np.diff(np.diff(grey, n=2, axis=1), n=2, axis=2)
    ordered = np.sort(np.abs(finest).reshape(len(grey), -1))  # NaN comes last
    observed = (~np.isnan(ordered)).sum(axis=1, keepdims=True)
    quiet = np.arange(ordered.shape[1]) < QUIET_SHARE * observed
    return ordered.sum(axis=1, where=quiet) / quiet.sum(axis=1)


def _offset_words(residuals: Floats) -> str:
    offset = float(residuals.mean())
    if abs(offset) > ONE_WAY * np.abs(residuals).mean():
        return f"{abs(offset):.3g} {'higher' if offset > 0 else 'lower'}"
    return "odd"


def _shift(mean: Floats, items: Block, channels: int, input_shape: Shape) -> Floats:
    """How many pixels the items' average lies down and across from the mean, by cross-correlation of their edges."""
    unknown = np.full(2, np.nan)
    if min(len(mean), mean.shape[1] // channels) < LEAST_SIDE:
        return unknown
    with np.errstate(all="ignore"):
        average = np.where(np.isnan(items.values), mean, items.values).mean(axis=0)
        product = _edge_transform(average, channels) * _edge_transform(mean, channels).conj()
        match = np.nan_to_num(np.fft.ifft2(product.sum(axis=0)).real)
    best = match.max()
    if best < LEAST_MATCH:
        return unknown
    size = np.array(match.shape)
    peak = np.array(np.unravel_index(match.argmax(), match.shape))
    # A parabola through the peak and its two neighbours on each axis places it between cells.
    around = np.roll(match, 1 - peak, axis=(0, 1))  # the peak is at [1, 1]
    before = np.array([around[0, 1], around[1, 0]])
    after = np.array([around[2, 1], around[1, 2]])
    fraction = (after - before) / np.maximum(2 * (2 * best - before - after), 1e-12)
    shift = (peak + size // 2) % size - size // 2 + fraction
    # Along an edge that runs one way, every shift matches about equally, and then none is claimed.
    unshifted = np.array([match[0, peak[1]], match[peak[0], 0]])
    is_clear = 1 - unshifted > MISMATCH_RATIO * (1 - best)
    return np.where(is_clear, shift * input_shape / size, 0)


def _edge_transform(picture: Floats, channels: int) -> Numbers:
    """The Fourier transforms of a picture's two gradients, scaled to a joint length of 1."""
    grey = picture.reshape(len(picture), channels, -1).mean(axis=1)
    edges = np.array(np.gradient(grey))
    return np.fft.fft2(edges / np.linalg.norm(edges))
