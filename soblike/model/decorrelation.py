"""Loss of correlation between a foreground's maps at two frequencies, as BICEP/Keck models it."""

from collections.abc import Sequence

import numpy as np

from soblike.arrays import pair_indices
from soblike.io.dataset import Band

# The parameter Δ is the correlation between these frequencies, in GHz, at ℓ = 80.
PIVOTS_GHZ = {"dust": (217.0, 353.0), "sync": (23.0, 33.0)}
# The power of ℓ/80 with which the loss grows.
SCALINGS = {"flat": 0, "linear": 1, "quadratic": 2}


def separations(bands: Sequence[Band], n_fields: int, component: str) -> np.ndarray:
    """ln²(ν₁/ν₂) of each pair, relative to that of the pivots, shape (n_pairs,)."""
    logs = np.zeros(n_fields)
    logs[: len(bands)] = np.log([band.mean_frequency for band in bands])
    first, second = pair_indices(n_fields)
    low, high = PIVOTS_GHZ[component]
    return (
        (first < len(bands))
        * (second < len(bands))
        * ((logs[first] - logs[second]) / np.log(high / low)) ** 2
    )


def correlation(delta: float, exponents: np.ndarray) -> np.ndarray:
    """Δ to each power; mirrored above Δ = 1, so that a fit can scatter to both sides."""
    return delta**exponents if delta <= 1 else 2 - (2 - delta) ** exponents
