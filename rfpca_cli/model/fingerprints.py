"""Knowing an item again by its values."""

from hashlib import sha256

import numpy as np
from numpy.typing import NDArray

from rfpca_cli.model.items import Block

Fingerprints = NDArray[np.uint64]


def fingerprints(block: Block) -> Fingerprints:
    """64 bits for each item. Equal values give equal bits, whatever type held them."""
    digests = []
    with np.errstate(over="ignore"):
        for item in block.values:
            single = np.ascontiguousarray(item, "<f4")
            fits = np.can_cast(item.dtype, np.float32) or np.array_equal(single, item, equal_nan=block.gaps)
            digests.append(sha256((single if fits else np.ascontiguousarray(item, "<f8")).data).digest()[:8])
    return np.frombuffer(b"".join(digests), "<u8")
