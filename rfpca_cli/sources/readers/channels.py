"""--channel: taking one channel of items that have several."""

from dataclasses import replace

from rfpca_cli.errors import RfpcaError
from rfpca_cli.sources.source import Source


def check_channel(name: str, channel: int, count: int) -> None:
    if channel >= count:
        raise RfpcaError(
            f"{name} has {count} channels, so there is no channel {channel}",
            f"Channels count from 0: give a --channel from 0 to {count - 1}.",
        )


def one_channel(source: Source, channel: int | None) -> Source:
    """Red, green or blue of a colour source. Readers of stacks with other channels have chosen already."""
    if channel is None or source.channels == 1:
        return source
    check_channel(source.name, channel, source.channels)
    return replace(source, channel=channel, channels=1, alpha=False)
