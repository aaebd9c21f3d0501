"""Getting the published weights: from Hugging Face's cache on this machine, or else from its hub, once."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from huggingface_hub import constants, get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache
from tqdm import tqdm

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.network.published import FILE, MEGABYTES, NAME, REVISION, WHERE_FROM

CONNECT_SECONDS = 5


def cached_weights() -> str | None:
    found = try_to_load_from_cache(NAME, FILE, revision=REVISION)
    return found if isinstance(found, str) else None


def download_weights(advance: Callable[[int], None]) -> str:
    """The path of the file, in the cache. `advance` is told of each megabyte."""
    try:
        with _hub_silenced():
            # The download itself tries again for minutes before it gives up, so the connection is tested first.
            get_hf_file_metadata(hf_hub_url(NAME, FILE, revision=REVISION), timeout=CONNECT_SECONDS)
            return str(hf_hub_download(NAME, FILE, revision=REVISION, tqdm_class=_reporting_to(advance)))
    except Exception as error:  # the hub's client raises those of whichever HTTP library it uses
        cause = "HF_HUB_OFFLINE is set" if constants.HF_HUB_OFFLINE else describe(error)
        raise RfpcaError(
            f"cannot download the network {NAME} to {os.fspath(constants.HF_HUB_CACHE)}: {cause}", WHERE_FROM
        ) from None


def _reporting_to(advance: Callable[[int], None]) -> Any:
    """A stand-in for the hub's progress bar. The hub may make several, so the one that is furthest counts."""
    reported = 0

    class Bar(tqdm):  # type: ignore[misc]
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **{**options, "disable": True})

        def update(self, n: float = 1) -> None:
            nonlocal reported
            self.n += n
            done = max(min(int(self.n / 1e6), MEGABYTES), reported)
            advance(done - reported)
            reported = done

    return Bar


@contextmanager
def _hub_silenced() -> Iterator[None]:
    """It logs advice on tokens and retries, which would pass for our own messages."""
    logger = logging.getLogger("huggingface_hub")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
