"""The analytic mean noise and covariance of pure-B bandpowers.

A pure B-mode of multipole ℓ collects variance from each pixel in proportion to

    v_ℓ = w² + 4|ðw|² / (ℓ−1)(ℓ+2) + |ð²w|² (ℓ−2)!/(ℓ+2)!

for signal, and to v_ℓ / depth for noise. For white spectra the sky average of v_ℓ is exactly
the pseudo-spectrum. The covariance is the narrow-kernel approximation with v_ℓ in place of
w², which carries the extra variance that purification adds near the edges.
"""

from itertools import product

import numpy as np

from soblike.io.dataset import pair_indices, pair_lookup, safe_ratio
from soblike.spectra.coupling import Decoupling, coupling_kernel, pure_b_coupling, spin2_norm
from soblike.sphere.alm import spectrum_matrix
from soblike.sphere.grid import SkyMap
from soblike.survey.weights import Weights

_SIGNAL, _NOISE = range(2)


class VarianceModel:
    """How weights and uneven depth shape the pseudo-spectra of signal and noise."""

    def __init__(self, weights: Weights, depth: SkyMap, lmax: int) -> None:
        grid, w = depth.grid, weights.on(depth.grid)
        terms = np.abs([w, *weights.derivatives(grid)]) ** 2 * (w != 0)
        maps = np.concatenate([terms, safe_ratio(terms, depth.values)])
        ell = np.arange(lmax + 1.0)
        self._factors = (ell >= 2) * np.array(
            [
                np.ones(lmax + 1),
                safe_ratio(4, (ell - 1) * (ell + 2)),
                safe_ratio(1, spin2_norm(lmax)),
            ]
        )
        self._means = (maps @ grid.pixel_areas() / (4 * np.pi)).reshape(2, 3) @ self._factors
        alm = np.concatenate([grid.analysis(m, lmax) for m in maps])
        self._spectra = spectrum_matrix(alm).reshape(2, 3, 2, 3, -1)
        coupling = pure_b_coupling(spectrum_matrix(grid.analysis(w, lmax))[0, 0])
        self._smoothing = safe_ratio(coupling, coupling.sum(axis=1, keepdims=True))

    def noise_pseudo_spectra(self, noise: np.ndarray) -> np.ndarray:
        """The mean pseudo-spectra of noise whose N_ℓ, shape (..., n_ell), holds at depth 1."""
        return noise @ self._smoothing.T * self._means[_NOISE]

    def as_uneven(self, noise: np.ndarray) -> np.ndarray:
        """The N_ℓ at depth 1 that has the same mean pseudo-spectrum as an even ``noise``."""
        return noise * safe_ratio(self._means[_SIGNAL], self._means[_NOISE])

    def covariance(
        self, decoupling: Decoupling, signal: np.ndarray, noise: np.ndarray, penalty: np.ndarray
    ) -> np.ndarray:
        """Signal², signal × noise and noise² parts of the covariance of raveled bandpowers.

        ``signal`` and ``noise`` are C_ℓ of each pair as they are in the maps, beams included,
        shape (n_pairs, n_ell). ``penalty``, shape (n_pairs,), is the factor by which dropping
        equal splits raises the noise² variance. The result has shape (3, n, n).
        """
        average = decoupling.binning.average
        lookup = pair_lookup(len(signal))
        a, b = pair_indices(len(lookup))
        binned = [(x @ self._smoothing.T)[:, None] * average for x in (signal, noise)]
        parts = []
        for x, y in ((_SIGNAL, _SIGNAL), (_SIGNAL, _NOISE), (_NOISE, _NOISE)):
            # blocks[p, q, i, j]: spectrum p in bin i times spectrum q in bin j.
            blocks = np.tensordot(binned[x] @ self._kernel(x, y), binned[y], (2, 2))
            blocks = blocks.transpose(0, 2, 1, 3)
            blocks = (blocks + blocks.swapaxes(2, 3)) / 2
            if x != y:
                blocks = blocks + blocks.swapaxes(0, 1)
            pseudo = blocks[lookup[np.ix_(a, a)], lookup[np.ix_(b, b)]]
            pseudo += blocks[lookup[np.ix_(a, b)], lookup[np.ix_(b, a)]]
            if x == _NOISE:
                pseudo *= np.sqrt(np.outer(penalty, penalty))[..., None, None]
            decoupled = decoupling.unmixing[:, None] @ pseudo @ decoupling.unmixing.mT
            size = decoupled.shape[0] * decoupled.shape[2]
            parts.append(decoupled.transpose(2, 0, 3, 1).reshape(size, size))
        return np.array(parts)

    def _kernel(self, x: int, y: int) -> np.ndarray:
        roots = np.sqrt(self._factors)
        kernel = np.zeros(self._smoothing.shape)
        for i, j in product(range(3), repeat=2):
            scale = roots[i] * roots[j]
            kernel += np.outer(scale, scale) * coupling_kernel(self._spectra[x, i, y, j])
        return kernel


def keep_neighbours(covariance: np.ndarray, n_bins: int, neighbours: int) -> np.ndarray:
    """``covariance`` with zero between bins that are more than ``neighbours`` apart."""
    bins = np.arange(covariance.shape[-1]) // (covariance.shape[-1] // n_bins)
    return covariance * (np.abs(bins - bins[:, None]) <= neighbours)
