"""Putting the report together."""

from typing import Any

from rfpca_cli.outputs.report.charts import HEIGHT, WIDTH, score_chart, weight_chart
from rfpca_cli.outputs.report.content import Content, Entry
from rfpca_cli.outputs.report.curves import Recordings
from rfpca_cli.outputs.report.drawing import Pictures
from rfpca_cli.outputs.report.spectra import spectra_card
from rfpca_cli.outputs.report.templates import save_page
from rfpca_cli.outputs.summary import MEANINGS, WITHOUT_CLEAN

GALLERY_BYTES = 7_000_000
INPUTS_LISTED = 5


def save_report(content: Content, path: str) -> None:
    model, rule = content.model, content.counts.rule
    drawer_for = Recordings if model.preparation.shaped_like_recordings else Pictures
    drawers = [drawer_for(submodel.detector.model, submodel.preparation) for submodel in model.submodels]
    recordings = drawers[0] if drawer_for is Recordings else None

    def card_for(entry: Entry) -> dict[str, Any]:
        submodel = model.submodels[entry.detector]
        card = _card(entry, drawers[entry.detector]) if entry.band is None else spectra_card(entry, submodel)
        (rows, cols), numbered = submodel.preparation.input_shape, entry.items_in_file > 1 or entry.row.index > 0
        return card | {"row": entry.row, "numbered": numbered, "aspect": round(min(max(cols / rows, 0.4), 4), 3)}

    gallery, size = [], 0
    for entry in content.worst:
        card = card_for(entry)
        size += len(repr(card))
        if size > GALLERY_BYTES:
            break
        gallery.append(card)

    save_page(
        "page.html",
        path,
        content=content,
        counts=content.counts,
        info=model.summary(),
        meanings=MEANINGS,
        listed=INPUTS_LISTED,
        without_clean=WITHOUT_CLEAN,
        box=f"0 0 {WIDTH} {HEIGHT}",
        weights=weight_chart(content.weights, content.flagged, rule.weight_below),
        scores=score_chart(content.scores, content.flagged, rule.threshold if rule.weight_below is None else None),
        recordings=recordings,
        gallery=gallery,
        typical=list(map(card_for, content.typical)),
    )


def _card(entry: Entry, drawer: Pictures | Recordings) -> dict[str, Any]:
    row, heat, card = entry.row, entry.heat, dict[str, Any]()
    if isinstance(drawer, Pictures):
        card["picture"] = drawer.item(entry.values)
    else:
        card["traces"], card["marked"] = drawer.traces(entry), drawer.marked(entry)
        if drawer.names is not None:
            # A view's sentence that names a row or a column says less than the sensor and the time do.
            return card | {"sentence": "" if "{" in entry.sentence else entry.sentence}
    if heat is not None and row.place is not None:
        peak = divmod(int(heat.argmax()), heat.shape[1])
        card["peak"] = [100 * (at + 0.5) / length for at, length in zip(peak, heat.shape, strict=True)]
        if isinstance(drawer, Pictures):
            card["normal"] = drawer.normal if entry.posed_normal is None else drawer.item(entry.posed_normal)
            card["heat"] = drawer.heat(entry.values, heat)
        else:
            card["heat"] = drawer.heat(heat)
        card["sentence"] = entry.sentence.format(row=row.place[0], col=row.place[1])
    return card
