"""The options that a model was fitted with. They fill in a later run's options, which may not contradict them."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rfpca_cli.detection.model import Model
from rfpca_cli.errors import contradiction
from rfpca_cli.inputs.recordings import differ
from rfpca_cli.options import FitSettings, ReadSettings, Sensors, given_in, shape_text
from rfpca_cli.options.declaring import Given, flag_of, given_for, options_of
from rfpca_cli.readers.names import finder, numbers_as_names
from rfpca_cli.readers.source import Hints

NOT_IN_FORMAT_1 = ("light_tolerance", "align", "pretrained", "kinds")  # fit settings in which it had no choice
KEPT_BY_SENSORS = ("window", "step", "missing", "encoding", "header_line")
LISTED_COLUMNS = 12
NOT_USED = -1  # in place of the position of a column


def fit_settings_of(model: Model) -> FitSettings:
    """The settings for a new fit like this model's. Those that its format did not have take their defaults."""
    unchosen = NOT_IN_FORMAT_1 if model.format_version == 1 else ()
    return replace(model.settings, **{name: getattr(FitSettings, name) for name in unchosen})


def input_options_of(model: Model) -> dict[str, Any]:
    """The fields of ReadSettings and PrepareSettings for a new fit like this model's, with its mask."""
    options = dict(model.input_options)
    preparation = model.preparation
    if preparation.mask.any():
        mask = preparation.mask if preparation.pixel_mask is None else preparation.pixel_mask
        options["earlier_mask"] = mask, preparation.input_shape
    return options


def options_text(model: Model, *, mask: str | None = None, in_full: bool = False) -> str:
    """The options that the model was fitted with, as they are typed. It does not know the path of its `mask`."""
    options = given_in(fit_settings_of(model)) | model.input_options
    if model.preparation.mask.any():
        options["mask"] = mask or "..."
    if model.chosen_threshold is not None:
        options["threshold"] = model.threshold
    repeated = {each.name for each in options_of(ReadSettings) if each.repeated}
    words = []
    for name, value in options.items():
        for each in value if name in repeated else [value]:
            words.append(flag_of(name))
            if each is not True:
                words.append(_value_text(each, in_full=in_full))
    return " ".join(words)


def _value_text(value: Any, *, in_full: bool) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"
    if not isinstance(value, tuple):
        return shlex.quote(str(value))
    if isinstance(value[0], int):
        return shape_text(value)
    if in_full or len(value) <= LISTED_COLUMNS:
        return shlex.quote(",".join(value))
    return shlex.quote(",".join(value[:LISTED_COLUMNS])) + ",..."


def check_fit_options(given: Given, model: Model, model_name: str) -> None:
    """Refuse an option of the fit that the model was not fitted with."""
    for name, value in given_for(FitSettings, given).items():
        if getattr(model.settings, name) != value:
            raise contradiction(flag_of(name), model_name)


def hints_for(reading: ReadSettings, model: Model, model_name: str) -> Hints:
    """How to read items for this model. Its own way of reading fills in what `reading` leaves open."""
    for option, agrees in _agreement(reading, model).items():
        if not agrees:
            raise contradiction(option, model_name)
    preparation = model.preparation
    sensors = preparation.sensors
    stored: dict[str, Any] = {"channel": preparation.channel}
    if sensors is not None:
        stored |= {name: getattr(sensors, name) for name in KEPT_BY_SENSORS}
        stored["item_per_row"] = sensors.points is not None
        sensors = replace(sensors, time=reading.time or sensors.time, rate=sensors.rate or reading.rate)
    given = given_in(reading)
    inherited = {name: value for name, value in stored.items() if name not in given}
    missing = (*reading.missing, *stored.get("missing", ()))
    reading = replace(replace(reading, **inherited), missing=missing)
    is_format_1 = model.format_version == 1
    colour_arrays = not preparation.any_channels
    return Hints(reading, preparation.input_shape, sensors, frozenset(inherited), is_format_1, colour_arrays)


def _agreement(reading: ReadSettings, model: Model) -> dict[str, bool]:
    """For each option that a model can contradict, whether it agrees with this one."""
    preparation = model.preparation
    agrees = {
        "--channel": reading.channel in (None, preparation.channel),
        "--rate": not (reading.rate and preparation.rate and differ(reading.rate, preparation.rate)),
    }
    if (sensors := preparation.sensors) is None:
        return agrees
    item_per_row = sensors.points is not None
    every_sensor = set(range(len(sensors.points or sensors.names)))
    return agrees | {
        "--columns": reading.columns is None or _positions(reading.columns, sensors) == every_sensor,
        "--exclude": _positions(reading.exclude, sensors) <= {NOT_USED},
        "--time": reading.time is None or (_positions([reading.time], sensors) == {NOT_USED} and not item_per_row),
        "--window": reading.window is None or (reading.window == preparation.input_shape[0] and not item_per_row),
        "--step": reading.step is None or (reading.window or sensors.window) is not None,
        "--item-per-row": item_per_row or not reading.item_per_row,
    }


def _positions(names: Sequence[str], sensors: Sensors) -> set[int]:
    """The positions of these columns among those that the model uses."""
    spelt = names if sensors.named else numbers_as_names(names, sensors.header)
    find = finder(sensors.kind)
    found = find(spelt, sensors.points or sensors.names, sensors.header)
    return {positions[0] if positions else NOT_USED for positions in found}
