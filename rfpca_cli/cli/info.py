"""The work of the command info."""

import json
from typing import Any

from rfpca_cli.cli.options import Common, InfoOptions
from rfpca_cli.cli.table import print_lines
from rfpca_cli.detection.descriptions import (
    few_items_text,
    kind_text,
    normalisation_lines,
    recordings_text,
    signal_text,
)
from rfpca_cli.detection.model import Model
from rfpca_cli.detection.model_options import options_text
from rfpca_cli.options import Rule, shape_text
from rfpca_cli.options.declaring import Given, settings_from
from rfpca_cli.store.loading import load_model
from rfpca_cli.wording import counted, printable

LABEL_WIDTH = 16

Lines = dict[str, list[str]]  # by their label


def show(given: Given) -> None:
    model = load_model(settings_from(InfoOptions, given).model)
    facts = model.summary()
    facts["options"] = options_text(model)
    facts["remarks"] = few_items_text(model, Rule(model.threshold)) or ""
    if settings_from(Common, given).json:
        print_lines([json.dumps(facts, indent=2)])
        return
    lines = []
    for label, texts in (_item_lines(model, facts) | _fit_lines(model, facts)).items():
        for at, text in enumerate(texts):
            lines.append(f"{label if at == 0 else '':<{LABEL_WIDTH}}{printable(text)}")
    print_lines(lines)


def _item_lines(model: Model, facts: dict[str, Any]) -> Lines:
    """What the model was fitted on, and how it prepares items."""
    lines = {"fitted on": [facts["inputs"]]}
    if facts["fit_date"]:
        lines["fit date"] = [facts["fit_date"]]
    if facts["options"]:
        lines["options"] = [facts["options"]]
    lines["items"] = [
        f"{facts['items']:,}: {facts['fitted']:,} fitted, {facts['set_aside']:,} set aside, "
        f"{facts['unusable']:,} unreadable or unusable"
    ]
    if facts["examples"]:
        lines["examples"] = [f"{counted(facts['examples'], 'fault')}, from {facts['example_inputs']}"]
    colours = {1: "grey", 3: "colour"}.get(facts["channels"], f"{facts['channels']} channels")
    content = "rows by sensors" if facts["sensors"] else colours
    depth = f", {facts['bit_depth']}-bit" if facts["bit_depth"] else ""
    lines["input"] = [f"{shape_text(facts['input_shape'])}, {content}{depth}"]
    masked = f", {counted(facts['masked_cells'], 'cell')} masked" if facts["masked_cells"] else ""
    lines["working size"] = [shape_text(facts["size"]) + masked]
    if facts["tile"]:
        lines["tiles"] = [f"{facts['tile']}x{facts['tile']}"]
    lines["kinds"] = [kind_text(kind) for kind in model.kinds]
    lines["pictures"] = [line.removeprefix("pictures").lstrip(": ") for line in normalisation_lines(model)]
    if facts["channel"] is not None:
        lines["channel"] = [str(facts["channel"])]
    if facts["sensors"]:  # this text has the rate and the signal
        return lines | {"recordings": [recordings_text(model.preparation)]}
    if facts["rate"]:
        lines["rate"] = [f"{facts['rate']:,g} Hz"]
    if facts["signal"]:
        lines["signal"] = [signal_text(model.preparation)]
    return lines


def _fit_lines(model: Model, facts: dict[str, Any]) -> Lines:
    """How the fit went, and what has been done to the model since."""
    method = "plain" if facts["plain"] else "guarded"
    outcome = "converged" if facts["converged"] else "NOT converged"
    calibration = counted(facts["calibration_items"], "item")
    if len(model.submodels) > 1:
        calibration += " or more"
    if facts["clean"]:
        calibration += ", given as clean"
    remarks = f" ({facts['remarks']})" if facts["remarks"] else ""
    return {
        "network": ["{name}, SHA-256 {sha256}".format(**facts["network"])] if facts["network"] else [],
        "fit": [f"{method} {facts['algorithm'].upper()}, {outcome} after {counted(facts['iterations'], 'iteration')}"],
        "df": [f"{float(facts['df']):.6g} ({'fixed' if facts['df_fixed'] else 'estimated'})"],
        "log-likelihood": [f"{facts['log_likelihood']:.10g}"],
        "calibrated on": [calibration],
        "threshold": [f"{model.threshold:.15g}{remarks}"],
        "accepted": [str(each) for each in model.accepted],
        "written by": [f"rfpca {facts['rfpca_version']}, format version {facts['format_version']}"],
    }
