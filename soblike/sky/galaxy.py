"""The Galaxy of a simulation. Its E and B in μK_CMB have shape (n_bands, 2, n_alm)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from soblike.io.dataset import Band
from soblike.sky.foregrounds import (
    gaussian_amplitudes,
    gaussian_index,
    modulation_grid,
    with_uniform_indices,
    with_varying_indices,
)
from soblike.sky.random import Realisation


class Galaxy(Protocol):
    def in_bands(self, realisation: Realisation) -> np.ndarray:
        """E and B of each band."""


@dataclass(frozen=True, eq=False)
class GaussianGalaxy:
    """Power laws, drawn anew in each realisation, with the parameters of `soblike.Foregrounds`."""

    bands: Sequence[Band]
    parameters: Mapping[str, float]
    lmax: int

    def in_bands(self, realisation: Realisation) -> np.ndarray:
        p = self.parameters
        amplitudes = gaussian_amplitudes(p, realisation, self.lmax)
        if not (p.get("B_dust") or p.get("B_sync")):
            return with_uniform_indices(amplitudes, self.bands, p)
        grid = modulation_grid(self.lmax)
        return with_varying_indices(
            amplitudes,
            self.bands,
            grid,
            beta_dust=gaussian_index("dust", p, realisation, grid, self.lmax),
            t_dust=p["T_dust"],
            beta_sync=gaussian_index("sync", p, realisation, grid, self.lmax),
        )


@dataclass(frozen=True, eq=False)
class FixedGalaxy:
    """A sky from maps or PySM, the same in every realisation."""

    e_and_b: np.ndarray

    def in_bands(self, realisation: Realisation) -> np.ndarray:
        return self.e_and_b
