"""Drawing a flagged recording's spectra over the normal band."""

from typing import Any

import numpy as np

from rfpca_cli.model_file.model import Submodel
from rfpca_cli.outputs.report.content import Entry
from rfpca_cli.outputs.report.curves import MIN_MARK, TRACES, Trace, svg_path

TICKS = 5
DEVIATIONS = 1.96  # for a band of 95%


def spectra_card(entry: Entry, model: Submodel) -> dict[str, Any]:
    """The sensor that departs most comes first."""
    preparation, spectra, normal = model.preparation, model.preparation.spectra, model.detector.normal_spectra
    assert spectra and normal and entry.copy is not None and entry.band is not None  # noqa: PT018
    (blamed, band), bands = entry.band, len(entry.copy)
    first = entry.copy.shape[1] - len(spectra.spectral)
    xs, traces = (np.arange(bands) + 0.5) * 100 / bands, []
    for sensor in sorted(spectra.spectral, key=lambda sensor: sensor != blamed)[:TRACES]:
        own, mean, spread = (each[:, first + spectra.spectral.index(sensor)] for each in (entry.copy, *normal))
        curves = np.array([own, mean, mean + DEVIATIONS * spread, mean - DEVIATIONS * spread])
        low, high = np.nanmin(curves), np.nanmax(curves)
        line, middle, upper, lower = 94 - (curves - low) / ((high - low) or 1) * 88
        outline = svg_path(np.append(xs, xs[::-1]), np.append(upper, lower[::-1])) + "Z"
        name = f"sensor {sensor}" if preparation.sensor_names is None else preparation.sensor_names[sensor]
        traces.append(
            Trace(name, svg_path(xs, line), "", svg_path(xs, middle), outline, f"{low:.0f} dB", f"{high:.0f} dB")
        )
    unit, width = "cycles per sample" if preparation.rate is None else "Hz", max(100 / bands, MIN_MARK)
    return {
        "traces": traces,
        "marked": (min(max(xs[band] - width / 2, 0), 100 - width), width),
        "ticks": [f"{spectra.frequency(place, preparation.rate):,g}" for place in np.linspace(0, bands, TICKS)],
        "unit": unit,
        "sentence": entry.sentence,
    }
