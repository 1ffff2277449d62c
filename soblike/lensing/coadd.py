"""Inverse-variance coaddition of the LAT bands."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soblike.arrays import safe_ratio
from soblike.sphere.alm import filtered
from soblike.survey.observation import Observation


@dataclass(frozen=True, eq=False)
class Coadd:
    """Takes the T, E and B of several bands to those of one map without a beam."""

    observations: Sequence[Observation]

    @cached_property
    def weights(self) -> np.ndarray:
        """They take each band's coefficients to its share, shape (n_bands, n_ell)."""
        responses = np.array([band.response for band in self.observations])
        weights = safe_ratio(responses, [band.noise for band in self.observations])
        return safe_ratio(weights, (weights * responses).sum(axis=0))

    @property
    def noise(self) -> np.ndarray:
        """N_ℓ of the coadded T, E and B at depth 1, shape (3, n_ell)."""
        each = self.weights**2 * [band.noise for band in self.observations]
        return teb_noise(each.sum(axis=0))

    def __call__(self, bands: Iterable[np.ndarray]) -> np.ndarray:
        """From the coefficients of each band, taken one at a time."""
        shares = (filtered(alm, w) for alm, w in zip(bands, self.weights, strict=True))
        total = next(shares)
        for share in shares:
            total += share
        return total


def teb_noise(polarization: np.ndarray) -> np.ndarray:
    """N_ℓ of T, E and B, shape (3, n_ell). Temperature has half the noise power of Q or U."""
    return np.outer([0.5, 1, 1], polarization)
