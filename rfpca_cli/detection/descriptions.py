"""The words that describe a model and its inputs, which the terminal and the report share."""

from collections import defaultdict

from rfpca_cli.detection.kinds.routing import Kind
from rfpca_cli.detection.model import Model
from rfpca_cli.options import Rule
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
            by_text[normalisation_text(steps, model.settings.light_tolerance)].append(name)
    whose = {text: f" of kind {', '.join(names)}" * (len(by_text) > 1) for text, names in by_text.items()}
    return [f"pictures{whose[text]}: {text}" for text in by_text]


def normalisation_text(steps: list[str], light_tolerance: float) -> str:
    light = f"brightness divided out (tolerance {light_tolerance:g}%)" if "light" in steps else "brightness as taken"
    pose = (
        "shifted and turned into line"
        if "turn" in steps
        else "shifted into line"
        if "shift" in steps
        else "not aligned"
    )
    return f"{light}, {pose}{', cropped to the part' if 'crop' in steps else ''}"


def recordings_text(preparation: Preparation) -> str:
    sensors, (length, count), rows = (
        preparation.sensors,
        preparation.input_shape,
        (preparation.copy or preparation).size[0],
    )
    assert sensors is not None
    used = {*(sensors.points or sensors.names), sensors.time}
    unused = [name for name in sensors.header if name not in used]
    parts = [f"{counted(count, 'sensor')} ({listed(sensors.names)})"]
    if sensors.points is not None:
        parts, timeline = ["an item in each row"], f"{length:,} points ({sensors.points[0]} to {sensors.points[-1]})"
    elif sensors.window is None:
        timeline = f"{'stretched' if preparation.stretched else 'padded'} to {length:,} rows"
    else:
        timeline = f"windows of {length:,} rows, every {sensors.step:,}"
    if sensors.time is not None or (sensors.kind == "table" and sensors.points is None):
        parts.append("no time column" if sensors.time is None else f"time from {sensors.time[:LONGEST_NAME]}")
    slow = [name for name, gap in zip(sensors.names, sensors.gaps, strict=False) if gap]
    parts += [f"not used: {listed(unused)}"] * bool(unused) + [f"interpolated: {listed(slow)}"] * bool(slow)
    parts += [timeline + f", averaged to {rows}" * (rows < length)]
    return "; ".join(parts + ([] if sensors.rate is None else [f"{sensors.rate:,g} Hz"]) + [signal_text(preparation)])


def signal_text(preparation: Preparation) -> str:
    if (spectra := preparation.spectra) is None:
        return "compared as curves"
    if 2 * len(spectra.spectral) == spectra.size[1]:
        return "compared by their spectra"
    names = preparation.sensor_names or [f"sensor {at}" for at in range(spectra.size[1])]
    return f"compared as curves, and by the spectra of {listed([names[at] for at in spectra.spectral])}"


def few_items_text(model: Model, rule: Rule) -> str | None:
    """None if the model was calibrated on enough items for this rule."""
    rate, count = rule.false_alarms, model.calibrated_on
    if rate is None or (count + 1) * rate >= 0.95:
        return None
    return (
        f"too few items to support a false-alarm rate of {100 * rate:.3g}%: scores are calibrated on {count}, "
        "so the true rate may be several times higher or lower"
    )


def passed_over(count: int) -> str:
    return f"; passed over {counted(count, 'file')} of other kinds" if count else ""
