"""Transfer functions of filtered maps: measuring a band's, and those of pairs of fields."""

import numpy as np

from soblike.arrays import pair_indices
from soblike.spectra.binning import Binning
from soblike.survey.filters import Transfer

# Transfer functions are measured from this many bins below the kept ones.
_BINS_BELOW = 2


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
