"""rfpca info"""

import json
from typing import Annotated

from rfpca_cli.cli.options.shared import argument, option
from rfpca_cli.options import Rule, shape_text

LABEL_WIDTH = 16


def info(
    model: Annotated[str, argument("MODEL")],
    as_json: Annotated[bool, option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what a model was fitted on and has accepted, and how the fit went.

    MODEL is a file from `rfpca fit`.

    \b
    Example:
      rfpca info parts.rfpca --json
    """
    from rfpca_cli.cli.table import print_lines
    from rfpca_cli.detection.descriptions import (
        few_items_text,
        kind_text,
        normalisation_lines,
        recordings_text,
        signal_text,
    )
    from rfpca_cli.jobs.refit import options_text
    from rfpca_cli.outputs.rows import printable
    from rfpca_cli.store.loading import load_model
    from rfpca_cli.wording import counted

    loaded = load_model(model)
    few_items = few_items_text(loaded, Rule(loaded.threshold))
    facts = loaded.summary()
    facts |= {"options": options_text(loaded), "remarks": few_items or ""}
    if as_json:
        print_lines([json.dumps(facts, indent=2)])
        return
    depth = f", {facts['bit_depth']}-bit" if facts["bit_depth"] else ""
    masked = f", {counted(facts['masked_cells'], 'cell')} masked" if facts["masked_cells"] else ""
    kind = "rows by sensors" if facts["sensors"] else "colour" if facts["channels"] > 1 else "grey"
    next_line = "\n" + " " * LABEL_WIDTH
    pictures = [line.removeprefix("pictures").lstrip(": ") for line in normalisation_lines(loaded)]
    lines = {
        "fitted on": printable(facts["inputs"]),
        "fit date": facts["fit_date"],
        "options": printable(facts["options"]) or None,
        "items": f"{facts['items']:,}: {facts['fitted']:,} fitted, {facts['set_aside']:,} set aside, "
        f"{facts['unusable']:,} unreadable or unusable",
        "input": f"{shape_text(facts['input_shape'])}, {kind}{depth}",
        "working size": shape_text(facts["size"]) + masked,
        "tiles": facts["tile"] and shape_text((facts["tile"],) * 2),
        "kinds": next_line.join(map(printable, map(kind_text, loaded.kinds))) or None,
        "pictures": next_line.join(map(printable, pictures)) or None,
        "channel": facts["channel"],
        "rate": None if facts["sensors"] else facts["rate"] and f"{facts['rate']:,g} Hz",
        "recordings": facts["sensors"] and printable(recordings_text(loaded.preparation)),
        "signal": None if facts["sensors"] or not facts["signal"] else signal_text(loaded.preparation),
        "network": facts["network"] and "{name}, SHA-256 {sha256}".format(**facts["network"]),
        "fit": f"{'plain' if facts['plain'] else 'guarded'} {facts['algorithm'].upper()}, "
        f"{'converged' if facts['converged'] else 'NOT converged'} after {counted(facts['iterations'], 'iteration')}",
        "df": f"{float(facts['df']):.6g} ({'fixed' if facts['df_fixed'] else 'estimated'})",
        "log-likelihood": f"{facts['log_likelihood']:.10g}",
        "calibrated on": counted(facts["calibration_items"], "item")
        + " or more" * (len(loaded.submodels) > 1)
        + ", given as clean" * facts["clean"],
        "threshold": f"{loaded.threshold:.15g}" + (f" ({few_items})" if few_items else ""),
        "accepted": next_line.join(map(printable, map(str, loaded.accepted))) or None,
        "written by": f"rfpca {facts['rfpca_version']}, format version {facts['format_version']}",
    }
    print_lines(f"{label:<{LABEL_WIDTH}}{value}" for label, value in lines.items() if value is not None)
