"""From the spectra of all maps to those of the fields: cross-split averages and noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soblike.io.dataset import pair_indices
from soblike.spectra.binning import Binning
from soblike.sphere.alm import spectrum_matrix


def binned_pseudo_spectra(alms: np.ndarray, binning: Binning) -> np.ndarray:
    """The mean pseudo-D_ℓ of all pairs of maps, shape (n_maps, n_maps, n_all_bins)."""
    return spectrum_matrix(alms) @ binning.average[:, : binning.top + 1].T


@dataclass(frozen=True, eq=False)
class SplitLayout:
    """Which maps belong to which field: first the splits of one, then those of the next.

    Two fields from the same telescope with the same number of splits were observed at the
    same times, so their equal splits may share noise and are never crossed.
    """

    counts: tuple[int, ...]
    telescopes: tuple[str, ...]

    def maps_of(self, field: int) -> slice:
        return slice(sum(self.counts[:field]), sum(self.counts[: field + 1]))

    def first(self, n_fields: int) -> "SplitLayout":
        return SplitLayout(self.counts[:n_fields], self.telescopes[:n_fields])

    @cached_property
    def penalties(self) -> np.ndarray:
        """The factor on each pair's noise × noise variance from dropping equal splits."""
        return np.array(
            [
                self.counts[i] / (self.counts[i] - 1) if self._drops_equal_splits(i, j) else 1.0
                for i, j in zip(*pair_indices(len(self.counts)), strict=True)
            ]
        )

    def cross_and_noise(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal, and the noise of the full maps, each of shape (n_pairs, n_all_bins)."""
        cross, total = [], []
        for i, j in zip(*pair_indices(len(self.counts)), strict=True):
            block = spectra[self.maps_of(i), self.maps_of(j)]
            total.append(block.mean(axis=(0, 1)))
            unequal = np.eye(block.shape[0], block.shape[1]) == 0
            cross.append(block[unequal].mean(0) if self._drops_equal_splits(i, j) else total[-1])
        return np.array(cross), np.subtract(total, cross)

    def _drops_equal_splits(self, i: int, j: int) -> bool:
        return self.telescopes[i] == self.telescopes[j] and self.counts[i] == self.counts[j] > 1
