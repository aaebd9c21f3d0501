"""Putting the report together."""

import hashlib
import json
import os
import shlex
from typing import Any

from rfpca_cli.inputs.marks import empty_marks
from rfpca_cli.options import Box, Shape
from rfpca_cli.outputs.report.charts import HEIGHT, WIDTH, score_chart, weight_chart
from rfpca_cli.outputs.report.content import CONDITIONS, Content, Entry
from rfpca_cli.outputs.report.curves import Recordings, spectra_card
from rfpca_cli.outputs.report.drawing import Pictures, aspect_of
from rfpca_cli.outputs.report.templates import save_page
from rfpca_cli.outputs.summary import MEANINGS, WITHOUT_CLEAN

GALLERY_BYTES = 8_000_000
INPUTS_LISTED = 5
FOLD_FROM = 6  # flags for lighting or position
LARGE_AREA = 0.05  # of the picture, for a defect's box


def save_report(content: Content, path: str) -> None:
    model, rule = content.model, content.counts.rule
    drawer_for = Recordings if model.preparation.shaped_like_recordings else Pictures
    drawers = [drawer_for(submodel.detector.model, submodel.preparation) for submodel in model.submodels]

    def card_for(entry: Entry) -> dict[str, Any]:
        submodel, row = model.submodels[entry.detector], entry.row
        card = _card(entry, drawers[entry.detector]) if entry.band is None else spectra_card(entry, submodel)
        return card | {
            "row": row,
            "item": entry.item,
            "rank": (row.score or 0) if rule.weight_below is None else -(row.weight or 0),
            "key": json.dumps({"source": os.path.abspath(row.source), "index": row.index}),
            "numbered": entry.source.count > 1 or row.index > 0,
            "aspect": aspect_of(*submodel.preparation.input_shape),
        }

    conditions, gallery = list(map(card_for, content.conditions)), []
    size = len(repr(conditions))
    for card in map(card_for, content.worst):
        if (size := size + len(repr(card))) > GALLERY_BYTES:
            break
        gallery.append(card)
    if content.condition_flags < FOLD_FROM:
        gallery, conditions = sorted(gallery + conditions, key=lambda card: (-card["rank"], card["item"])), []

    save_page(
        "page.html",
        path,
        script="review.js",
        content=content,
        counts=content.counts,
        info=model.summary(),
        meanings=MEANINGS,
        listed=INPUTS_LISTED,
        without_clean=WITHOUT_CLEAN,
        box=f"0 0 {WIDTH} {HEIGHT}",
        weights=weight_chart(content.weights, content.flagged, rule.weight_below),
        scores=score_chart(content.scores, content.flagged, rule.threshold if rule.weight_below is None else None),
        recordings=drawers[0] if drawer_for is Recordings else None,
        gallery=gallery,
        conditions=conditions,
        condition_words=[word for word in CONDITIONS if any(card["row"].reason == word for card in conditions)],
        typical=list(map(card_for, content.typical)),
        page_id=hashlib.sha256(repr((content.made, content.paths)).encode()).hexdigest()[:16],
        empty_marks=json.dumps(empty_marks(content.reading)),
        commands=_commands(content),
    )


def _commands(content: Content) -> list[str]:
    """Those that take the saved marks."""
    if content.model_name is not None:
        model, first = shlex.quote(os.path.abspath(content.model_name)), []
    else:
        inputs = shlex.join(map(os.path.abspath, content.paths)) if len(content.paths) <= INPUTS_LISTED else "INPUT..."
        model = "model.rfpca"
        first = [" ".join(filter(None, ["rfpca fit", inputs, content.fit_options, "--output", model]))]
    return [
        *first,
        f"rfpca evaluate --normal marks.json --faulty marks.json --model {model}",
        f"rfpca accept marks.json --model {model} --output {model}",
    ]


def _card(entry: Entry, drawer: Pictures | Recordings) -> dict[str, Any]:
    row, heat, card = entry.row, entry.heat, dict[str, Any]()
    if isinstance(drawer, Pictures):
        card["picture"] = drawer.item(entry.values)
    else:
        card["traces"], card["marked"] = drawer.traces(entry), drawer.marked(entry)
        if drawer.names is not None:
            # A view's sentence that names a row or a column says less than the sensor and the time do.
            return card | {"sentence": "" if "{" in entry.sentence else entry.sentence}
    if heat is None or row.place is None:
        return card
    outline = _percentages(row.box or (0, 0, 0, 0), entry.source.shape)
    size = "large" if outline[2] * outline[3] > LARGE_AREA * 100**2 else "small"
    card["sentence"] = entry.sentence.format(row=row.place[0], col=row.place[1], size=size)
    if isinstance(drawer, Recordings):
        return card | {"heat": drawer.heat(heat)}
    card["normal"] = drawer.normal if entry.posed_normal is None else drawer.item(entry.posed_normal)
    card["heat"], card["outline"] = drawer.heat(entry.values, heat), outline
    if (crop := entry.crop) is not None:
        rows, cols = crop.box[2] - crop.box[0], crop.box[3] - crop.box[1]
        card["crop"] = {"picture": drawer.planes(crop.values), "shape": (rows, cols), "aspect": aspect_of(rows, cols)}
    return card


def _percentages(box: Box, shape: Shape) -> list[float]:
    """The box's middle, down and across, and its height and width."""
    top, left, bottom, right = (100 * edge / shape[at % 2] for at, edge in enumerate(box))
    return [round(each, 2) for each in ((top + bottom) / 2, (left + right) / 2, bottom - top, right - left)]
