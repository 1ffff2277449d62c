"""Smooth functions of ℓ through a few noisy ratios."""

import numpy as np
from numpy.polynomial import Polynomial

from soblike.spectra.binning import Binning

# A smooth correction gets one coefficient for this many bins, and three at most.
_BINS_A_COEFFICIENT = 5


def smooth_degree(n_bins: int) -> int:
    return min(n_bins // _BINS_A_COEFFICIENT, 2)


def smooth_ratio(ratios: np.ndarray, binning: Binning) -> np.ndarray:
    """A low polynomial in ℓ through a ratio in each bin, held constant beyond the bins."""
    ells, lmax = binning.ells, binning.lmax
    fit = Polynomial.fit(ells, ratios, smooth_degree(len(ells)), [0, lmax], w=np.sqrt(ells))
    return fit(np.clip(np.arange(lmax + 1), ells[0], ells[-1]))
