"""The input options of a model of formats 1 to 3. Those store only what came of the options."""

from typing import Any

from rfpca_cli.settings import PrepareSettings, ReadSettings, Sensors, given_in

DEFAULT_SIDE = 128


def options_shown_by(prepared: dict[str, Any], sensors: Sensors | None) -> dict[str, Any]:
    """From the attribute `preparation`. --dataset, --axis and --shape leave no trace in it."""
    (rows, cols), size = prepared["input_shape"], tuple(prepared["size"])
    default = min(rows, DEFAULT_SIDE), min(cols, DEFAULT_SIDE) if sensors is None else cols
    preparing = PrepareSettings(
        None if size == default else "native" if size == (rows, cols) else size,
        prepared["gray"],
        signal="spectrum" if prepared.get("copy", {}).get("spectral") else "auto",
    )
    if sensors is None:
        return given_in(ReadSettings(channel=prepared.get("channel"), rate=prepared.get("stack_rate")), preparing)
    reading = ReadSettings(
        columns=sensors.points or sensors.names,
        time=None if sensors.points else sensors.time,
        window=sensors.window,
        step=None if sensors.step == sensors.window else sensors.step,
        rate=sensors.rate if sensors.kind == "array" else None,
        item_per_row=sensors.points is not None,
        header_line=sensors.header_line,
        missing=sensors.missing,
        encoding=sensors.encoding,
    )
    return given_in(reading, preparing)
