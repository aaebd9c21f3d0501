"""Reading a history."""

from collections.abc import Iterator

from rfpca_cli.api.arguments import Path, path
from rfpca_cli.detection.results import Row
from rfpca_cli.history.database import Database, items_in, runs_in
from rfpca_cli.listener import Listener
from rfpca_cli.outputs.summary import Summary


def read_runs(history: Path) -> list[Summary]:
    """The runs that a history has recorded, oldest first, as `rfpca history` gives them.

    Parameters
    ----------
    history : path
        The file.
    """
    with Database(path(history, "history"), Listener().note, writes=False) as database:
        return runs_in(database)


def read_items(history: Path) -> Iterator[Row]:
    """A `Row` for each item that a history has recorded, oldest first, with the `time` of its run.

    Parameters
    ----------
    history : path
        The file.
    """
    with Database(path(history, "history"), Listener().note, writes=False) as database:
        yield from items_in(database)
