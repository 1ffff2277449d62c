"""E-modes that leak into B. The model has none, so a result must say when they matter."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from soblike.io.dataset import safe_ratio
from soblike.model.cmb import EE
from soblike.pipeline.checkpoints import Arrays, Checkpoints
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.measurement import MapPurifier
from soblike.pipeline.parallel import Team
from soblike.pipeline.user_maps import sat_splits
from soblike.sky.random import Realisation
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import gaussian_alm
from soblike.sphere.grid import Grid, SkyMap

# Leaked E-modes above this fraction of the lensing BB earn a warning.
LEAKAGE_LIMIT = 0.01
WEIGHTS_LEAKAGE = "weights leakage"


def weights_leakage(experiment: Experiment, folder: Path, team: Team) -> np.ndarray:
    """The pure-B power of an E-only CMB sky, over that of lensing BB, in each kept bin."""
    config, binning = experiment.config, experiment.binning

    def measure() -> Arrays:
        grid = Grid.healpix(experiment.nside)
        if config.sat.has_maps:
            grid = next(sat_splits(config, next(iter(config.sat.bands)))).grid
        spectrum = experiment.cmb.lensed[[EE], : min(experiment.lmax, grid.lmax) + 1]
        e_modes = gaussian_alm(Realisation(0, 0).stream(WEIGHTS_LEAKAGE), spectrum)
        leaked = MapPurifier(experiment)(SkyMap(grid.synthesis(e_modes, 2), grid))
        return {"spectrum": binned_pseudo_spectra(leaked, binning)[0, 0]}

    store = Checkpoints(folder, WEIGHTS_LEAKAGE, *experiment.estimator_inputs, config.cosmology)
    lensing = binning.average @ experiment.couplings[0, 0] @ experiment.lensing_bb
    return safe_ratio(store.once(team, measure)["spectrum"], lensing)[binning.kept]


def leakage_warnings(diagnostics: Mapping[str, np.ndarray]) -> list[str]:
    """A sentence for the weights, and for each band's filter, if it leaks beyond the limit."""
    causes = {WEIGHTS_LEAKAGE: ("sat.weights: this map", " Apodize it over 5° or more.")} | {
        key: (f"{key.removeprefix('leakage/')}: its filter", "")
        for key in diagnostics
        if key.startswith("leakage/")
    }
    return [
        f"{cause} leaks E into B, adding up to {diagnostics[key].max():.0%} of the lensing BB. "
        f"The model does not include that, so r is biased high.{fix}"
        for key, (cause, fix) in causes.items()
        if key in diagnostics and diagnostics[key].max() > LEAKAGE_LIMIT
    ]
