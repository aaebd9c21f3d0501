"""The views. Every module here is found by its name, and gives its class as VIEW."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from rfpca_cli.screening.view import View


@cache
def known_views() -> dict[str, type[View]]:
    """By the names that model files know them by, in the order in which they are asked to explain an item."""
    views = {module.name: import_module(f"{__name__}.{module.name}").VIEW for module in iter_modules(__path__)}
    return dict(sorted(views.items(), key=lambda named: named[1].order))
