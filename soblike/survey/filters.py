"""What a map-maker's filter does to a band."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from soblike.arrays import safe_ratio
from soblike.sphere.alm import filtered, without_low_m
from soblike.sphere.grid import SkyMap


@dataclass(frozen=True, eq=False)
class Transfer:
    """The share of C_ℓ left in a band's ``auto``-spectrum, and in its ``cross`` with the sky.

    The template is not filtered, so ``cross`` is what band × template keeps. A filter that
    drops whole modes has cross = auto; one that damps all modes alike has cross = √auto.
    Anything between is described as dropping some modes and damping the rest.
    """

    auto: np.ndarray
    cross: np.ndarray

    @classmethod
    def none(cls, lmax: int) -> Self:
        return cls(np.ones(lmax + 1), np.ones(lmax + 1))

    @property
    def kept_modes(self) -> np.ndarray:
        return safe_ratio(self.cross**2, self.auto).clip(0, 1)

    @property
    def gain(self) -> np.ndarray:
        return np.sqrt(safe_ratio(self.auto, self.kept_modes))


@dataclass(frozen=True, eq=False)
class MapFilter:
    """A band's filter: its ``transfer`` functions, and how simulations imitate it.

    They multiply the sky by ``gain``, and drop from sky and noise the modes whose m is below
    ``lowest_m``, which leaves ``kept_modes`` of their power. They add ``leak`` times the sky's E
    to its B. Each is a function of ℓ.
    """

    transfer: Transfer
    gain: np.ndarray
    lowest_m: np.ndarray
    kept_modes: np.ndarray
    leak: np.ndarray

    @classmethod
    def none(cls, lmax: int) -> Self:
        return cls.cutting(0, Transfer.none(lmax))

    @classmethod
    def cutting(cls, lowest_m: int, transfer: Transfer) -> Self:
        """The built-in filter, which is a cut in m itself."""
        n_ell = len(transfer.auto)
        return cls(
            transfer, np.ones(n_ell), np.full(n_ell, lowest_m), transfer.auto, np.zeros(n_ell)
        )

    @classmethod
    def imitating(cls, transfer: Transfer, weights: SkyMap) -> Self:
        """The gain and the cut that have ``transfer`` under ``weights``."""
        kept = transfer.kept_modes
        return cls(
            transfer, transfer.gain, _lowest_kept_m(kept, weights), kept, np.zeros(len(kept))
        )

    def followed_by(self, real: Transfer) -> Self:
        """With a further filter that simulations go through, and so need not imitate."""
        total = Transfer(self.transfer.auto * real.auto, self.transfer.cross * real.cross)
        return replace(self, transfer=total, kept_modes=self.kept_modes * real.auto)

    def imitated(self, sky: np.ndarray) -> np.ndarray:
        """E and B, shape (2, n_alm), of a sky behind the filter."""
        result = self.without_lost_modes(filtered(sky, self.gain))
        if self.leak.any():
            # A quarter turn of each mode's phase leaves no EB. The real modes of m = 0 have none.
            result[1] += 1j * without_low_m(filtered(sky[0], self.leak), 1)
        return result

    def without_lost_modes(self, alm: np.ndarray) -> np.ndarray:
        return without_low_m(alm, self.lowest_m) if self.lowest_m.any() else alm


def _lowest_kept_m(kept_modes: np.ndarray, weights: SkyMap) -> np.ndarray:
    """At each ℓ, the cut in m that leaves ``kept_modes`` of the modes under ``weights``.

    At colatitude θ, a mode's m is ℓ·sinθ times the cosine of its direction.
    """
    grid = weights.grid
    share = np.add.reduceat(weights.values**2, grid.starts) * grid.area
    ratios = np.linspace(0, 1, 400)
    cosines = np.minimum(ratios[:, None] / np.maximum(np.sin(grid.theta), 1e-9), 1)
    dropped = 2 / np.pi * np.arcsin(cosines) @ share / share.sum()
    cut = np.interp(1 - kept_modes, dropped, ratios) * np.arange(len(kept_modes))
    return np.floor(cut + 0.99).astype(int) * (cut > 0.25)
