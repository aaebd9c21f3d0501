"""Fitting a new model with an earlier one's options."""

import shlex
from dataclasses import fields, replace
from typing import Any, TypeVar

from rfpca_cli.detection.model import Model
from rfpca_cli.jobs.opening import Opener
from rfpca_cli.options import DEFAULT_THRESHOLD, FitSettings, PrepareSettings, ReadSettings, given_in, shape_text
from rfpca_cli.store.upgrade import SETTINGS_OF_FORMAT_1

Settings = TypeVar("Settings", ReadSettings, PrepareSettings)
LISTED_COLUMNS = 12


def fit_settings_of(model: Model) -> FitSettings:
    """Format 1 had no choice in some of them, so those take today's defaults."""
    unchosen = SETTINGS_OF_FORMAT_1 if model.format_version == 1 else ()
    return replace(model.settings, **{name: getattr(FitSettings, name) for name in unchosen})


def opener_like(opener: Opener, model: Model) -> Opener:
    """The model's input options and mask fill in those that `opener` was not given."""
    given, earlier = given_in(opener.reading, opener.preparing), model.preparation
    inherited = {name: value for name, value in model.input_options.items() if name not in given}
    if earlier.mask.any():
        inherited["earlier_mask"] = (
            earlier.mask if earlier.pixel_mask is None else earlier.pixel_mask,
            earlier.input_shape,
        )

    def filled(settings: Settings) -> Settings:
        return replace(
            settings, **{each.name: inherited[each.name] for each in fields(settings) if each.name in inherited}
        )

    return replace(
        opener, reading=filled(opener.reading), preparing=filled(opener.preparing), inherited=frozenset(inherited)
    )


def options_text(model: Model) -> str:
    """The options that the model was fitted with, as they are typed."""
    options = given_in(fit_settings_of(model)) | model.input_options
    options |= {"mask": "..."} if model.preparation.mask.any() else {}
    options |= {} if model.threshold == DEFAULT_THRESHOLD else {"threshold": model.threshold}
    typed = [(name, each) for name, value in options.items() for each in (value if name == "missing" else [value])]
    return " ".join(f"--{name.replace('_', '-')} {_value_text(value)}".strip() for name, value in typed)


def _value_text(value: Any) -> str:
    if isinstance(value, tuple) and isinstance(value[0], int):
        return shape_text(value)
    if isinstance(value, tuple):
        return shlex.quote(",".join(value[:LISTED_COLUMNS])) + ",..." * (len(value) > LISTED_COLUMNS)
    return "" if value is True else f"{value:.15g}" if isinstance(value, float) else shlex.quote(str(value))
