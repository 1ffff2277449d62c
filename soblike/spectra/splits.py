"""From the spectra of all maps to those of the fields: cross-split averages and noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from soblike.arrays import pair_indices
from soblike.spectra.binning import Binning
from soblike.sphere.alm import spectrum_matrix


def binned_pseudo_spectra(alms: np.ndarray, binning: Binning) -> np.ndarray:
    """The mean pseudo-D_ℓ of all pairs of maps, shape (n_maps, n_maps, n_all_bins)."""
    return spectrum_matrix(alms) @ binning.average[:, : binning.top + 1].T


@dataclass(frozen=True, eq=False)
class SplitLayout:
    """Which maps belong to which field: first the splits of one, then those of the next.

    ``weights`` has those of each field's splits. Two fields from the same telescope with the
    same number of splits were observed at the same times, so their equal splits may share noise
    and are never crossed.
    """

    weights: Sequence[np.ndarray]
    telescopes: tuple[str, ...]

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.weights))

    @property
    def n_maps(self) -> int:
        return sum(self.counts)

    def shares(self, field: int) -> np.ndarray:
        """Each split's share of a field's map."""
        return self.weights[field] / np.sum(self.weights[field])

    def maps_of(self, field: int) -> slice:
        return slice(sum(self.counts[:field]), sum(self.counts[: field + 1]))

    @cached_property
    def cross_weights(self) -> sparse.csr_array:
        """Takes the raveled spectra of all pairs of maps to the signal of each pair of fields."""
        return self._weights(drop_equal_splits=True)

    @cached_property
    def noise_weights(self) -> sparse.csr_array:
        """The same for the noise: the spectrum of the splits' weighted mean, less the signal."""
        return self._weights(drop_equal_splits=False) - self.cross_weights

    def cross_and_noise(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal, and the noise of the full maps, each of shape (n_pairs, n_all_bins)."""
        raveled = spectra.reshape(-1, spectra.shape[-1])
        return self.cross_weights @ raveled, self.noise_weights @ raveled

    def _weights(self, *, drop_equal_splits: bool) -> sparse.csr_array:
        rows, n_maps = [], self.n_maps
        for i, j in zip(*pair_indices(len(self.counts)), strict=True):
            block = np.outer(self.weights[i], self.weights[j])
            if drop_equal_splits and self._may_share_noise(i, j):
                np.fill_diagonal(block, 0)
            weights = np.zeros((n_maps, n_maps))
            weights[self.maps_of(i), self.maps_of(j)] = block / block.sum()
            rows.append(sparse.csr_array(weights.reshape(1, -1)))
        return sparse.vstack(rows, format="csr")

    def _may_share_noise(self, i: int, j: int) -> bool:
        return self.telescopes[i] == self.telescopes[j] and self.counts[i] == self.counts[j] > 1
