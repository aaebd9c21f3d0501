"""What the views are shown of some items. Each part is computed when a view first asks for it, and then shared."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rfpca_cli.model.caching import unlocked_property
from rfpca_cli.model.distribution import Factor, MatrixT
from rfpca_cli.model.floor import Floor
from rfpca_cli.model.items import LENGTHS, Block, Bools, Extras, Floats, Ints, items_in
from rfpca_cli.model.whitening import Whitened, Whitener
from rfpca_cli.screening.pooling import pooled, pooled_to, windows
from rfpca_cli.screening.steadying.steadier import Steadied
from rfpca_cli.screening.texture import ENERGY, LEAN, LEVEL, Texture


@dataclass(frozen=True)
class Lens:
    """The model that residuals are taken from, and the settings of the features that several views share.

    For recordings the model is the paper's. Pictures have a second one, fitted to their steadied copies.
    """

    model: MatrixT
    texture: Texture
    usual_holes: Floats | None  # (rows, cols): the cells that most normal items lack, as under a mask
    # The most places along each side. Checked by `quality photos` and `quality detection`.
    grid: int = 16
    # Added to a band's magnitude, and to a slope or an energy, before its log is taken, so that a flat area has a
    # finite one. Checked by the silhouettes in `quality false_alarms`.
    magnitude_floor: float = 4e-2
    slope_floor: float = 1e-2
    # A site is trusted by its observed share to this power. Checked by `quality robustness`.
    trust_power: float = 8.0

    @classmethod
    def of(cls, model: MatrixT, floor: Floor, examples: "Subject") -> "Lens":
        holes = examples.holes
        usual = None if holes is None else np.median(holes.astype(np.float32), axis=0)
        texture = Texture.of(model, floor, time_only=LENGTHS in examples.block.extras)
        return cls(model, texture, usual if usual is not None and usual.any() else None)

    def for_fold(self, model: MatrixT, floor: Floor) -> "Lens":
        lens = replace(self, model=model, texture=Texture.of(model, floor, time_only=self.texture.time_only))
        # Gaps are filled under the one model, since each further one would cost an inversion.
        vars(lens).update(whitener=Whitener(model, filled_by=self.model), reaches=self.reaches)
        return lens

    @unlocked_property
    def whitener(self) -> Whitener:
        return Whitener(self.model)

    def loss_of(self, holes: Floats) -> Floats:
        """The share of each cell's whitened residual that comes from cells that were filled in."""
        down, across = self.reaches
        loss: Floats = np.clip(down @ holes @ across.T, holes, 1)
        return loss

    @unlocked_property
    def usual_loss(self) -> Floats:
        if self.usual_holes is None:
            return np.zeros((1, *self.model.mean.shape), np.float32)
        return self.loss_of(self.usual_holes[None])

    @unlocked_property
    def floors(self) -> Floats:
        """For the maps whose logs are taken. A band's floor is in proportion to its usual magnitude."""
        row, col = (basis.shape[1] / basis.shape[0] for basis in (self.texture.row_basis, self.texture.col_basis))
        bands = self.magnitude_floor * np.sqrt(np.outer([row, 1 - row], [col, 1 - col]).ravel() + 1e-3)
        return np.array([*bands, *[self.slope_floor] * (LEAN - len(bands))], np.float32)[:, None, None, None]

    @unlocked_property
    def reaches(self) -> tuple[Floats, Floats]:
        """For the rows and the columns: the share of each line's variance that moves to each other line."""
        return _reach(self.model.rows, self.texture.row_basis), _reach(self.model.cols, self.texture.col_basis)


def _reach(factor: Factor, basis: Floats) -> Floats:
    """Whitening mixes correlated lines. The split into two bands can also mix unrelated ones, such as sensors."""
    by_whitening, by_bands = np.square(factor.local_whitener * factor.unit), 2 * np.square(basis @ basis.T)
    np.fill_diagonal(by_bands, 0)
    reach: Floats = np.maximum(by_whitening / by_whitening.sum(axis=0), by_bands).astype(np.float32)
    return reach


@dataclass(frozen=True)
class Subject:
    """Some items as they are compared: recordings as prepared, and pictures by their steadied copies."""

    block: Block
    steadied: Steadied | None = None

    def __getitem__(self, some: slice | Bools) -> "Subject":
        return Subject(self.block[some], None if self.steadied is None else self.steadied[some])

    @classmethod
    def of(cls, ids: Ints, steadied: Steadied) -> "Subject":
        return cls(Block(ids, steadied.grey), steadied)

    def with_extras(self, extras: Extras) -> "Subject":
        return replace(self, block=self.block.with_extras(extras))

    @classmethod
    def joined(cls, parts: Sequence["Subject"]) -> "Subject":
        """Of steadied pictures."""
        steadied = Steadied.joined([part.steadied for part in parts if part.steadied is not None])
        return cls.of(np.concatenate([part.block.ids for part in parts]), steadied)

    def chunks(self, cells: int) -> Iterator["Subject"]:
        step = items_in(cells, self.block.values.shape[1:])
        return (self[start : start + step] for start in range(0, len(self.block), step))

    @property
    def nbytes(self) -> int:
        return self.block.values.nbytes if self.steadied is None else self.steadied.nbytes

    @property
    def holes(self) -> Floats | Bools | None:
        if self.steadied is not None:
            return self.steadied.holes
        return np.isnan(self.block.values) if self.block.gaps else None


