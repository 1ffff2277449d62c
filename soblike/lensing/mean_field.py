"""The mean field that a mask and uneven noise give a quadratic estimator."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from soblike.arrays import safe_ratio
from soblike.sphere.alm import cross_spectrum, filtered


@dataclass(frozen=True, eq=False)
class MeanField:
    """The sum of ``count`` simulated estimates, and the Wiener filter for their mean.

    Where the mean field is smaller than the scatter of that mean, subtracting it whole would
    only add noise: with ten simulations, a tenth more at every L.
    """

    total: np.ndarray
    count: int
    gain: np.ndarray

    @classmethod
    def from_simulations(cls, estimates: Iterable[np.ndarray]) -> Self:
        """From estimates of shape (n_alm,), which are taken one at a time."""
        count = 0
        total = power = np.zeros(1)
        for estimate in estimates:
            count += 1
            total = total + estimate.astype(complex)
            power = power + cross_spectrum(estimate, estimate)
        of_mean = cross_spectrum(total, total) / count**2
        scatter = (power / count - of_mean) / (count - 1)
        # Averaged over bands of L an eighth of an octave wide or more, to keep the filter quiet.
        band = np.floor(8 * np.log2(np.arange(len(power)) + 32)).astype(int)
        excess = safe_ratio(np.bincount(band, scatter), np.bincount(band, of_mean))
        return cls(total.astype(np.complex64), count, np.clip(1 - excess[band], 0, 1))

    def without(self, member: np.ndarray | None) -> np.ndarray:
        """The mean field, leaving out one of the simulations' estimates if it is given."""
        if member is None:
            return filtered(self.total, self.gain / self.count)
        return filtered(self.total - member, self.gain / (self.count - 1))
