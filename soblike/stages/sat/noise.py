"""The weights of the splits, and the noise that they show in a user's maps."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from soblike.arrays import pair_lookup, safe_ratio
from soblike.errors import InputError
from soblike.io.dataset import Dataset
from soblike.runtime.checkpoints import Inputs
from soblike.spectra.binning import Binning
from soblike.spectra.noise_fit import NOISE_FLOOR, relative_split_noise, smooth_noise
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.grid import SkyMap
from soblike.sphere.resample import nearest
from soblike.stages.sat.estimator import Estimator
from soblike.survey.instrument import ARCMIN
from soblike.survey.observation import Observation, Split

log = logging.getLogger(__name__)

# Noise simulations may differ from the splits by this factor in power, or by this at the worst.
_LIKE_THE_SPLITS, _UNLIKE_THE_SPLITS = 1.1, 2.0


@dataclass(frozen=True, eq=False)
class MeasuredNoise:
    """Bands with the noise of their splits, and each one's white level in μK-arcmin.

    ``inputs`` has the relative noise of any splits that were found to be unequal.
    """

    observations: tuple[Observation, ...]
    levels: np.ndarray
    inputs: Inputs

    def completing(self, stated: np.ndarray) -> np.ndarray:
        """The ``stated`` levels, with the measured ones where they are NaN."""
        return np.where(np.isnan(stated), self.levels, stated)


def with_split_weights(band: Observation, footprint: SkyMap) -> Observation:
    """``band`` with each split weighted by the inverse of its mean variance under the weights."""
    if len(set(band.splits)) == 1:
        return band
    squared = nearest(footprint, band.splits[0].depth.grid) ** 2

    def weighted(split: Split) -> Split:
        variance = split.noise.sum() * safe_ratio(squared, split.depth.values).sum()
        return replace(split, weight=1 / variance)

    return band.with_splits(weighted)


def measure_noise(
    observations: Sequence[Observation], b_modes: np.ndarray, estimator: Estimator, common: SkyMap
) -> MeasuredNoise:
    """From the multipoles of each split, shape (n_maps, n_alm).

    Levels refer to the deepest pixel of the ``common`` footprint.
    """
    binning, bands, levels, inputs = estimator.binning, [], [], []
    ends = np.cumsum([len(band.splits) for band in observations])
    patterns = estimator.patterns([common, *(s.depth for b in observations for s in b.splits)])

    def of_white_noise(depth: SkyMap) -> np.ndarray:
        return binning.average @ patterns.means[patterns.index(0, 0, depth)]

    for stated, own in zip(observations, np.split(b_modes, ends[:-1]), strict=True):
        spectra = binned_pseudo_spectra(own, binning)
        band, excess = _with_relative_noise(stated, spectra, binning)
        band = with_split_weights(band, estimator.footprint)
        shares = band.split_weights
        scales = {split: split.noise.sum() / band.noise.sum() for split in band.splits}
        each = [scales[split] * of_white_noise(split.depth) for split in band.splits]
        # The splits' weighted scatter about their mean, from which the sky cancels.
        scatter = np.einsum("ij,ijb->b", np.diag(shares) - np.outer(shares, shares), spectra)
        in_bins = scatter / (shares * (1 - shares) @ each)
        bands.append(_with_noise(band, smooth_noise(in_bins, binning, binning.lmax), scales))
        white = np.median((in_bins * (shares**2 @ each) / of_white_noise(common))[binning.kept])
        levels.append(np.sqrt(max(white, NOISE_FLOOR)) / ARCMIN)
        inputs += [(band.name, excess.round(2).tolist())] if np.ptp(excess) else []
    return MeasuredNoise(tuple(bands), np.array(levels), tuple(inputs))


def log_noise(measured: MeasuredNoise) -> None:
    for band, level in zip(measured.observations, measured.levels, strict=True):
        shares = ", ".join(f"{weight:.0%}" for weight in band.split_weights)
        message = "%s: the splits show %.3g μK-arcmin in the deepest pixel, and weigh %s."
        log.info(message, band.name, level, shares)


def check_noise_simulations(
    data: Dataset, simulated: np.ndarray, bands: Mapping[int, Path]
) -> None:
    """Compare the noise in ``data`` with the simulations', shape (n_sims, n_bins, n_pairs).

    ``bands`` has the first simulation of each field that has the user's.
    """
    assert data.noise is not None
    autos, mean = pair_lookup(len(data.pairs)).diagonal(), simulated.mean(axis=0)
    for field, first in bands.items():
        each = np.average(
            safe_ratio([data.noise, *simulated], mean)[..., autos[field]], 1, weights=data.ells
        )
        factor = max(each[0], float(safe_ratio(1, each[0])))
        if abs(each[0] - 1) < 4 * each[1:].std() or factor < _LIKE_THE_SPLITS:
            continue
        finding = (
            f"{first}: the splits of {data.fields[field]} have {each[0]:.3g} times the noise power "
            "of these simulations, so σ(r) would be wrong. Check their unit, their filtering, and "
            "that each is of one split."
        )
        if factor > _UNLIKE_THE_SPLITS:
            raise InputError(finding)
        log.warning("%s", finding)


def _with_relative_noise(
    band: Observation, spectra: np.ndarray, binning: Binning
) -> tuple[Observation, np.ndarray]:
    """Splits with hit maps of their own follow those. Of others, the noise is measured."""
    if len(set(band.splits)) > 1:
        return band, np.ones(1)
    used = slice(1, None)
    modes = (binning.centres * np.diff(binning.edges))[used]
    excess = relative_split_noise(spectra[..., used], modes)
    if not np.ptp(excess):
        return band, excess
    splits = tuple(
        replace(band.splits[0], noise=factor * band.splits[0].noise) for factor in excess
    )
    return replace(band, splits=splits), excess


def _with_noise(band: Observation, noise: np.ndarray, scales: Mapping[Split, float]) -> Observation:
    return band.with_splits(lambda split: replace(split, noise=scales[split] * noise))
