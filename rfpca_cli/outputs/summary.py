"""The words for how a screening went, which the terminal and the report share."""

from collections import defaultdict
from dataclasses import dataclass, fields

from rfpca_cli.model_file.model import Model
from rfpca_cli.screening.kinds.routing import Kind
from rfpca_cli.settings import Rule
from rfpca_cli.sources.names import LONGEST_NAME, listed
from rfpca_cli.sources.prepare.preparation import Preparation
from rfpca_cli.wording import counted

WITHOUT_CLEAN = "often 3 times that, since a fit without --clean takes rare normal items for faults"


@dataclass
class Counts:
    rule: Rule
    self_fitted: bool = False  # whether the model was fitted on these very items, without --clean
    items: int = 0
    flagged: int = 0  # with those that could not be scored
    unscored: int = 0
    other_files: int = 0
    learnt_from: int = 0  # recognised as fitted or accepted

    def add(self, other: "Counts") -> None:
        for name in (field.name for field in fields(self) if field.name not in ("rule", "self_fitted")):
            setattr(self, name, getattr(self, name) + getattr(other, name))

    @property
    def expected(self) -> str | None:
        """How many normal items chance alone would flag."""
        if self.rule.false_alarms is None:
            return None
        expected = (self.items - self.unscored) * self.rule.false_alarms
        if expected < 0.05:
            return "under 0.1"
        return f"about {expected:.1f}" if expected < 0.95 else f"about {expected:,.0f}"

    def __str__(self) -> str:
        unscored = f", {self.unscored:,} of them unreadable or unusable" if self.unscored else ""
        caveat = f" ({WITHOUT_CLEAN})" if self.self_fitted else ""
        chance = f"; {self.expected} expected by chance{caveat}" if self.expected else f" ({self.rule})"
        return f"{self.flagged:,} of {self.items:,} flagged{unscored}{chance}{passed_over(self.other_files)}"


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


def passed_over(count: int) -> str:
    return f"; passed over {counted(count, 'file')} of other kinds" if count else ""
