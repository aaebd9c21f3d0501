"""Thin lines at any angle, such as cracks and scratches. Summed along its length, a faint one stands out."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import spot_heat
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import pooled_to, worst
from rfpca_cli.detection.reference import Neighbours, ReferenceSet, appended, padded
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.detection.views.sites import MAX_HALF
from rfpca_cli.matrix_t.items import CACHE_CELLS, Mapper, slices

SENTENCE = "A thin line or a sharp mark around row {row}, column {col} is not in similar items."
MIN_PATCHES = 4  # along each side of a picture that gets this view


@dataclass(frozen=True)
class Streaks:
    """Measures the energy of the strongest line at each place and angle. A departure is a multiple of the usual one.

    All its settings are checked by `quality photos`, and by the solar cells in `quality detection`.
    """

    reasons: ClassVar[tuple[str, ...]] = ("spot",)
    statistics: tuple[Statistic, ...] = (Statistic(MINOR),)
    stride: int = 8  # patches lie this many cells apart, and are twice as wide
    angles: int = 8
    line_width: float = 1.6  # in cells, as a Gaussian's deviation
    line_step: int = 2  # the cells between the parallel lines that are tried
    # The usual energy is this share of the neighbours', and the rest from all normal items at that place.
    neighbour_share: float = 0.7
    # This share of the mean over all places is added to it, so that a blank background is not held to nothing.
    floor_share: float = 0.1
    worst_share: float = 0.008
    widespread: float = 3.5  # if the median place departs by more, the fault is not one line
    base: Floats = field(default_factory=lambda: np.empty(0))  # (places × angles,): the part that is the same for all
    prototypes: Floats = field(default_factory=lambda: np.empty(0))  # (PROTOTYPES, places × angles), in units of `base`

    @classmethod
    def plan(cls, spec: ViewSpec) -> Self | None:
        return cls() if spec.pictures and min(spec.shape) >= MIN_PATCHES * cls.stride else None

    @cached_property
    def _filters(self) -> Floats:
        """(offsets × angles, cells of a patch). Each is a ridge filter with no response to an even level."""
        down, across = np.mgrid[: 2 * self.stride, : 2 * self.stride].reshape(2, -1) - (self.stride - 0.5)
        angles = np.pi / self.angles * np.arange(self.angles)[:, None]
        offsets = np.arange((self.line_step - self.stride) / 2, self.stride / 2, self.line_step)[:, None, None]
        beside = (down * np.cos(angles) - across * np.sin(angles) - offsets) / self.line_width
        along = (down * np.sin(angles) + across * np.cos(angles)) / self.stride
        window = np.exp(-(beside**2 + along**2) / 2).reshape(-1, len(down))
        ridges = window * (1 - beside**2).reshape(window.shape)
        ridges -= window * ridges.sum(axis=1, keepdims=True) / window.sum(axis=1, keepdims=True)
        ridges /= np.linalg.norm(ridges, axis=1, keepdims=True)
        return np.where(np.abs(ridges) < 1e-6, 0, ridges).astype(np.float32)  # denormal floats are very slow

    def measure(self, features: Features) -> Floats:
        energy = self._energy(features.level)
        grid = features.extractor.grid
        for axis in (2, 3):
            patches = energy.shape[axis]
            if patches > grid:  # each place takes the strongest of its patches
                energy = np.maximum.reduceat(energy, np.arange(grid) * patches // grid, axis=axis)
        if features.holes is not None:
            # A line may be the edge of a filled area.
            trust = features.trust(lambda loss: pooled_to(loss, energy.shape[2:]).reshape(len(loss), -1), relative=True)
            energy *= trust.reshape(features.count, 1, *energy.shape[2:])
        return energy

    def _energy(self, level: Floats) -> Floats:
        """(n, angles, patches down, patches across): the squared response of each patch's strongest parallel line."""
        stride = self.stride
        # The item lies in the middle of a whole number of patches.
        margins = [stride + -side % stride for side in level.shape[1:]]
        canvas = np.pad(level, [(0, 0), *((margin // 2, margin - margin // 2) for margin in margins)])
        patches = sliding_window_view(canvas, (2 * stride, 2 * stride), axis=(1, 2))[:, ::stride, ::stride]
        count, down, across = patches.shape[:3]
        responses = self._filters @ patches.reshape(count, down * across, -1).mT
        return np.square(responses, out=responses).reshape(count, -1, self.angles, down, across).max(axis=1)

    def fitter(self, sample: ViewSample) -> ViewFitter:
        return partial(self._fit, sample.measured.reshape(len(sample.measured), -1), sample.mapper)

    def _fit(self, energy: Floats, mapper: Mapper, reference: ReferenceSet) -> ViewFit:
        own_share = 1 - self.neighbour_share
        member_share = np.float32(own_share / (reference.members.sum() - 1))
        mean = energy[reference.members].mean(axis=0, dtype=np.float64)
        base = (own_share * mean + self.floor_share * mean.mean() + 1e-9).astype(np.float32)
        prototypes = np.minimum(energy[reference.prototypes] / base, MAX_HALF)
        mixing = reference.mixing

        def departures(some: slice) -> tuple[Floats, Floats]:
            """The departures with each member taken out of the mean that it is compared with, and as scored."""
            own = energy[some]
            left_out = member_share * (mean.astype(np.float32) - own)
            left_out *= reference.members[some, None]
            blended = mixing[some] @ prototypes * base
            return self._departures(own, base + left_out, blended), self._departures(own, base, blended)

        def finished() -> Streaks:
            return replace(self, base=base, prototypes=padded(prototypes.astype(np.float16), reference.slot_count))

        by_part = mapper(departures, slices(len(energy), CACHE_CELLS // energy.shape[1]))
        held_out, in_sample = map(np.concatenate, zip(*by_part, strict=True))
        return ViewFit(held_out, finished, in_sample)

    def with_prototypes(self, measured: Floats, first_slot: int) -> Self:
        further = np.minimum(measured.reshape(len(measured), -1) / self.base, MAX_HALF)
        return replace(self, prototypes=appended(self.prototypes, first_slot, further))

    def deviations(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return np.zeros_like(measured)  # an energy that was lowered by a sum could be negative

    @cached_property
    def _prototypes(self) -> Floats:
        return self.prototypes * self.base

    def compare(self, measured: Floats, neighbours: Neighbours) -> Floats:
        return self._departures(measured.reshape(len(measured), -1), self.base, neighbours.blend(self._prototypes))

    def _departures(self, energy: Floats, base: Floats, blended: Floats) -> Floats:
        usual = base + np.float32(self.neighbour_share) * np.maximum(blended, 0)
        return (energy / usual).reshape(len(energy), self.angles, -1).max(axis=1)

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(worst(departures, self.worst_share))[:, None]

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        if case.strongest is None or np.median(case.departures) > self.widespread:
            return None
        down = min(math.ceil(features.rows / self.stride), features.extractor.grid)
        return case.explained("spot", SENTENCE, partial(spot_heat, case.departures.reshape(down, -1), features))
