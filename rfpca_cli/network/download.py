"""Getting the published weights."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from huggingface_hub import constants, get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache
from huggingface_hub.errors import HfHubHTTPError
from tqdm import tqdm

from rfpca_cli.errors import RfpcaError, describe
from rfpca_cli.network.weights import FILE, MEGABYTES, NAME, REVISION, WHERE_FROM

# MERGED network.download
# Getting the published weights: from Hugging Face's cache on this machine, or else from its hub, once.

REFUSED, BUSY = (401, 403), (408, 429, 500, 502, 503, 504)  # HTTP statuses
BUSY_WAITS, LONGEST_WAIT = (0.5, 1, 2, 4, 8), 60  # seconds; the hub may ask for longer ones


def cached_weights() -> str | None:
    found = try_to_load_from_cache(NAME, FILE, revision=REVISION)
    return found if isinstance(found, str) else None


def download_weights(advance: Callable[[int], None]) -> str:
    """The path of the file, in the cache. `advance` is told of each megabyte."""
    try:
        with _hub_silenced():
            token = _accepted_token()
            return str(hf_hub_download(NAME, FILE, revision=REVISION, token=token, tqdm_class=_reporting_to(advance)))
    except Exception as error:  # the hub's client raises those of whichever HTTP library it uses
        cause = "HF_HUB_OFFLINE is set" if constants.HF_HUB_OFFLINE else describe(error)
        raise RfpcaError(
            f"cannot download the network {NAME} to {os.fspath(constants.HF_HUB_CACHE)}: {cause}", WHERE_FROM
        ) from None


def _accepted_token() -> bool | None:
    """Tests the connection, since the download itself tries again for minutes before it gives up.

    Returns None if the hub takes the user's token, and False if it wants none: it refuses an expired one even for
    public files. A busy hub is asked again.
    """
    token: bool | None = None
    waits = list(BUSY_WAITS)
    while True:
        try:
            get_hf_file_metadata(
                hf_hub_url(NAME, FILE, revision=REVISION), token=token, timeout=constants.HF_HUB_ETAG_TIMEOUT
            )
            return token
        except HfHubHTTPError as error:
            status, asked = error.response.status_code, error.response.headers.get("Retry-After", "")
            if status in REFUSED and token is None:
                token = False
            elif status in BUSY and waits:
                time.sleep(max(waits.pop(0), min(int(asked), LONGEST_WAIT) if asked.isdecimal() else 0))
            else:
                raise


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
