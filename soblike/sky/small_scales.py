"""The Galaxy in T, E and B out to the LAT's multipoles, and dust that follows a real map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from soblike.arrays import safe_ratio
from soblike.model.foregrounds import COMPONENTS, amplitude_spectrum
from soblike.sky.foregrounds import EE_OVER_BB, gaussian_amplitudes
from soblike.sky.random import Realisation
from soblike.sphere.alm import alm_lmax, filtered, resized
from soblike.sphere.grid import Grid

# About what Planck finds for dust: TT over BB, and the correlation of T and E.
TT_OVER_BB, TE_CORRELATION = 100.0, 0.36
# TT, EE, BB and TE of a foreground, over its BB.
OVER_BB = np.array([TT_OVER_BB, EE_OVER_BB, 1, TE_CORRELATION * (TT_OVER_BB * EE_OVER_BB) ** 0.5])
# In the Galactic plane, small scales grow by no more than this, so that they do not ring.
_STRONGEST = 30.0


def teb_amplitudes(p: Mapping[str, float], realisation: Realisation, lmax: int) -> np.ndarray:
    """`gaussian_amplitudes` with a temperature, shape (2, 3, n_alm)."""
    e_and_b = gaussian_amplitudes(p, realisation, lmax)
    # Any independent field with the spectra of B will do.
    own = gaussian_amplitudes(p, realisation.further("foreground temperature"), lmax)[:, 1]
    shared = e_and_b[:, 0] * (TE_CORRELATION / EE_OVER_BB**0.5)
    temperature = TT_OVER_BB**0.5 * (shared + (1 - TE_CORRELATION**2) ** 0.5 * own)
    return np.concatenate([temperature[:, None], e_and_b], axis=1)


def continued_amplitudes(
    p: Mapping[str, float], large: Realisation, large_lmax: int, small: Realisation, lmax: int
) -> np.ndarray:
    """`teb_amplitudes` of the realisation ``large`` up to ``large_lmax``, and of another beyond."""
    beyond = np.arange(lmax + 1) > large_lmax
    amplitudes = filtered(teb_amplitudes(p, small.further("small scales"), lmax), beyond)
    amplitudes += resized(teb_amplitudes(p, large, large_lmax), lmax)
    return amplitudes


def spectra_between_bands(p: Mapping[str, float], seds: np.ndarray, lmax: int) -> np.ndarray:
    """TT, EE, BB, TE, shape (4, n, n, lmax + 1), for bands with ``seds`` of shape (2, n)."""
    roots = [np.sqrt(p[f"A_{c}"] * amplitude_spectrum(p[f"alpha_{c}"], lmax)) for c in COMPONENTS]
    seen = seds[..., None] * np.array(roots)[:, None]
    correlation = np.array([[1, p["epsilon_ds"]], [p["epsilon_ds"], 1]])
    return np.multiply.outer(OVER_BB, np.einsum("ail,ab,bjl->ijl", seen, correlation, seen))


@dataclass(frozen=True, eq=False)
class Modulation:
    """A real map of dust, as T, E and B, which shapes Gaussian small scales from ``lmin``.

    The map is scaled so that its mean I² is 1 where the small scales have their stated power.
    Its mean Q² + U² there is ``polarized``.
    """

    teb: np.ndarray
    polarized: float
    lmin: int

    def __call__(self, gaussian: np.ndarray) -> np.ndarray:
        """They grow with the map's intensity, and their intensity is polarized as the map's is.

        The second makes dust in a CIB map correlate a template with the dust's large scales.
        """
        lmax = alm_lmax(gaussian)
        grid = Grid.gauss_legendre(2 * lmax + alm_lmax(self.teb))
        real = grid.tqu_synthesis(self.teb.astype(np.complex64))
        real *= safe_ratio(real[0].clip(0, _STRONGEST), real[0])
        maps = grid.tqu_synthesis(filtered(gaussian, np.arange(lmax + 1) >= self.lmin))
        aligned = min(self.polarized * TT_OVER_BB / (1 + EE_OVER_BB), 1.0)
        maps[1:] *= real[0] * (1 - aligned) ** 0.5
        maps[1:] += real[1:] * maps[0]
        maps[0] *= real[0]
        return grid.teb_analysis(maps, lmax)
