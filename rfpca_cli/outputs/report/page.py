"""Putting the report together."""

import os
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from rfpca_cli.outputs.atomic import replacing
from rfpca_cli.outputs.report.charts import HEIGHT, WIDTH, score_chart, weight_chart
from rfpca_cli.outputs.report.content import Content, Entry
from rfpca_cli.outputs.report.curves import Recordings
from rfpca_cli.outputs.report.drawing import Pictures
from rfpca_cli.outputs.report.spectra import spectra_card
from rfpca_cli.outputs.rows import cell_text, printable
from rfpca_cli.outputs.summary import WITHOUT_CLEAN
from rfpca_cli.settings import shape_text
from rfpca_cli.version import __version__

GALLERY_BYTES = 7_000_000
INPUTS_LISTED = 5


def save_report(content: Content, path: str) -> None:
    page = render(content, os.path.dirname(os.path.realpath(path))).encode()
    with replacing(path) as file:
        file.write(page)


def link_to(path: str, folder: str) -> str:
    """Relative to the report's folder, so that it still works where both are shared or moved together."""
    target = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    try:
        return quote(os.fsencode(os.path.relpath(target, folder).replace(os.sep, "/")))
    except ValueError:  # on another drive
        return Path(target).as_uri()


def render(content: Content, folder: str) -> str:
    model, rule = content.model, content.counts.rule
    drawer_for = Recordings if model.preparation.shaped_like_recordings else Pictures
    drawers = [drawer_for(submodel) for submodel in model.submodels]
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

    environment = Environment(
        loader=PackageLoader("rfpca_cli.outputs.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(printable=printable, cell=cell_text, shape=shape_text, thousands="{:,}".format)
    environment.filters.update(link=partial(link_to, folder=folder), absolute=os.path.abspath)
    return environment.get_template("page.html").render(
        content=content,
        counts=content.counts,
        info=model.summary(),
        version=__version__,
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
