"""The noise that the splits of a user's maps show."""

import logging
from collections.abc import Sequence

import numpy as np

from soblike.arrays import pair_lookup
from soblike.runtime.checkpoints import Workspace
from soblike.spectra.binning import Binning
from soblike.spectra.noise_fit import NOISE_FLOOR, smooth_noise
from soblike.spectra.splits import SplitLayout
from soblike.spectra.variance import VariancePatterns
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.sources import MapSource
from soblike.survey.instrument import ARCMIN
from soblike.survey.observation import Observation

log = logging.getLogger(__name__)


def stored_multipoles(source: MapSource, estimator: Estimator, workspace: Workspace) -> np.ndarray:
    """The multipoles of the user's splits, which are read once for each estimator."""
    store = workspace.checkpoints("SAT maps", *estimator.inputs)
    return store.once(lambda: {"alm": estimator.purify(source)})["alm"]


def noise_in_bins(
    observations: Sequence[Observation], multipoles: np.ndarray, estimator: Estimator
) -> np.ndarray:
    """Each band's N_ℓ at depth 1 in μK², shape (n_bands, n_all_bins)."""
    binning, counts = estimator.binning, tuple(len(band.splits) for band in observations)
    layout = SplitLayout(counts, ("SAT",) * len(counts))
    _, noise = layout.cross_and_noise(estimator.spectra(multipoles))
    depth = observations[0].splits[0].depth
    patterns = VariancePatterns([estimator.weights], [depth], binning.lmax)
    white = binning.average @ patterns.means[patterns.index(0, 0, depth)]
    return noise[pair_lookup(len(noise)).diagonal()] / white


def completed_levels(stated: np.ndarray, noise: np.ndarray, binning: Binning) -> np.ndarray:
    """Each band's level in μK-arcmin: as ``stated``, or where that is NaN from `noise_in_bins`."""
    measured = np.sqrt(np.median(noise[:, binning.kept], axis=1).clip(NOISE_FLOOR)) / ARCMIN
    return np.where(np.isnan(stated), measured, stated)


def with_measured_noise(
    observations: Sequence[Observation], noise: np.ndarray, binning: Binning
) -> tuple[Observation, ...]:
    """``observations`` with a smooth fit to `noise_in_bins`."""
    measured = []
    for band, in_bins in zip(observations, noise, strict=True):
        measured.append(band.with_noise(smooth_noise(in_bins, binning, binning.lmax)))
        level = np.sqrt(measured[-1].noise[int(binning.ells[-1])]) / ARCMIN
        message = "%s: the splits show %.3g μK-arcmin at lmax in the deepest pixel."
        log.info(message, band.name, level)
    return tuple(measured)
