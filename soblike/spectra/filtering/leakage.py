"""The BB that filters make of E-modes, from simulations of one spectrum, for a sky of any.

Some of it is a rotation, which keeps each multipole where it is. The rest is scattered, and
simulations of one spectrum cannot tell from which multipoles. So it is predicted by a family of
kernels, from narrow to wide, that all give the simulations' own leakage. The family agrees with
itself on skies whose spectrum has the simulations' shape, and its spread is the error on others.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from soblike.arrays import safe_ratio
from soblike.spectra.binning import Binning

# The ends of a sweep are sharp, which makes the kernels Lorentzian. These are their half-widths,
# as shares of the multipole that they leak into, and the least that the footprint allows.
_WIDTHS, _NARROWEST = (0.08, 0.2, 0.5), 3.0
# Each bin's scatter is averaged with that of its neighbours, over about this many.
_POOLED_BINS = 3.0
# Even a filter that loses no power may leak.
_LEAST_LOSS = 0.003


@dataclass(frozen=True, eq=False)
class Leakage:
    """Of all pairs among some filters.

    ``kernels``, shape (n_models, n, n, n_all_bins, n_ell), take C_ℓ^EE to the binned pseudo-BB.
    ``fluctuations``, shape (n_sims, n, n, n_all_bins), are each simulation's relative departures.
    """

    kernels: np.ndarray
    fluctuations: np.ndarray

    @classmethod
    def from_simulations(
        cls, spectra: np.ndarray, lost: np.ndarray, coupling: np.ndarray, binning: Binning
    ) -> Self:
        """``spectra``, shape (n_sims, n + 1, n + 1, n_all_bins), are those of the input's E and of
        the B behind each filter. ``lost`` is the share of each C_ℓ that the filters remove.
        """
        mean, ell = spectra.mean(axis=0), np.arange(binning.lmax + 1)
        sky = np.exp(np.interp(ell, binning.centres, np.log(mean[0, 0] / coupling.sum(axis=1))))
        rotations = mean[0, 1:] / mean[0, 0]
        turned = rotations[:, None] * rotations
        scattered, kernels = mean[1:, 1:] - turned * mean[0, 0], []
        for share in _WIDTHS:
            width = np.maximum(share * binning.centres, _NARROWEST)[:, None]
            # A mode reaches a bin from either of its two wave vectors, ±ℓ.
            distances = binning.centres[:, None] - np.array([ell, -ell])[:, None]
            sources = np.maximum(lost, _LEAST_LOSS) * ell * (ell >= 2)
            shape = np.sum(1 / (1 + (distances / width) ** 2), axis=0) * sources
            kernels.append(
                (scattered / (shape @ sky))[..., None] * shape + turned[..., None] * coupling
            )
        autos = np.einsum("iib->ib", mean[1:, 1:])
        sizes = np.sqrt(autos[:, None] * autos)
        fluctuations = safe_ratio(spectra[:, 1:, 1:] - mean[1:, 1:], sizes)
        # The noise of so few simulations' scatter would give the bins wrong weights.
        variances = np.mean(fluctuations**2, axis=0)
        pooled = gaussian_filter1d(variances, _POOLED_BINS, mode="reflect")
        return cls(np.array(kernels), fluctuations * np.sqrt(safe_ratio(pooled, variances)))
