"""The place and the bounding box that a heat map points to."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.settings import Box, Shape

# The box grows from the peak over the cells that reach this share of it, and across gaps of up to this many cells.
# Checked by `quality.small_defects maps`.
LEVEL, GAP = 0.35, 2


@dataclass(frozen=True)
class Region:
    """In the cells of a map of this `size`."""

    peak: tuple[int, int]
    box: Box
    size: Shape

    @classmethod
    def of(cls, heat: Floats) -> "Region":
        row, col = divmod(int(heat.argmax()), heat.shape[1])
        lit, box, grown = heat >= LEVEL * heat[row, col], None, (row, col, row + 1, col + 1)
        lit[row, col] = True
        while grown != box:
            box = grown
            top, left = max(box[0] - GAP - 1, 0), max(box[1] - GAP - 1, 0)
            near = lit[top : box[2] + GAP + 1, left : box[3] + GAP + 1]
            rows, cols = top + np.flatnonzero(near.any(axis=1)), left + np.flatnonzero(near.any(axis=0))
            grown = int(rows[0]), int(cols[0]), int(rows[-1]) + 1, int(cols[-1]) + 1
        return cls((row, col), grown, (heat.shape[0], heat.shape[1]))

    def place_in(self, shape: Shape) -> tuple[int, int]:
        return int((self.peak[0] + 0.5) * shape[0] / self.size[0]), int((self.peak[1] + 0.5) * shape[1] / self.size[1])

    def box_in(self, shape: Shape) -> Box:
        (top, left, bottom, right), (rows, cols), (down, across) = self.box, shape, self.size
        return top * rows // down, left * cols // across, -(-bottom * rows // down), -(-right * cols // across)
