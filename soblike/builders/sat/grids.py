"""The bins of a run, and the grids on which it weighs, simulates and writes."""

from pathlib import Path

import numpy as np

from soblike.config.run import Config
from soblike.config.spectra import Spectra
from soblike.spectra.binning import Binning
from soblike.sphere.grid import Grid
from soblike.survey.coverage import check_resolution
from soblike.survey.instrument import PAPER_NSIDE

# Apodized weights have all but a millionth of their power below this multipole.
_WEIGHTS_BANDWIDTH = 120


def weights_grid(spectra: Spectra) -> Grid:
    """Where the weights are made. It depends on ℓmax alone, so the maps' pixels do not matter."""
    return Grid.healpix(2 ** int(np.ceil(np.log2(max(spectra.band_limit, 128) / 2))))


def sat_binning(spectra: Spectra) -> Binning:
    return Binning.uniform(
        spectra.lmin, spectra.lmax, spectra.bin_width, band_limit=spectra.band_limit
    )


def healpix_grid(config: Config) -> Grid:
    """The pixels of the maps that a run writes."""
    # Beside a user's maps, they need be no finer than the multipoles call for.
    least = weights_grid(config.spectra).nside or 0
    default = least if config.sat.has_maps else max(PAPER_NSIDE, least)
    grid = Grid.healpix(config.sat.nside or default)
    check_resolution(grid, config.spectra.lmax, "sat.nside", "spectra.lmax")
    return grid


def simulation_grid(config: Config) -> Grid:
    """HEALPix if a setting calls for it; else Gauss-Legendre, which gives the same sooner."""
    rough_weights = isinstance(config.sat.weights, Path)
    if config.sat.nside or rough_weights or config.spectra.engine == "namaster":
        return healpix_grid(config)
    binning = sat_binning(config.spectra)
    return Grid.gauss_legendre(binning.top + binning.lmax + _WEIGHTS_BANDWIDTH)
