"""Foregrounds from PySM 3, which downloads its templates unless PYSM_LOCAL_DATA has them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from soblike.errors import InputError
from soblike.io.dataset import Band
from soblike.model.seds import cmb_per_rj
from soblike.sky.random import Realisation
from soblike.sphere.alm import (
    change_frame,
    cross_spectrum,
    filtered,
    gaussian_alm,
    gaussian_beam,
    resized,
)
from soblike.sphere.grid import Grid

MODEL_NAME = re.compile(r"dmsm|d\d+s\d+")
DMSM_SYNC_FACTOR = 1.6
_DMSM_SMOOTHING_ARCMIN = 120.0
# The index maps' spectra are extrapolated from these multipoles, well above the smoothing.
_DMSM_FIT = np.arange(10, 61)


def pysm_label(model: str) -> str:
    """What the sky may be called: local templates need not be the published ones."""
    local = "PYSM_LOCAL_DATA" in os.environ
    return f"PySM's {model} recipe on unverified local templates" if local else f"PySM {model}"


def local_templates() -> list[tuple[str, int, int]] | None:
    """The name, size and time of each file in PYSM_LOCAL_DATA, which can be too large to hash."""
    if (folder := os.environ.get("PYSM_LOCAL_DATA")) is None:
        return None
    files = sorted(Path(folder).rglob("*.fits*"))
    return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files]


def pysm_sky(model: str, bands: Sequence[Band], *, nside: int, lmax: int, seed: int) -> np.ndarray:
    """E and B of each band in μK_CMB, equatorial, shape (n_bands, 2, n_alm)."""
    try:
        import pysm3
    except ImportError:
        raise InputError(f"the {model} sky needs PySM. Install it: pip install pysm3") from None
    presets = ["d1", "s1"] if model == "dmsm" else re.findall(r"[ds]\d+", model)
    try:
        sky = pysm3.Sky(nside=nside, preset_strings=presets)
    except (OSError, KeyError) as error:
        raise InputError(
            f"PySM could not load {model} ({error}). Check the name and the network, or set "
            "PYSM_LOCAL_DATA to a folder with its templates."
        ) from None
    grid = Grid.healpix(nside, "galactic")
    if model == "dmsm":
        _make_dmsm(sky, grid, Realisation(seed, 0))
    skies = []
    for band in bands:
        # PySM averages Rayleigh-Jeans temperature over the band with the weight b·ν².
        emission = sky.get_emission(band.frequencies * pysm3.units.GHz, band.transmission)
        maps = emission.to_value(pysm3.units.uK_RJ)[1:] * cmb_per_rj(band)
        skies.append(grid.refined_analysis(maps.astype(np.float32), min(lmax, grid.band_limit), 2))
    return resized(change_frame(np.array(skies), "galactic", "equatorial"), lmax)


def _make_dmsm(sky: Any, grid: Grid, realisation: Realisation) -> None:
    """Turn d1s1 into dmsm as Hertig et al. 2024 describe it."""
    dust, sync = sky.components
    for component, name, factor in (
        (dust, "mbb_index", 1.0),
        (dust, "mbb_temperature", 1.0),
        (sync, "pl_index", DMSM_SYNC_FACTOR),
    ):
        quantity = getattr(component, name)
        mean = quantity.value.mean(dtype=float)
        variations = _with_gaussian_small_scales(
            quantity.value - mean, grid, realisation.stream(name)
        )
        setattr(component, name, (mean + factor * variations) << quantity.unit)


def _with_gaussian_small_scales(
    variations: np.ndarray, grid: Grid, rng: np.random.Generator
) -> np.ndarray:
    alm = grid.refined_analysis(variations.astype(float), grid.lmax)[0]
    spectrum = np.maximum(cross_spectrum(alm, alm), 1e-30)
    slope, intercept = np.polyfit(np.log(_DMSM_FIT), np.log(spectrum[_DMSM_FIT]), 1)
    # Only the small scales are extrapolated: a steep power law would swamp the large ones.
    small = np.arange(_DMSM_FIT[-1] + 1, grid.lmax + 1)
    spectrum[small] = np.exp(intercept) * small**slope
    beam = gaussian_beam(_DMSM_SMOOTHING_ARCMIN, grid.lmax)
    lost = spectrum * (1 - beam**2)
    return grid.synthesis(filtered(alm, beam) + gaussian_alm(rng, lost[None])[0])[0]
