"""Filling in a page's template, and saving the page. Every page extends base.html."""

import base64
import hashlib
import os
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from rfpca_cli.options import shape_text
from rfpca_cli.outputs.files import replacing
from rfpca_cli.outputs.rows import cell_text, printable
from rfpca_cli.version import __version__


def save_page(template: str, path: str, *, script: str | None = None, **values: Any) -> None:
    """`script` names the one script that the page may run."""
    environment = Environment(
        loader=PackageLoader("rfpca_cli.outputs.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(printable=printable, cell=cell_text, shape=shape_text, thousands="{:,}".format)
    link = partial(link_to, folder=os.path.dirname(os.path.realpath(path)))
    environment.filters.update(link=link, absolute=os.path.abspath, message=_message, figure=figure)
    code = "" if script is None else files("rfpca_cli.outputs.report").joinpath(script).read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
    values |= {"version": __version__, "script": Markup(code), "script_hash": digest}
    page = environment.get_template(template).render(values).encode()
    with replacing(path) as file:
        file.write(page)


def link_to(path: str, folder: str) -> str:
    """Relative to the report's folder, so that it still works where both are shared or moved together."""
    target = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    try:
        return quote(os.fsencode(os.path.relpath(target, folder).replace(os.sep, "/")))
    except ValueError:  # on another drive
        return Path(target).as_uri()


def figure(number: float) -> str:
    """To three significant digits, with an exponent only from a million on or under 0.0001."""
    return f"{float(f'{number:.3g}'):g}"


def _message(text: str) -> Markup:
    """A message for the terminal, with what it has in backticks set as code."""
    pieces = printable(text).split("`")
    if len(pieces) % 2 == 0:
        return Markup.escape(printable(text))
    return Markup().join(Markup("<code>{}</code>").format(each) if at % 2 else each for at, each in enumerate(pieces))
