"""E-modes that leak into B: how much, and what a result must say of them."""

from collections.abc import Mapping

import numpy as np

from soblike.arrays import of_kind, pair_lookup, safe_ratio
from soblike.model.cmb import BB, EE, CMBSpectra
from soblike.model.foregrounds import FIDUCIAL_FOREGROUNDS
from soblike.model.sky_model import SkyModel
from soblike.runtime.checkpoints import Arrays, Checkpoints
from soblike.sky.foregrounds import with_ee_amplitudes
from soblike.sky.random import Realisation
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import gaussian_alm
from soblike.sphere.grid import Grid
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.estimator import Estimator

# Leaked E-modes above this fraction of the lensing BB earn a warning.
LEAKAGE_LIMIT = 0.01
_CLEANED_LIMIT = 0.1
WEIGHTS_LEAKAGE = "weights leakage"
# Absent from the diagnostics of runs that did not subtract it.
LEAKAGE_IS_SUBTRACTED = "leakage is subtracted"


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


def filter_leakage(fields: Fields, model: SkyModel) -> dict[str, np.ndarray]:
    """The BB that the CMB's E-modes leave in each band that is known to leak, over lensing BB."""
    known = {int(b) for leaking in fields.response.leaking for b in np.flatnonzero(leaking.places)}
    ee = model.ee_spectra(with_ee_amplitudes(FIDUCIAL_FOREGROUNDS, 0.0))
    lensing = fields.decoupling.windows @ model.lensing_bb
    ratios = safe_ratio(fields.leaked_bandpowers(ee).T, lensing)[pair_lookup(len(ee)).diagonal()]
    return {fields.observations[band].name: ratios[band] for band in sorted(known)}


def leakage_warnings(diagnostics: Mapping[str, np.ndarray]) -> list[str]:
    """A sentence for the weights and for the filters, if they leak much or by an unknown amount."""
    texts, (leaked, raw) = [], (of_kind(diagnostics, kind) for kind in ("leakage", "raw leakage"))
    if (worst := np.max(diagnostics.get(WEIGHTS_LEAKAGE, 0))) > LEAKAGE_LIMIT:
        texts.append(
            f"sat.weights: this map leaks E into B, adding up to {worst:.0%} of the lensing BB. "
            "The model does not include that, so r is biased high. Apodize it over 5° or more."
        )
    if unknown := list(of_kind(diagnostics, "unknown leakage")):
        texts.append(
            f"{', '.join(unknown)}: the E-modes that the filter leaks into B are unknown, and "
            "count as B-modes. Even a mild filter can add 0.01 to r that way. Give e_pairs, or "
            "the matrix."
        )
    limits = {band: _CLEANED_LIMIT if band in raw else LEAKAGE_LIMIT for band in leaked}
    if bands := [band for band, values in leaked.items() if values.max() > limits[band]]:
        worst = max(leaked[band].max() for band in bands)
        fate = "subtracted, and its variance raises σ(r)"
        if not diagnostics.get(LEAKAGE_IS_SUBTRACTED, False):
            fate = "not in the model, so r is biased high"
        texts.append(
            f"{', '.join(bands)}: the filter leaks E into B, up to {worst:.0%} of the lensing BB. "
            f"Its mean is {fate}. The filter's matrix lets soblike remove nearly all of it."
        )
    return texts
