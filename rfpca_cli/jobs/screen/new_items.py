"""Which items of a file that is in the history are new, now that it has changed or is tried again.

A stack that has grown looks like one that was replaced by a longer one. So some of its earlier items are read again,
and compared with their recorded fingerprints.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Ints
from rfpca_cli.outputs.history.records import FileRecord, Records, Stamp

MOST_COMPARED = 512  # of the earlier items of a file that has grown, evenly spread from the first to the last

# Reads the file's items with these indices. Those that cannot be used, or that it lacks, are left out of the result.
FingerprintReader = Callable[[Iterable[int]], dict[int, int]]


@dataclass(frozen=True)
class FileState:
    stamp: Stamp
    items: int  # one more than its highest index
    step: int  # as in FileRecord


def new_indices(
    records: Records, earlier: FileRecord, now: FileState, preparation: str, read: FingerprintReader
) -> tuple[Ints, bool]:
    """The indices of the new items; and whether other items, which have had their rows, still cannot be used."""
    unchanged, failed = now.stamp == (earlier.size, earlier.modified), records.unscored(earlier.id)
    end = earlier.items * earlier.step // now.step  # a new model may cut a log into other windows
    grown = now.stamp[0] > earlier.size or now.items > end
    if not unchanged and now.items == 1 == earlier.items and now.step == 1:
        return np.arange(1), False

    def compared(indices: Iterable[int]) -> tuple[list[int], list[int]]:
        """Those that are as they were, and those that differ. Fingerprints depend on how the items are prepared."""
        last = {index: records.last_scored(earlier.id, index) for index in indices}
        before = {index: found[0] for index, found in last.items() if found and found[1] == preparation}
        current = read(before)
        same = [index for index in before if current.get(index) == before[index]]
        return same, sorted(before.keys() - same)

    common = min(end, now.items)
    spread = np.linspace(0, common - 1, min(common, MOST_COMPARED) if grown or unchanged else common)
    same, differing = compared(np.rint(spread).astype(int).tolist())
    if differing and len(spread) < common:
        same, differing = compared(range(common))
    if not differing:
        start = end if same or unchanged or (grown and len(failed) < end) else 0
    else:
        # The last items of a growing file may have been half written, so it goes on after the last one that was whole.
        start = max((index + 1 for index in same if index < differing[0]), default=0) if grown or failed else 0

    failed = {index for index in failed if index < now.items and (unchanged or index < start)}
    mended = read(sorted(failed))
    # An item may have been scored before the whole file became unreadable for a while.
    retried = sorted(mended.keys() - same)
    indices = np.union1d(np.setdiff1d(np.arange(start, now.items), list(failed)), retried).astype(int)
    return indices, len(mended) < len(failed)
