"""Sharing the memory budget among a run's work arrays, its workers and its store of items."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil
from loky import cpu_count

from rfpca_cli.errors import RfpcaError
from rfpca_cli.inputs.catalog import Catalog
from rfpca_cli.options import MIN_MEMORY, shape_text
from rfpca_cli.prepare.loading import raw_bytes
from rfpca_cli.prepare.preparation import Preparation
from rfpca_cli.prepare.tiles import tile_preparation

THREAD_BYTES = 24 << 20  # a thread's parts in flight and its work arrays
NETWORK_BYTES, NETWORK_THREAD_BYTES = 160 << 20, 24 << 20  # its weights and what is learnt from it; its work arrays
PIXEL_BYTES = 8  # for each pixel of a picture that is held at its own resolution, with its map
ALWAYS_ALLOWED = 256 << 20
CORE_BYTES = 512 << 20  # of the default budget: enough for a thread and a worker, even on large photographs
OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def default_memory() -> int:
    """A budget for every core, and for at least two, within half of what the machine or the container has."""
    available = min([psutil.virtual_memory().total, *_container_limits()])
    return max(min(CORE_BYTES * max(cpu_count(), 2), available // 2), MIN_MEMORY)


def _container_limits() -> Iterator[int]:
    """The limits of this process's control groups and of those above them. Neither psutil nor loky reads these."""
    for line in OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else ():
        _, controller, own = line.split(":", 2)
        name = "memory.limit_in_bytes" if controller else "memory.max"  # in versions 1 and 2
        group = Path(own.lstrip("/"))
        for each in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((CGROUPS / controller / each / name).read_text())


@dataclass(frozen=True)
class Budget:
    """The shares of the budget, in bytes."""

    shared: int  # all but the network's
    per_thread: int
    store: int
    pretrained: bool  # whether the network has a share

    @classmethod
    def of(
        cls, memory: int, catalog: Catalog, preparation: Preparation, *, fits: bool, scores: bool, pretrained: bool
    ) -> "Budget":
        """Share out `memory`, or refuse a size that it cannot hold. A run that `fits` keeps its items."""
        trains = fits and scores
        needed = _checked(preparation, memory, "--size", trains=trains)
        largest_item = max(map(raw_bytes, catalog.readable), default=0)
        per_thread = THREAD_BYTES + 3 * largest_item + _model_bytes(preparation) // 4
        if preparation.tile is not None:
            needed = max(needed, _checked(tile_preparation(preparation), memory, "--tile", trains=trains))
            per_thread += PIXEL_BYTES * math.prod(preparation.input_shape)
        spare = max(memory, ALWAYS_ALLOWED) - needed
        if pretrained:
            memory = max(memory - NETWORK_BYTES, MIN_MEMORY)
            per_thread += NETWORK_THREAD_BYTES
        return cls(memory, per_thread, min(memory // (3 if fits else 8), spare), pretrained)

    def threads(self, wanted: int) -> int:
        return max(1, min(wanted, self.shared // 2 // self.per_thread))

    def spare(self, threads: int) -> int:
        """What is left for worker processes."""
        return max(self.shared - self.store - threads * self.per_thread, 0)


def _model_bytes(preparation: Preparation) -> int:
    """A fit holds some dozens of copies of each factor and of the mean."""
    rows, cols = preparation.matrix_shape
    return 8 * 40 * (rows**2 + cols**2 + rows * cols)


def _checked(preparation: Preparation, memory: int, option: str, *, trains: bool) -> int:
    needed = _model_bytes(preparation)
    if trains and preparation.sensors is None:  # the folds' models and the normalised examples; measured up to 750x1000
        needed = needed * 4 // 3 + 500 * math.prod(preparation.size)
    if needed > max(memory, ALWAYS_ALLOWED):
        tiles = ""
        if trains and option == "--size" and preparation.picture:
            tiles = " To find small defects in large pictures, use --tile 128."
        raise RfpcaError(
            f"working at {shape_text(preparation.size)} needs more memory than the budget of {memory >> 20}M",
            f"Give --memory {math.ceil(needed / (1 << 20))}M or more, or fit at a smaller {option}.{tiles}",
        )
    return needed
