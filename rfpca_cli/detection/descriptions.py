"""The words that describe a model and its inputs, which the terminal and the report share."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from rfpca_cli.detection.kinds.routing import Kind
from rfpca_cli.detection.model import Model
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.listener import Listener
from rfpca_cli.options import DEFAULT_THRESHOLD, Rule, shape_text
from rfpca_cli.prepare.pictures import conversion_warnings
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.readers.names import LONGEST_NAME, listed
from rfpca_cli.wording import counted


def kind_text(kind: Kind) -> str:
    return f"{kind.name} ({counted(kind.items, 'item')}, such as {kind.example})"


def normalisation_lines(model: Model) -> list[str]:
    """One line for each way in which the model's pictures are normalised."""
    by_text = defaultdict(list)
    for name, number in [(kind.name, kind.detector) for kind in model.kinds] or [("", 0)]:
        if (steps := model.submodels[number].detector.normalisation) is not None:
            hits = "; each pixel is checked for hits" if model.submodels[number].has_check("hits") else ""
            by_text[normalisation_text(steps, model.settings.light_tolerance) + hits].append(name)
    if len(by_text) == 1:
        return [f"pictures: {text}" for text in by_text]
    return [f"pictures of kind {', '.join(names)}: {text}" for text, names in by_text.items()]


def normalisation_text(steps: list[str], light_tolerance: float) -> str:
    parts = [f"brightness divided out (tolerance {light_tolerance:g}%)" if "light" in steps else "brightness as taken"]
    if "turn" in steps:
        parts.append("shifted and turned into line")
    else:
        parts.append("shifted into line" if "shift" in steps else "not aligned")
    if "crop" in steps:
        parts.append("cropped to the part")
    return ", ".join(parts)


def tell_of_conversions(
    catalog: Catalog,
    common: Preparation,
    of_kinds: Sequence[Preparation],
    listener: Listener,
    *,
    saved: bool,
    scores: bool,
) -> None:
    """Say how the items are resized and rescaled for a model, which is `saved` or has just been fitted."""
    for warning in conversion_warnings(catalog, common, [each.input_shape for each in of_kinds]):
        listener.warn(warning)
    used = of_kinds if scores else [replace(common, copy=None)]
    pictures = [each for each in used if each.sensors is None and each.spectra is None]
    pairs = dict.fromkeys((each.input_shape, (each.copy or each).size) for each in pictures)
    if resized := [pair for pair in pairs if pair[0] != pair[1]]:
        before, after = (", ".join(map(shape_text, sizes)) for sizes in zip(*resized, strict=True))
        whose = "the model's size" if saved else "--size changes this"
        tiled = f", and are also looked at in tiles of {common.tile}" if scores and common.tile else ""
        if tiled and not saved:
            tiled += " (--tile changes this)"
        listener.note(f"items of {before} are resized to {after} by area averaging ({whose}){tiled}")


def recordings_text(preparation: Preparation) -> str:
    sensors = preparation.sensors
    assert sensors is not None
    per_row = sensors.points is not None
    parts = ["an item in each row" if per_row else f"{counted(len(sensors.names), 'sensor')} ({listed(sensors.names)})"]
    if sensors.time is not None:
        parts.append(f"time from {sensors.time[:LONGEST_NAME]}")
    elif sensors.kind == "table" and not per_row:
        parts.append("no time column")
    used = {*(sensors.points or sensors.names), sensors.time}
    if unused := [name for name in sensors.header if name not in used]:
        parts.append(f"not used: {listed(unused)}")
    if slow := [name for name, gap in zip(sensors.names, sensors.gaps, strict=False) if gap]:
        parts.append(f"interpolated: {listed(slow)}")
    length = preparation.input_shape[0]
    if sensors.points is not None:
        timeline = f"{length:,} points ({sensors.points[0]} to {sensors.points[-1]})"
    elif sensors.window is None:
        timeline = f"{'stretched' if preparation.stretched else 'padded'} to {length:,} rows"
    else:
        timeline = f"windows of {length:,} rows, every {sensors.step:,}"
    rows = (preparation.copy or preparation).size[0]
    parts.append(f"{timeline}, averaged to {rows}" if rows < length else timeline)
    if sensors.rate is not None:
        parts.append(f"{sensors.rate:,g} Hz")
    return "; ".join([*parts, signal_text(preparation)])


def signal_text(preparation: Preparation) -> str:
    if (spectra := preparation.spectra) is None:
        return "compared as curves"
    if 2 * len(spectra.spectral) == spectra.size[1]:
        return "compared by their spectra"
    names = preparation.sensor_names or [f"sensor {at}" for at in range(spectra.size[1])]
    return f"compared as curves, and by the spectra of {listed([names[at] for at in spectra.spectral])}"


def few_items_text(model: Model, rule: Rule) -> str | None:
    """The caveat for a model that was calibrated on too few items for this rule."""
    rate, count = rule.false_alarms, model.calibrated_on
    # The lower default without --clean needs no fewer items, since its tail does not rest on all of them.
    threshold = DEFAULT_THRESHOLD if rule.threshold == model.default_threshold else rule.threshold
    if rate is None or (count + 1) * 10**-threshold >= 0.95:
        return None
    return (
        f"too few items to support a false-alarm rate of {100 * rate:.2g}%: scores are calibrated on {count}, "
        "so the true rate may be several times higher or lower"
    )


def passed_over(count: int) -> str:
    return f"; passed over {counted(count, 'file')} of other kinds" if count else ""
