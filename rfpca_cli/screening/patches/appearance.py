"""A picture as a whole, by the mean of its patches' features. It shows a wrong shape, colour, count or arrangement."""

from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Bools, Floats

RIDGE = 0.05  # of the features' mean variance; checked by `pretrained photos`
MIN_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Appearance:
    """The normal pictures' mean features in one layer."""

    centre: Floats  # (width,)
    precision: Floats  # (width, width), scaled so that a usual picture's squared distance is 1

    @classmethod
    def fit(cls, means: Floats, members: Bools) -> tuple["Appearance", Floats]:
        """From (n, width). It also gives the factor by which each picture's distance grows if it is left out."""
        count, centre = int(members.sum()), means[members].mean(axis=0, dtype=np.float64)
        offsets = means - centre
        covariance = offsets[members].T @ offsets[members] / count
        covariance += (RIDGE * np.trace(covariance) + MIN_VARIANCE) / len(centre) * np.eye(len(centre))
        precision = np.linalg.inv(covariance)
        distances = np.vecdot(offsets @ precision, offsets)
        # By Sherman and Morrison's formula.
        growth = np.where(members, (count / (count - 1)) ** 2 / np.maximum(1 - distances / (count - 1), 1e-3), 1)
        usual = max(float(np.median((distances * growth)[members])), MIN_VARIANCE)
        return cls(centre.astype(np.float32), (precision / usual).astype(np.float32)), growth

    def shares(self, features: Floats, trust: Floats) -> Floats:
        """(patches,): each patch's part in the picture's squared distance, which is their mean."""
        offsets, weights = features.astype(np.float32) - self.centre, patch_weights(trust)
        shares: Floats = offsets @ (self.precision @ (weights @ offsets)) * weights * len(weights)
        return shares


def patch_weights(trust: Floats) -> Floats:
    weights: Floats = (trust.ravel() + 1e-9).astype(np.float32)
    weights /= weights.sum()
    return weights
