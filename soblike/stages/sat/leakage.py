"""E-modes that leak into B. The model has none, so a result must say when they matter."""

from collections.abc import Mapping

import numpy as np

from soblike.arrays import safe_ratio
from soblike.model.cmb import BB, EE, CMBSpectra
from soblike.runtime.checkpoints import Arrays, Checkpoints
from soblike.sky.random import Realisation
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import gaussian_alm
from soblike.sphere.grid import Grid
from soblike.stages.sat.estimator import Estimator

# Leaked E-modes above this fraction of the lensing BB earn a warning.
LEAKAGE_LIMIT = 0.01
WEIGHTS_LEAKAGE = "weights leakage"


def weights_leakage(
    estimator: Estimator, grid: Grid, cmb: CMBSpectra, store: Checkpoints
) -> np.ndarray:
    """The pure-B power of an E-only CMB sky on ``grid``, over that of lensing BB, in each bin."""
    binning = estimator.binning

    def measure() -> Arrays:
        spectrum = cmb.lensed[[EE], : min(binning.lmax, grid.lmax) + 1]
        e_modes = gaussian_alm(Realisation(0, 0).stream(WEIGHTS_LEAKAGE), spectrum)
        leaked = estimator.engines[0].purifier(grid)([grid.complex_synthesis(e_modes, 2)])
        return {"spectrum": binned_pseudo_spectra(leaked, binning)[0, 0]}

    lensing = estimator.coupling @ cmb.lensed[BB, : binning.lmax + 1]
    return safe_ratio(store.once(measure)["spectrum"], lensing)[binning.kept]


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
