"""Thin lines at any angle, such as cracks and scratches. Summed along its length, a faint one stands out."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rfpca_cli.arrays import Floats
from rfpca_cli.detection.calibration import Statistic
from rfpca_cli.detection.explain.heat import around_peak
from rfpca_cli.detection.features.extractor import Features
from rfpca_cli.detection.features.pooling import pooled_to, worst
from rfpca_cli.detection.reference import Neighbours, ReferenceSet, appended, padded
from rfpca_cli.detection.results import Explanation
from rfpca_cli.detection.views.protocol import MINOR, FlaggedItem, ViewFit, ViewFitter, ViewSample, ViewSpec
from rfpca_cli.detection.views.sites import MAX_HALF
from rfpca_cli.matrix_t.items import CACHE_CELLS, slices

SENTENCE = "A thin line or a sharp mark around row {row}, column {col} is not in similar items."
MIN_PATCHES = 4  # along each side


@dataclass(frozen=True)
class Streaks:
    """It measures, for each place and angle, the energy of the strongest line. A departure is a multiple of the usual.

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
        """(offsets × angles, cells of a patch). Each is a ridge with no response to an even level."""
        down, across = np.mgrid[: 2 * self.stride, : 2 * self.stride].reshape(2, -1) - (self.stride - 0.5)
        angles = np.pi / self.angles * np.arange(self.angles)[:, None]
        offsets = np.arange((self.line_step - self.stride) / 2, self.stride / 2, self.line_step)[:, None, None]
        beside = (down * np.cos(angles) - across * np.sin(angles) - offsets) / self.line_width
        along = (down * np.sin(angles) + across * np.cos(angles)) / self.stride
        window = np.exp(-(beside**2 + along**2) / 2).reshape(-1, len(down))
        ridges = window * (1 - beside**2).reshape(window.shape)
        ridges -= window * ridges.sum(axis=1, keepdims=True) / window.sum(axis=1, keepdims=True)
        ridges /= np.linalg.norm(ridges, axis=1, keepdims=True)
        filters: Floats = np.where(np.abs(ridges) < 1e-6, 0, ridges).astype(np.float32)  # denormal floats are very slow
        return filters

    def measure(self, features: Features) -> Floats:
        stride, grid = self.stride, features.extractor.grid
        down, across = -(-features.rows // stride), -(-features.cols // stride)
        level = np.zeros((features.count, (down + 1) * stride, (across + 1) * stride), np.float32)
        top, left = (level.shape[1] - features.rows) // 2, (level.shape[2] - features.cols) // 2
        level[:, top : top + features.rows, left : left + features.cols] = features.level
        patches = sliding_window_view(level, (2 * stride, 2 * stride), axis=(1, 2))[:, ::stride, ::stride]
        responses = self._filters @ patches.reshape(features.count, down * across, -1).mT
        energy: Floats = (
            np.square(responses, out=responses).reshape(features.count, -1, self.angles, down, across).max(axis=1)
        )
        for axis, count in ((2, down), (3, across)):
            if count > grid:
                energy = np.maximum.reduceat(energy, np.arange(grid) * count // grid, axis=axis)
        if features.holes is not None:
            # A line may be the edge of a filled area.
            trust = features.trust(lambda loss: pooled_to(loss, energy.shape[2:]).reshape(len(loss), -1), relative=True)
            energy *= trust.reshape(features.count, 1, *energy.shape[2:])
        return energy

    def fitter(self, sample: ViewSample) -> ViewFitter:
        energy = sample.measured.reshape(len(sample.measured), -1)

        def fit(reference: ReferenceSet) -> ViewFit:
            count, own_share = reference.members.sum(), 1 - self.neighbour_share
            mean = energy[reference.members].mean(axis=0, dtype=np.float64)
            base = (own_share * mean + self.floor_share * mean.mean() + 1e-9).astype(np.float32)
            prototypes = np.minimum(energy[reference.prototypes] / base, MAX_HALF)
            mixing = reference.mixing

            def departures(some: slice) -> tuple[Floats, Floats]:
                """Held out, which takes each member out of the mean that it is compared with; and as scored."""
                own = np.float32(own_share / (count - 1)) * (mean.astype(np.float32) - energy[some])
                own *= reference.members[some, None]
                blended = mixing[some] @ prototypes * base
                return self._departures(energy[some], base + own, blended), self._departures(
                    energy[some], base, blended
                )

            by_part = sample.mapper(departures, slices(len(energy), CACHE_CELLS // energy.shape[1]))
            held_out, in_sample = map(np.concatenate, zip(*by_part, strict=True))
            return ViewFit(
                held_out,
                lambda: replace(
                    self, base=base, prototypes=padded(prototypes.astype(np.float16), reference.slot_count)
                ),
                in_sample,
            )

        return fit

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
        departures: Floats = (energy / usual).reshape(len(energy), self.angles, -1).max(axis=1)
        return departures

    def evidence(self, departures: Floats) -> Floats:
        return np.cbrt(worst(departures, self.worst_share))[:, None]

    def explain(self, case: FlaggedItem) -> Explanation | None:
        features = case.features
        if case.strongest is None or np.median(case.departures) > self.widespread:
            return None
        places = case.departures.reshape(min(-(-features.rows // self.stride), features.extractor.grid), -1)
        return case.explained("spot", SENTENCE, partial(around_peak, places, features))
