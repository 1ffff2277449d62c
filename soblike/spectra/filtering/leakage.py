"""The BB that filters make of E-modes, from simulations of one spectrum, for a sky of any.

Some of it is a rotation, which keeps each multipole where it is. The rest is scattered, and
simulations of one spectrum cannot tell from which multipoles. So it is predicted by a family of
kernels, from narrow to wide, that all give the simulations' own leakage. The family agrees with
itself on skies whose spectrum has the simulations' shape, and its spread is the error on others.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from soblike.arrays import safe_ratio
from soblike.spectra.binning import Binning

# The Gaussian widths of the kernels in ℓ, and the multipoles below which their sources fade out.
_WIDTHS = (3.0, 20.0, 40.0, 80.0)
_FADING_BELOW = (1.0, 30.0)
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
        for width, lowest in product(_WIDTHS, _FADING_BELOW):
            # A mode reaches a bin from either of its two wave vectors, ±ℓ.
            distances = binning.centres[:, None] - np.array([ell, -ell])[:, None]
            sources = np.maximum(lost, _LEAST_LOSS) * ell**3 / (ell**2 + lowest**2) * (ell >= 2)
            shape = np.exp(-0.5 * (distances / width) ** 2).sum(axis=0) * sources
            kernels.append(
                (scattered / (shape @ sky))[..., None] * shape + turned[..., None] * coupling
            )
        autos = np.einsum("iib->ib", mean[1:, 1:])
        sizes = np.sqrt(autos[:, None] * autos)
        return cls(np.array(kernels), safe_ratio(spectra[:, 1:, 1:] - mean[1:, 1:], sizes))
