"""What an engine does."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

from rfpca_cli.model.items import Result, Total
from rfpca_cli.sources.loading import Loaded, Part

# A part in whatever form its engine keeps it: a Part to load, one that is Loaded, or the engine's own token for one.
Handle = Any


class Engine(Protocol):
    def hold(self, parts: Sequence[Part]) -> Iterator[Handle]:
        """Get the parts ready for many passes, so that none has to be decoded twice."""

    def map(self, function: Callable[[Loaded], Result], handles: Iterable[Handle]) -> Iterator[Result]:
        """The results in order, with only a few under way at a time."""

    def stream(self, function: Callable[[Loaded], Result], handles: Sequence[Handle]) -> Iterator[Result]:
        """As `map`, for a pass that is made once and may be long, such as scoring."""

    def total(self, function: Callable[[Loaded], Total], handles: Sequence[Handle]) -> Total:
        """The sum of the results, always added in the same order."""


def apply(function: Callable[[Loaded], Result], handle: Handle) -> Result:
    return function(handle if isinstance(handle, Loaded) else handle())
