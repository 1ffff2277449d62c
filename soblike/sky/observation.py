"""What a telescope makes of a sky: beams, and noise that follows the hits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from soblike.sky.random import Realisation
from soblike.sphere.alm import filtered, gaussian_alm, without_low_m
from soblike.sphere.batched import BatchedSynthesis, tables_fit
from soblike.sphere.grid import Grid, SkyMap


@dataclass(frozen=True, eq=False)
class SatChannel:
    """A band's response to the sky, and N_ℓ (μK²) of its full map at depth 1, from ℓ = 0.

    A filtered band has lost, from signal and noise, the modes whose m is below ``lowest_m``.
    """

    name: str
    transfer: np.ndarray
    noise: np.ndarray
    n_splits: int
    lowest_m: np.ndarray | None = None

    def seen(self, sky: np.ndarray) -> np.ndarray:
        """The coefficients of a sky as they are in the band's maps."""
        return self.without_lost_modes(filtered(sky, self.transfer))

    def without_lost_modes(self, alm: np.ndarray) -> np.ndarray:
        return alm if self.lowest_m is None else without_low_m(alm, self.lowest_m)


def noise_scale(depth: np.ndarray) -> np.ndarray:
    """1/√depth in single precision, and zero outside the footprint."""
    return (np.where(depth > 0, depth, np.inf) ** -0.5).astype(np.float32)


class SatObserver:
    """Makes Q + iU maps in μK_CMB on the rings of a footprint, from skies up to ``lmax``."""

    def __init__(self, depth: SkyMap, lmax: int, *, reused: bool = False) -> None:
        self.grid: Grid
        self.grid, pixels = depth.grid.covering(depth.values)
        self.scale = noise_scale(depth.values[pixels])
        tabulated = reused and tables_fit(self.grid, lmax, count=2)
        self._batched = BatchedSynthesis(self.grid, lmax) if tabulated else None

    def maps(self, skies: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """The map of each set of E and B coefficients, shape (2, n_alm)."""
        if self._batched:
            return self._batched(skies)
        return (self.grid.complex_synthesis(sky.astype(np.complex64), 2) for sky in skies)

    def noise(
        self, channels: Sequence[SatChannel], realisation: Realisation
    ) -> Iterator[np.ndarray]:
        """The noise of each split of each channel."""
        alms = [
            channel.without_lost_modes(
                gaussian_alm(
                    realisation.stream("sat noise", channel.name, split),
                    np.tile(channel.n_splits * channel.noise, (2, 1)),
                )
            )
            for channel in channels
            for split in range(channel.n_splits)
        ]
        return (noise * self.scale for noise in self.maps(alms))
