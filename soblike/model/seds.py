"""Spectral energy distributions, and their integrals over bandpasses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import constants

from soblike.io.dataset import Band

T_CMB = 2.7255
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k
DUST_PIVOT_GHZ = 353.0
SYNC_PIVOT_GHZ = 23.0


def cmb_sed(frequency: Any) -> Any:
    """Rayleigh-Jeans temperature per unit CMB temperature; ``frequency`` in GHz."""
    half_x = KELVIN_PER_GHZ * frequency / (2 * T_CMB)
    return (half_x / np.sinh(np.minimum(half_x, 700.0))) ** 2


def dust_sed(frequency: Any, beta: Any, temperature: Any) -> Any:
    """A modified blackbody: μK_RJ for 1 μK_CMB at the dust pivot. ``temperature`` in K."""
    x_per_ghz = KELVIN_PER_GHZ / temperature
    planck = np.expm1(x_per_ghz * DUST_PIVOT_GHZ) / np.expm1(x_per_ghz * frequency)
    return cmb_sed(DUST_PIVOT_GHZ) * (frequency / DUST_PIVOT_GHZ) ** (beta + 1) * planck


def sync_sed(frequency: Any, beta: Any) -> Any:
    """A power law: μK_RJ for 1 μK_CMB at the synchrotron pivot."""
    return cmb_sed(SYNC_PIVOT_GHZ) * (frequency / SYNC_PIVOT_GHZ) ** beta


def band_weights(band: Band) -> np.ndarray:
    """Weights that turn μK_RJ at ``band.frequencies`` into the band's μK_CMB."""
    return band.measure / (band.measure @ cmb_sed(band.frequencies))


def cmb_per_rj(band: Band) -> float:
    """μK_CMB in one μK_RJ, where the latter is the band's mean Rayleigh-Jeans temperature."""
    return float(band_weights(band).sum())


class BandResponses:
    """What each band sees of 1 μK_CMB of dust or synchrotron at its pivot frequency.

    Results have shape (order + 1, n_bands): the response, then its derivatives with respect
    to the spectral index.
    """

    def __init__(self, bands: Sequence[Band], *, order: int = 0) -> None:
        self._order = order
        self._frequencies = np.concatenate([band.frequencies for band in bands])
        self._starts = np.cumsum([0] + [len(band.frequencies) for band in bands[:-1]])
        self._weights = np.concatenate([band_weights(band) for band in bands])
        self._log_dust = np.log(self._frequencies / DUST_PIVOT_GHZ)
        self._log_sync = np.log(self._frequencies / SYNC_PIVOT_GHZ)
        self._sync_kernel = self._kernel(sync_sed(self._frequencies, 0.0), self._log_sync)
        self._dust_kernel = (np.nan, self._sync_kernel)

    def dust(self, beta: float, temperature: float) -> np.ndarray:
        # The temperature is nearly always fixed, so its part is kept between calls.
        if temperature != self._dust_kernel[0]:
            greybody = dust_sed(self._frequencies, 0.0, temperature)
            self._dust_kernel = (temperature, self._kernel(greybody, self._log_dust))
        return self._integrate(self._dust_kernel[1], beta * self._log_dust)

    def sync(self, beta: float) -> np.ndarray:
        return self._integrate(self._sync_kernel, beta * self._log_sync)

    def _integrate(self, kernel: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        return np.add.reduceat(kernel * np.exp(exponents), self._starts, axis=1)

    def _kernel(self, sed: np.ndarray, log_frequency: np.ndarray) -> np.ndarray:
        return np.vstack([self._weights * sed * log_frequency**n for n in range(self._order + 1)])