class Sight:
    """Every array has the items on its first axis, except `maps` and `by_column`, which have them on the second."""

    def __init__(self, lens: Lens, subject: Subject, whitened: Whitened | None = None) -> None:
        self.lens, self.ids, self.steadied = lens, subject.block.ids, subject.steadied
        self.extras = subject.block.extras
        self.whitened = whitened or lens.whitener(subject.block)
        self.holes = self.whitened.holes if self.steadied is None else self.steadied.holes
        self.poses = None if self.steadied is None else self.steadied.poses
        self.count, self.rows, self.cols = self.whitened.white.shape

    @unlocked_property
    def maps(self) -> Floats:
        """(MAPS, n, rows, cols), in the order of `texture`."""
        return self.lens.texture(self.whitened)

    @unlocked_property
    def by_column(self) -> Floats:
        """(MAPS, n, places down, cols): the maps, averaged over the height of each place."""
        return windows(self.rows, self.lens.grid) @ self.maps

    @unlocked_property
    def loss(self) -> Floats | None:
        """(n, rows, cols): the share of each cell's residual that was filled in. None if nothing was."""
        return None if self.holes is None else self.lens.loss_of(self.holes.astype(np.float32, copy=False))

    def trust(self, per_site: Callable[[Floats], Floats], *, relative: bool = False) -> Floats:
        """(n, sites), from 1 to 0. `per_site` averages a map, (n, rows, cols), over each site.

        A filled cell has no noise and looks too smooth, so trust falls quickly with what an item lacks beyond the
        usual. What all items lack misleads no comparison, so it only lowers trust in proportion. If `relative`, it
        does not lower it at all.
        """
        kept, share = self._shares(per_site)
        return _trusted(share if relative else kept * share)

    def _shares(self, per_site: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """What a usual item has of each site, and the trust that each item's own gaps leave."""
        kept = 1 - per_site(self.lens.usual_loss)
        if self.loss is None:
            return kept, np.ones((self.count, kept.shape[1]), kept.dtype)
        share = np.clip((1 - per_site(self.loss)) / np.maximum(kept, 1e-3), 0.1, 1)
        return kept, share ** np.float32(self.lens.trust_power)

    @unlocked_property
    def _place_shares(self) -> tuple[Floats, Floats]:
        def per_place(cells: Floats) -> Floats:
            # A place's features draw on windows of both widths.
            near, far = (pooled(cells, self.lens.grid, width) for width in (0.5, 1))
            return np.maximum(near, far).reshape(len(cells), -1)

        return self._shares(per_place)

    @unlocked_property
    def place_trust(self) -> Floats:
        """(n, places)"""
        return _trusted(np.multiply(*self._place_shares))

    @property
    def relative_place_trust(self) -> Floats:
        return _trusted(self._place_shares[1])

    @unlocked_property
    def places(self) -> Floats:
        """(n, places, features). The first features are the maps' averages over each place, in the maps' order."""
        averages = self.by_column @ windows(self.cols, self.lens.grid).T
        level, grid = averages[LEVEL], self.lens.grid
        features = [
            *np.log(averages[:LEAN] + self.lens.floors),
            averages[LEAN] / (averages[ENERGY] + self.lens.floors[ENERGY]),
            level,
            level - pooled(level, grid, width=1),
            # Shading and edges along either axis have no mixed derivative, so it picks out blots and slanted edges.
            _derivative(level.shape[1]) @ level @ _derivative(level.shape[2]).T,
        ]
        if self.steadied is not None and self.steadied.colour is not None:
            features.extend(pooled_to(self.steadied.colour, level.shape[1:]).swapaxes(0, 1))
        return np.stack(features, axis=-1).reshape(self.count, -1, len(features))

    @unlocked_property
    def whole(self) -> Floats:
        """(n, 1, features): the mean over the places that can be trusted."""
        trust = self.place_trust[:, None] + np.float32(1e-9)
        whole: Floats = trust @ self.places / trust.sum(axis=2, keepdims=True)
        return whole


def _trusted(trust: Floats) -> Floats:
    return np.where(trust < 1e-4, 0, trust)  # its powers would be denormal floats, which are very slow


@cache
def _derivative(length: int) -> Floats:
    return np.array(np.gradient(np.eye(length), axis=0) if length > 1 else [[0]], np.float32)
