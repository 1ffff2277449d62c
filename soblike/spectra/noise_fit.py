"""A smooth noise spectrum from the noise that splits show."""

import numpy as np
from numpy.polynomial import Polynomial

from soblike.spectra.binning import Binning

# Far below any instrument, in μK²: keeps the noise of noiseless maps from being zero.
NOISE_FLOOR = 1e-16


def smooth_noise(per_bin: np.ndarray, binning: Binning, lmax: int) -> np.ndarray:
    """N_ℓ for ℓ = 0 … ``lmax`` from its mean in every bin, shape (n_all_bins,).

    It is a polynomial in ln N against ln ℓ over the kept bins, held constant beyond them. No
    1/f shape is assumed, since filtering bends real noise the other way.
    """
    ells, logs = binning.ells, np.log(np.maximum(per_bin[binning.kept], NOISE_FLOOR))
    low, high = binning.edges[[binning.kept.start, binning.kept.stop]]
    degree = min(4, len(ells) // 3)
    fit = Polynomial.fit(np.log(ells), logs, degree, np.log([low, high]), w=np.sqrt(ells))
    ell = np.arange(lmax + 1)
    return np.exp(fit(np.log(np.clip(ell, low, high)))) * (ell >= 2)
