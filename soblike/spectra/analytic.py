"""The analytic mean noise and covariance of pure-B bandpowers.

A pure B-mode of multipole ℓ collects variance from each pixel in proportion to

    v_ℓ = w² + 4|ðw|² / (ℓ−1)(ℓ+2) + |ð²w|² (ℓ−2)!/(ℓ+2)!

for signal, and to v_ℓ / depth for noise. For white spectra the sky average of v_ℓ is exactly
the pseudo-spectrum. The covariance is the narrow-kernel approximation with v_ℓ in place of
w², which carries the extra variance that purification adds near the edges.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from soblike.io.dataset import pair_indices, pair_lookup, safe_ratio
from soblike.spectra.coupling import (
    Decoupling,
    coupling_kernel,
    pure_b_coupling,
    purification_factors,
)
from soblike.sphere.alm import spectrum_matrix
from soblike.sphere.grid import SkyMap
from soblike.survey.weights import Weights

_SIGNAL, _NOISE = range(2)


class VarianceModel:
    """How weights and uneven depth shape the pseudo-spectra of signal and noise.

    ``weightings`` says which of ``weights`` each field is under. For two fields under
    different weights, v_ℓ holds their products in place of the squares.
    """

    def __init__(
        self, weights: Sequence[Weights], weightings: Sequence[int], depth: SkyMap, lmax: int
    ) -> None:
        grid = depth.grid
        terms = [np.array([(w := x.on(grid)), *x.derivatives(grid)]) * (w != 0) for x in weights]
        pairs = list(zip(*pair_indices(len(weights)), strict=True))
        # Each pair of fields is of one kind: the pair of weights that it is under.
        first, second = (np.array(weightings)[side] for side in pair_indices(len(weightings)))
        self._kinds = pair_lookup(len(pairs))[first, second]
        products = np.array([(terms[a] * terms[b].conj()).real for a, b in pairs])
        maps = np.array([products, safe_ratio(products, depth.values)])
        self._factors = purification_factors(lmax) ** 2
        self._means = (maps @ grid.pixel_areas() / (4 * np.pi) @ self._factors)[:, self._kinds]
        alm = np.concatenate([grid.analysis(m, lmax) for m in maps.reshape(-1, grid.size)])
        self._spectra = spectrum_matrix(alm).reshape(*2 * maps.shape[:3], -1)
        masks = spectrum_matrix(np.concatenate([grid.analysis(t[0].real, lmax) for t in terms]))
        couplings = np.array([pure_b_coupling(masks[pair]) for pair in pairs])
        self._smoothing = safe_ratio(couplings, couplings.sum(axis=2, keepdims=True))

    def noise_pseudo_spectra(self, noise: np.ndarray) -> np.ndarray:
        """Mean pseudo-spectra of noise whose N_ℓ, shape (n_pairs, n_ell), holds at depth 1."""
        return self._smoothed(noise) * self._means[_NOISE]

    def as_uneven(self, noise: np.ndarray) -> np.ndarray:
        """The last field's N_ℓ at depth 1 with the mean pseudo-spectrum of an even ``noise``."""
        return noise * safe_ratio(self._means[_SIGNAL, -1], self._means[_NOISE, -1])

    def covariance(
        self, decoupling: Decoupling, signal: np.ndarray, noise: np.ndarray, penalty: np.ndarray
    ) -> np.ndarray:
        """Signal², signal × noise and noise² parts of the covariance of raveled bandpowers.

        ``signal`` and ``noise`` are C_ℓ of each pair as they are in the maps, beams included,
        shape (n_pairs, n_ell). ``penalty``, shape (n_pairs,), is the factor by which dropping
        equal splits raises the noise² variance. The result has shape (3, n, n).
        """
        lookup = pair_lookup(len(signal))
        a, b = pair_indices(len(lookup))
        binned = [self._smoothed(x)[:, None] * decoupling.binning.average for x in (signal, noise)]
        parts = []
        for x, y in ((_SIGNAL, _SIGNAL), (_SIGNAL, _NOISE), (_NOISE, _NOISE)):
            blocks = self._blocks(binned, x, y)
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

    def _smoothed(self, spectra: np.ndarray) -> np.ndarray:
        return np.array([self._smoothing[k] @ s for k, s in zip(self._kinds, spectra, strict=True)])

    def _blocks(self, binned: list[np.ndarray], x: int, y: int) -> np.ndarray:
        """[p, q, i, j]: spectrum p of ``x`` in bin i times spectrum q of ``y`` in bin j."""
        n_pairs, n_bins, _ = binned[x].shape
        blocks = np.empty((n_pairs, n_pairs, n_bins, n_bins))
        for s, t in product(np.unique(self._kinds), repeat=2):
            p, q = self._kinds == s, self._kinds == t
            coupled = binned[x][p] @ self._kernel(self._spectra[x, s, :, y, t])
            blocks[np.ix_(p, q)] = np.tensordot(coupled, binned[y][q], (2, 2)).transpose(0, 2, 1, 3)
        return (blocks + blocks.swapaxes(2, 3)) / 2

    def _kernel(self, spectra: np.ndarray) -> np.ndarray:
        roots = np.sqrt(self._factors)
        kernel = np.zeros(self._smoothing.shape[1:])
        for i, j in product(range(3), repeat=2):
            scale = roots[i] * roots[j]
            kernel += np.outer(scale, scale) * coupling_kernel(spectra[i, j])
        return kernel


def keep_neighbours(covariance: np.ndarray, n_bins: int, neighbours: int) -> np.ndarray:
    """``covariance`` with zero between bins that are more than ``neighbours`` apart."""
    bins = np.arange(covariance.shape[-1]) // (covariance.shape[-1] // n_bins)
    return covariance * (np.abs(bins - bins[:, None]) <= neighbours)
