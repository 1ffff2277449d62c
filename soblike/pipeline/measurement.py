"""The spectra of a user's SAT maps, and what they tell about the noise."""

import logging
from itertools import combinations
from pathlib import Path

import numpy as np

from soblike.io.dataset import pair_lookup
from soblike.pipeline.checkpoints import Arrays, Checkpoints, fingerprint
from soblike.pipeline.config import Config
from soblike.pipeline.experiment import Experiment, MapFacts
from soblike.pipeline.parallel import Team
from soblike.pipeline.template_theory import Theory
from soblike.pipeline.user_maps import as_complex, checked, sat_splits
from soblike.spectra.engines import Purifier
from soblike.spectra.noise_fit import NOISE_FLOOR, smooth_noise
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.grid import SkyMap
from soblike.survey.instrument import ARCMIN

log = logging.getLogger(__name__)


class MapPurifier:
    """Checks and purifies maps on whatever grids they come."""

    def __init__(self, experiment: Experiment) -> None:
        self._engines, self._footprint = experiment.engines, experiment.weights.native
        self._purifiers: dict[tuple[str, bytes], list[Purifier]] = {}

    def __call__(self, stokes: SkyMap) -> np.ndarray:
        """Shape (n_engines, n_alm)."""
        fix = "Otherwise set sat.hits, or a weights file, to the area that the maps cover."
        values, grid = as_complex(checked(stokes, self._footprint, fix=fix)), stokes.grid
        if grid.key not in self._purifiers:
            self._purifiers[grid.key] = [engine.purifier(grid) for engine in self._engines]
        return np.concatenate([purify([values]) for purify in self._purifiers[grid.key]])


def band_multipoles(experiment: Experiment, folder: Path, team: Team) -> dict[str, np.ndarray]:
    """Every split's pseudo-multipoles under each engine (``alm``), and each band's ``nsides``."""
    config = experiment.config

    def measure() -> Arrays:
        purify, alms, nsides = MapPurifier(experiment), [], []
        for name in config.sat.bands:
            for stokes in sat_splits(config, name):
                alms.append(purify(stokes))
            nsides.append(stokes.grid.nside or 0)
        return {"alm": np.stack(alms, axis=1), "nsides": np.array(nsides)}

    return Checkpoints(folder, "SAT maps", *experiment.estimator_inputs).once(team, measure)


def make_experiment(config: Config, folder: Path, team: Team) -> Experiment:
    """The experiment; if the user gave SAT maps, with the noise that their splits show."""
    if not config.sat.has_maps:
        return Experiment(config)
    _warn_of_repeated_splits(config)
    theory = Theory(config)
    levels = np.array([band.noise_uk_arcmin or np.nan for band in config.sat.bands.values()])
    if config.sat.weights == "optimal" and np.isnan(levels).any():
        # Optimal weights need the noise, so a first pass measures it under the hits.
        sat = config.sat.model_copy(update={"weights": "hits"})
        pilot = Experiment(config.model_copy(update={"sat": sat}), theory=theory)
        levels = _facts(pilot, levels, folder, team).levels
    experiment = Experiment(config, MapFacts(np.empty(0), np.empty(0), levels), theory)
    experiment.facts = _facts(experiment, levels, folder, team)
    for name, noise in zip(config.sat.bands, experiment.facts.noise, strict=True):
        level = np.sqrt(noise[config.spectra.lmax]) / ARCMIN
        log.info("%s: the splits show %.3g μK-arcmin at lmax in the deepest pixel.", name, level)
    return experiment


def _facts(experiment: Experiment, levels: np.ndarray, folder: Path, team: Team) -> MapFacts:
    measured, binning = band_multipoles(experiment, folder, team), experiment.binning
    layout = experiment.layout.first(len(levels))
    _, noise = layout.cross_and_noise(binned_pseudo_spectra(measured["alm"][0], binning))
    unit = np.ones((len(experiment.layout.penalties), binning.lmax + 1))
    white = binning.average @ experiment.variance.noise_pseudo_spectra(unit)[0]
    autos = noise[pair_lookup(len(noise)).diagonal()] / white
    spectra = [smooth_noise(auto, binning, experiment.lmax) for auto in autos]
    white_levels = np.sqrt(np.median(autos[:, binning.kept], axis=1).clip(NOISE_FLOOR)) / ARCMIN
    levels = np.where(np.isnan(levels), white_levels, levels)
    return MapFacts(measured["nsides"], np.array(spectra), levels)


def _warn_of_repeated_splits(config: Config) -> None:
    for band in config.sat.bands.values():
        for first, second in combinations(band.splits, 2):
            if fingerprint(first) == fingerprint(second):
                log.warning(
                    "%s and %s are the same map. Any noise in it will count as signal.",
                    first,
                    second,
                )
