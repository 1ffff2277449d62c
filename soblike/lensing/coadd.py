"""The coadd of the LAT's bands that has the least noise and foregrounds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from soblike.arrays import safe_ratio
from soblike.lensing.normalisation import solve_where_measured
from soblike.sphere.alm import filtered

# The two fields of TT, EE, BB and TE, as places in T, E, B.
FIRST_FIELDS, SECOND_FIELDS = [0, 1, 2, 0], [0, 1, 2, 1]


@dataclass(frozen=True, eq=False)
class Coadd:
    """Takes the T, E and B of several bands to those of one map without a beam.

    ``weights``, shape (n_bands, 3, n_ell), take each band's coefficients to its share.
    ``foregrounds`` is the TT, EE, BB, TE that they leave, in μK². Correlations between the bands
    change the coadd's noise power by ``noise_factor``, shape (3, n_ell).
    """

    weights: np.ndarray
    foregrounds: np.ndarray
    noise_factor: np.ndarray

    @classmethod
    def minimising(cls, responses: np.ndarray, noise: np.ndarray, foregrounds: np.ndarray) -> Self:
        """For bands with ``responses``, shape (n, n_ell), and ``noise``, shape (n, 3, n_ell).

        ``foregrounds`` is TT, EE, BB, TE between the bands, without beams, shape (4, n, n, n_ell).
        """
        seen = foregrounds * responses[:, None] * responses
        own_noise = np.einsum("ifl,ij->fijl", noise, np.eye(len(responses)))
        weights = np.empty(noise.shape)
        for field, covariance in enumerate(seen[:3] + own_noise):
            solved = solve_where_measured(np.moveaxis(covariance, -1, 0), responses.T).T
            weights[:, field] = safe_ratio(solved, np.sum(solved * responses, axis=0))
        return cls(weights, coadded_spectra(weights, seen), np.ones(noise.shape[1:]))

    def noise(self, of_bands: np.ndarray) -> np.ndarray:
        """N_ℓ of T, E and B, shape (3, n_ell), from those of each band."""
        return self.noise_factor * np.sum(self.weights**2 * of_bands, axis=0)

    def __call__(self, bands: Iterable[np.ndarray], members: Iterable[int] = ()) -> np.ndarray:
        """From the coefficients of each band, or of some ``members``, taken one at a time."""
        weights = self.weights[list(members) or slice(None)]
        shares = (filtered(alm, w) for alm, w in zip(bands, weights, strict=True))
        total = next(shares)
        for share in shares:
            total += share
        return total


def coadded_spectra(weights: np.ndarray, between_bands: np.ndarray) -> np.ndarray:
    """TT, EE, BB, TE of a coadd, from those between the bands, shape (4, n, n, n_ell)."""
    first, second = weights[:, FIRST_FIELDS], weights[:, SECOND_FIELDS]
    return np.einsum("isl,sijl,jsl->sl", first, between_bands, second)
