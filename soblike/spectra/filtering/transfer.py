"""Transfer functions of filtered maps: measuring a band's, and those of pairs of fields."""

from collections.abc import Sequence

import numpy as np

from soblike.arrays import pair_indices, safe_ratio
from soblike.model.foregrounds import amplitude_spectrum
from soblike.spectra.binning import Binning
from soblike.survey.filters import Transfer

# Transfer functions are measured from this many bins below the kept ones.
_BINS_BELOW = 2
_RED_SLOPE = -0.4
# Power is scattered into a bin from this multipole up to this share of its own.
_SCATTERED_FROM, _SCATTERED_BELOW = 10, 0.7


def pair_transfers(fields: Sequence[Transfer]) -> np.ndarray:
    """The transfer function of each pair, shape (n_pairs, n_ell), for nested filters.

    Of two fields, the one that drops more modes is taken to drop all that the other does.
    """
    gain, kept = np.array([f.gain for f in fields]), np.array([f.kept_modes for f in fields])
    first, second = pair_indices(len(fields))
    return gain[first] * gain[second] * np.minimum(kept[first], kept[second])


def fit_ratio(
    filtered: np.ndarray, plain: np.ndarray, coupling: np.ndarray, binning: Binning
) -> np.ndarray:
    """The function of ℓ that takes a sky's binned pseudo-spectrum from ``plain`` to ``filtered``.

    ``coupling`` takes C_ℓ to those bins, which are the last axis. The function is linear between
    the bins' centres, and solved for, so that the mask's smoothing is undone.
    """
    ell, used = np.arange(binning.lmax + 1), _used_bins(binning)
    centres = binning.centres[used]
    basis = np.array([np.interp(ell, centres, node) for node in np.eye(len(centres))])
    sky = (plain / coupling.sum(axis=1))[used] @ basis
    mixing = coupling[used] * sky @ basis.T
    mixing /= mixing.sum(axis=1, keepdims=True)
    return ((filtered / plain)[..., used] @ np.linalg.inv(mixing).T).clip(0) @ basis


def transfer_of(transfers: np.ndarray, place: int) -> Transfer:
    """That of one filter, from those of all pairs among some. The first is no filter."""
    return Transfer(transfers[place, place], transfers[0, place])


def red_spectrum(lmax: int) -> np.ndarray:
    """The shape of the foregrounds' C_ℓ."""
    return amplitude_spectrum(_RED_SLOPE, lmax)


def scatter_kernel(coupling: np.ndarray, binning: Binning) -> np.ndarray:
    """How much of each much lower multipole a hole or a stripe scatters into each bin.

    It has the shape of ``coupling``, and gives `red_spectrum` what that does.
    """
    ell, red = np.arange(binning.lmax + 1), red_spectrum(binning.lmax)
    lower = (ell >= _SCATTERED_FROM) & (ell < _SCATTERED_BELOW * binning.centres[:, None])
    kernel = lower * (2 * ell + 1.0)
    return kernel * safe_ratio(coupling @ red, kernel @ red)[..., None]


def fit_with_scatter(
    white: np.ndarray, red: np.ndarray, coupling: np.ndarray, binning: Binning
) -> tuple[np.ndarray, np.ndarray]:
    """Transfer functions, and the amount of `scatter_kernel` in each bin, for all pairs.

    They are fitted to the pseudo-spectra, shape (n, n, n_all_bins), of a white and a red sky
    through some filters, of which the first is none.
    """
    shape, kernel = red_spectrum(binning.lmax), scatter_kernel(coupling, binning)
    of_white = white[0, 0] * kernel.sum(axis=1) / coupling.sum(axis=1)
    scatter = np.zeros(white.shape)
    for _ in range(3):
        transfers = fit_ratio(white - scatter * of_white, white[0, 0], coupling, binning)
        expected = (transfers * shape) @ coupling.T / (coupling @ shape)
        scatter = (red / red[0, 0] - expected) * kernel.any(axis=1)
    return transfers, scatter


def _used_bins(binning: Binning) -> slice:
    return slice(max(binning.kept.start - _BINS_BELOW, 0), None)


def mode_layers(transfers: Sequence[Transfer]) -> list[np.ndarray]:
    """Each field's amplitude in each layer of modes, shape (n_fields, n_ell).

    The modes are divided into those that all filters keep, those that all but the strongest keep,
    and so on. A layer's share of them enters as its fourth root, since four amplitudes multiply in
    a covariance.
    """
    gains, kept = np.array([t.gain for t in transfers]), np.array([t.kept_modes for t in transfers])
    levels = np.sort(np.unique(kept, axis=0), axis=0)
    shares = np.diff(levels, axis=0, prepend=0)
    return [
        gains * (kept >= level) * share**0.25 for level, share in zip(levels, shares, strict=True)
    ]
