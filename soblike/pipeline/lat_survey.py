"""The LAT survey that a configuration describes: bands, depth and mask."""

from functools import cached_property
from pathlib import Path

import numpy as np

from soblike.errors import blaming
from soblike.io.dataset import safe_ratio
from soblike.io.maps import read_coverage, read_scalar_map
from soblike.lensing.coadd import LatBands
from soblike.pipeline.lensing_config import Lat
from soblike.sphere.alm import change_frame, gaussian_beam
from soblike.sphere.grid import Grid, SkyMap
from soblike.sphere.pixel_window import pixel_window
from soblike.survey.footprint import lat_hits, relative_depth
from soblike.survey.instrument import noise_spectrum
from soblike.survey.weights import Weights

# The mask and the depth are smooth, so they are made on this grid, up to this multipole.
_GRID = Grid.healpix(256)
_SMOOTH_LMAX = 512
# Below this, a band-limited mask is only ripples.
_MASK_FLOOR = 1e-4


def lat_depth(settings: Lat, grid: Grid) -> np.ndarray:
    """Hits relative to the deepest pixel; zero outside the footprint."""
    if isinstance(settings.hits, Path):
        return relative_depth(read_coverage(settings.hits, settings.assume.conventions), grid)
    return np.sign(lat_hits(grid)) if settings.hits == "even" else lat_hits(grid)


class LatSurvey:
    """Beams, noise and the apodized footprint M, each built on first use."""

    def __init__(self, settings: Lat) -> None:
        self.settings = settings
        self.nside = settings.nside or 2 ** int(np.ceil(np.log2(settings.lmax / 2)))

    @cached_property
    def bands(self) -> LatBands:
        lat, transfers, noise = self.settings, [], []
        for band in lat.bands.values():
            transfers.append(gaussian_beam(band.fwhm_arcmin, lat.lmax))
            noise.append(
                noise_spectrum(band.noise_uk_arcmin, band.ell_knee, band.alpha_knee, lat.lmax)
            )
            if lat.pixel_window:
                given = band.maps and read_scalar_map(band.maps[0], lat.assume.conventions).grid
                if nside := (given.nside if given else self.nside):
                    transfers[-1] *= pixel_window(nside, lat.lmax)
        return LatBands(tuple(lat.bands), np.array(transfers), np.array(noise))

    @cached_property
    def depth(self) -> SkyMap:
        return SkyMap(lat_depth(self.settings, _GRID), _GRID)

    @cached_property
    def mask(self) -> Weights:
        inside = SkyMap(np.sign(self.depth.values), _GRID)
        with blaming(self.settings.hits or "lat"):
            return Weights.apodized(inside, self.settings.apodization_deg, _SMOOTH_LMAX)

    @cached_property
    def mean_noise(self) -> np.ndarray:
        """N_ℓ of the coadded T, E and B, averaged under the mask, shape (3, lmax + 1)."""
        squared = self.mask.native.values**2
        return (
            self.bands.coadded_noise * safe_ratio(squared, self.depth.values).sum() / squared.sum()
        )

    def mask_mean(self, power: np.ndarray) -> np.ndarray:
        """⟨M^power⟩ over the sphere, by which a mask lowers a spectrum."""
        means = [np.mean(self.mask.native.values**p) for p in range(int(power.max()) + 1)]
        return np.array(means)[power]

    def rings_of(self, grid: Grid) -> Grid:
        """The rings of an equatorial grid that cross the footprint."""
        theta, margin = _GRID.covering(self.depth.values)[0].theta, _GRID.pixel_size
        crossing = (grid.theta > theta[0] - margin) & (grid.theta < theta[-1] + margin)
        return grid.covering(np.repeat(crossing, grid.nphi))[0]

    def mask_on(self, grid: Grid) -> np.ndarray:
        """M on any grid, in single precision."""
        return _smooth_on(self.mask.alm, grid)

    def masked_noise_on(self, grid: Grid) -> np.ndarray:
        """M/√depth on any grid, in single precision."""
        values = safe_ratio(self.mask.native.values, np.sqrt(self.depth.values))
        return _smooth_on(_GRID.refined_analysis(values, _SMOOTH_LMAX)[0], grid)


def _smooth_on(alm: np.ndarray, grid: Grid) -> np.ndarray:
    values = grid.synthesis(change_frame(alm, "equatorial", grid.frame).astype(np.complex64))[0]
    values[values < _MASK_FLOOR] = 0
    return values
