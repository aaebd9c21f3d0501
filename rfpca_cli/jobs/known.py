"""What a fit has found out about its own items, so that scoring them need not repeat the work."""

from dataclasses import dataclass, field

from rfpca_cli.arrays import Floats

Key = tuple[int, int]  # the detector's place in the model, and the item's id


@dataclass(frozen=True)
class Known:
    patches: dict[Key, Floats] = field(default_factory=dict)  # the network's maps
    tiles: dict[Key, Floats] = field(default_factory=dict)  # the scores of a picture's tiles
    scores: dict[Key, float] = field(default_factory=dict)  # of normal items
