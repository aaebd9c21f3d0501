"""The detector: a model, its filter bank, a reference and a calibration, joined to judge blocks of items."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rfpca_cli.model.copies import Fingerprints, fingerprints
from rfpca_cli.model.distribution import MatrixT, expected_weights
from rfpca_cli.model.items import MEASURE_CELLS, Block, Floats, Ints
from rfpca_cli.model.whitening import Whitener
from rfpca_cli.screening.filters import FilterBank
from rfpca_cli.screening.reference import Reference
from rfpca_cli.screening.views import Calibration, evidence


@dataclass(frozen=True)
class Seen:
    """The calibration sample's evidence, taken while each item was held out.

    An item that helped to make the model looks too typical under it. Known again by its fingerprint, it gets the
    verdict that it would have had as a new item.
    """

    prints: Fingerprints  # ascending
    evidence: Floats
    slots: Ints  # its place among the prototypes, or -1

    @classmethod
    def of(cls, prints: Fingerprints, evidence: Floats, slots: Ints) -> "Seen":
        order = np.argsort(prints)
        return cls(prints[order], evidence[order], slots[order])

    def find(self, block: Block) -> Ints:
        """Each item's position here, or -1."""
        prints = fingerprints(block)
        at = np.minimum(np.searchsorted(self.prints, prints), len(self.prints) - 1)
        return np.where(self.prints[at] == prints, at, -1)


@dataclass(frozen=True)
class Verdicts:
    weights: Floats
    scores: Floats
    reasons: Ints  # values of Reason, meaningful for the items that are flagged
    departures: Floats  # (n, sites)


@dataclass(frozen=True)
class Detector:
    model: MatrixT
    filters: FilterBank
    reference: Reference
    calibration: Calibration
    seen: Seen

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener(self.model)

    def judge(self, block: Block) -> Verdicts:
        """`block` must not be empty."""
        weights, measured = [], []
        for chunk in block.chunks(MEASURE_CELLS):
            whitened = self.whitener(chunk)
            weights.append(expected_weights(whitened.distances, self.model.df, whitened.observed))
            measured.append(self.filters(whitened))
        log_distances, shares, features = self.filters.split(np.concatenate(measured))
        at = self.seen.find(block)
        departures = self.reference.departures(features, shares, np.where(at >= 0, self.seen.slots[at], -1))
        found = evidence(self.filters.groups, log_distances, departures)
        found[at >= 0] = self.seen.evidence[at[at >= 0]]
        calibration = self.calibration
        return Verdicts(np.concatenate(weights), calibration.scores(found), calibration.reasons(found), departures)
