"""Spectra of a user's tracers, away from the bright foregrounds in parts of the LAT's sky.

Windows are on `MASK_GRID`, and tracers are coefficients under the estimators' mask.
"""

from collections.abc import Sequence

import numpy as np

from soblike.lensing.lat_survey import KAPPA_MASK_POWER, MASK_GRID, MASK_LMAX, LatSurvey, smooth_on
from soblike.sphere.alm import alm_lmax, filtered, gaussian_beam, spectrum_matrix
from soblike.sphere.grid import Grid

# Variances are averaged over this FWHM, in arcminutes, which these multipoles hold.
_SMOOTHING, _SMOOTH_LMAX = 300.0, 160
# Sky up to this many times as noisy as that under the SAT weights keeps its whole weight.
_NOISY = 2.0


def quiet_sky(lat: LatSurvey, sat_window: np.ndarray, tracers: Sequence[np.ndarray]) -> np.ndarray:
    """A window of 1, which falls as the inverse variance where any tracer is much noisier."""
    grid = _grid(lat, tracers)

    def local_mean(values: np.ndarray) -> np.ndarray:
        alm = grid.analysis(values.astype(float), _SMOOTH_LMAX)[0]
        return MASK_GRID.synthesis(filtered(alm, gaussian_beam(_SMOOTHING, _SMOOTH_LMAX)))[0]

    of_mask = local_mean(lat.mask_on(grid) ** (2 * KAPPA_MASK_POWER)).clip(1e-3)
    noisiest = np.full(MASK_GRID.size, _NOISY)
    for alm in tracers:
        variance = local_mean(grid.synthesis(alm)[0] ** 2) / of_mask
        noisiest = np.maximum(noisiest, variance / np.average(variance, weights=sat_window**2))
    return _NOISY / noisiest


def spectra_under(window: np.ndarray, lat: LatSurvey, tracers: Sequence[np.ndarray]) -> np.ndarray:
    """C_L of all pairs within a smooth ``window``, shape (n_L, n, n)."""
    grid, lmax = _grid(lat, tracers), alm_lmax(tracers[0])
    weights = smooth_on(MASK_GRID.analysis(window, MASK_LMAX)[0], grid)
    within = np.array([grid.analysis(grid.synthesis(alm) * weights, lmax)[0] for alm in tracers])
    with_mask = window * lat.mask.native.values**KAPPA_MASK_POWER
    return spectrum_matrix(within).transpose(2, 0, 1) / np.mean(with_mask**2)


def _grid(lat: LatSurvey, tracers: Sequence[np.ndarray]) -> Grid:
    return lat.rings_of(Grid.gauss_legendre(2 * alm_lmax(tracers[0]) + MASK_LMAX))
