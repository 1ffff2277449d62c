"""LAT bands, and their inverse-variance coaddition."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soblike.io.dataset import safe_ratio
from soblike.sphere.alm import filtered

# Temperature has half the noise power of Q or U.
_TEB_NOISE = np.array([[0.5], [1.0], [1.0]])


@dataclass(frozen=True, eq=False)
class LatBands:
    """Each band's beam, and its polarization N_ℓ in μK² at depth 1; shapes (n_bands, n_ell)."""

    names: tuple[str, ...]
    transfers: np.ndarray
    noise: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        """They take each band's coefficients to its share of the beam-free coadded ones."""
        weights = safe_ratio(self.transfers, self.noise)
        return safe_ratio(weights, (weights * self.transfers).sum(axis=0))

    def teb_noise(self, band: int) -> np.ndarray:
        """N_ℓ of T, E and B in one band, shape (3, n_ell)."""
        return _TEB_NOISE * self.noise[band]

    @property
    def coadded_noise(self) -> np.ndarray:
        """N_ℓ of T, E and B after coaddition, at depth 1, shape (3, n_ell)."""
        return _TEB_NOISE * (self.weights**2 * self.noise).sum(axis=0)

    def coadd(self, bands: Iterable[np.ndarray]) -> np.ndarray:
        """Beam-free coefficients from those of each band, taken one at a time."""
        shares = (filtered(alm, w) for alm, w in zip(bands, self.weights, strict=True))
        total = next(shares)
        for share in shares:
            total += share
        return total
