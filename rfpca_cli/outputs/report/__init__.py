"""Reports: HTML pages of one file each, which need no network. Every page's template extends base.html."""

import base64
import hashlib
import os
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from markupsafe import Markup

from rfpca_cli.options import shape_text
from rfpca_cli.outputs.files import replacing
from rfpca_cli.outputs.rows import cell_text, printable
from rfpca_cli.version import __version__


def save_page(template: str, path: str, *, script: str | None = None, **values: Any) -> None:
    """Fills in a template and saves the page. `script` names the one script that the page may run."""
    # Imported late, since --maps draws with this package and needs no template.
    from importlib.resources import files

    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader(__name__, ".")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters.update(
        absolute=os.path.abspath,
        cell=cell_text,
        figure=figure,
        link=partial(_link, folder=os.path.dirname(os.path.realpath(path))),
        message=_message,
        printable=printable,
        shape=shape_text,
        thousands="{:,}".format,
    )
    code = "" if script is None else files(__name__).joinpath(script).read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
    values |= {"version": __version__, "script": Markup(code), "script_hash": digest}
    page = environment.get_template(template).render(values)
    with replacing(path) as file:
        file.write(page.encode())


def figure(number: float) -> str:
    """A number to three significant digits, with an exponent only from a million on or under 0.0001."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:g}"


def _link(path: str, folder: str) -> str:
    """A file's URL relative to the report's folder, so that it still works if both are shared or moved together."""
    target = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    try:
        return quote(os.fsencode(os.path.relpath(target, folder).replace(os.sep, "/")))
    except ValueError:  # on another drive
        return Path(target).as_uri()


def _message(text: str) -> Markup:
    """A message for the terminal as HTML, with the text between backticks set as code."""
    if text.count("`") % 2:
        return Markup.escape(printable(text))
    pieces = printable(text).split("`")
    pieces[1::2] = map(Markup("<code>{}</code>").format, pieces[1::2])
    return Markup().join(pieces)
