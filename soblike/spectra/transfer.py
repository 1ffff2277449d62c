"""What a map-maker's filter does to B-mode power."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from soblike.io.dataset import pair_indices, safe_ratio
from soblike.spectra.binning import Binning
from soblike.sphere.grid import SkyMap

# Transfer functions are measured from this many bins below the kept ones.
_BINS_BELOW = 2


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


def pair_transfers(bands: list[Transfer], n_fields: int) -> np.ndarray:
    """The transfer function of each pair, shape (n_pairs, n_ell); other fields are unfiltered.

    Of two bands, the one that drops more modes is taken to drop all that the other does.
    """
    fields = bands + [Transfer.none(len(bands[0].auto) - 1)] * (n_fields - len(bands))
    gain, kept = np.array([f.gain for f in fields]), np.array([f.kept_modes for f in fields])
    first, second = pair_indices(n_fields)
    return gain[first] * gain[second] * np.minimum(kept[first], kept[second])


def fit_transfer(spectra: np.ndarray, response: np.ndarray, binning: Binning) -> Transfer:
    """From the binned pseudo-spectra of an unfiltered and a filtered sky, shape (2, 2, n_bins).

    ``response`` takes C_ℓ to those bins. Each function is linear between the bins' centres,
    and solved for, so that the mask's smoothing is undone.
    """
    ell = np.arange(binning.lmax + 1)
    used = slice(max(binning.kept.start - _BINS_BELOW, 0), None)
    centres = binning.centres[used]
    basis = np.array([np.interp(ell, centres, node) for node in np.eye(len(centres))])
    sky = (spectra[0, 0] / response.sum(axis=1))[used] @ basis
    mixing = response[used] * sky @ basis.T
    mixing /= mixing.sum(axis=1, keepdims=True)
    auto, cross = (np.linalg.solve(mixing, (s / spectra[0, 0])[used]) for s in spectra[1, ::-1])
    return Transfer(auto.clip(0) @ basis, cross.clip(0) @ basis)


def lowest_kept_m(kept_modes: np.ndarray, weights: SkyMap) -> np.ndarray:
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
