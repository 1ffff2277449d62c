"""Simulated LAT maps and tracers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from soblike.builders.template.theory import Lensing
from soblike.io.maps.writer import file_stem, write_healpix
from soblike.io.text.tracer_table import write_tracer_table
from soblike.lensing.coadd import teb_noise
from soblike.lensing.multitracer import TracerSpectra
from soblike.runtime.checkpoints import Inputs
from soblike.sky.lensed import LensedCMB, unlensed_lmax
from soblike.sky.observation import noise_scale
from soblike.sky.random import Realisation
from soblike.sphere.alm import filtered, gaussian_alm, resized
from soblike.sphere.grid import Grid
from soblike.sphere.resample import resample
from soblike.survey.observation import Observation

# Lensing and the mask spread power beyond the unlensed band limit by about this much.
_SPREAD = 200


@dataclass(frozen=True, eq=False)
class LatSimulator:
    """Realisations that depend on ``inputs`` and on their lensing ``amplitude``.

    The SATs see the same skies, up to ``sat_lmax``.
    """

    lensing: Lensing
    sat_lmax: int
    seed: int
    inputs: Inputs

    @cached_property
    def sky(self) -> LensedCMB:
        design = self.lensing.design
        return LensedCMB(design.cmb, unlensed_lmax(self._lensed_lmax), design.lmax)

    @cached_property
    def sphere(self) -> Grid:
        """Where the sky is lensed and observed: a grid with half the pixels of HEALPix's."""
        return Grid.gauss_legendre(self._lensed_lmax + self.sky.lmax + _SPREAD)

    def lensed_maps(self, index: int, amplitude: float) -> np.ndarray:
        """T, Q, U in μK on `sphere`, shape (3, n_pix)."""
        return self.sky.maps(Realisation(self.seed, index), amplitude, self.sphere)

    def observe(self, lensed: np.ndarray, index: int) -> Iterator[np.ndarray]:
        """Coadded, masked T, E and B of each split.

        Beams of arcminutes commute with a mask that is smooth over degrees. So the bands'
        noise is coadded first, and one set of maps does the work of three.
        """
        lat, (grid, pixels, mask, masked_noise) = self.lensing.lat, self._footprint
        signal = lensed[:, pixels] * mask
        for split in range(lat.n_splits):
            noise = lat.coadd(self._noise(index, band, split) for band in lat.observations)
            maps = grid.tqu_synthesis(noise)
            maps *= masked_noise
            maps += signal
            yield grid.teb_analysis(maps, lat.lmax)

    def true_kappa(self, index: int, amplitude: float) -> np.ndarray:
        kappa = self.sky.kappa(Realisation(self.seed, index), amplitude)
        return resized(kappa, self.lensing.design.lmax)

    def tracers(self, index: int, amplitude: float, spectra: TracerSpectra) -> np.ndarray:
        """Tracers of the true κ on the whole sky, shape (n, n_alm)."""
        rng = Realisation(self.seed, index).stream("tracers")
        return spectra.simulate(self.true_kappa(index, amplitude), self.lensing.design.kappa, rng)

    def write_maps(self, index: int, amplitude: float, folder: Path) -> None:
        """Write each band's T, Q, U, the true κ, and the tracers with their spectra."""
        lat, external = self.lensing.lat, self.lensing.design.external
        grid = Grid.healpix(lat.nside)
        lensed = self.sphere.teb_analysis(self.lensed_maps(index, amplitude), lat.lmax)
        for band in lat.observations:
            signal = grid.tqu_synthesis(filtered(lensed, band.response))
            for number, split in enumerate(band.splits):
                scale = noise_scale(resample(split.depth, grid))
                maps = signal + grid.tqu_synthesis(self._noise(index, band, number)) * scale
                path = folder / f"lat_{file_stem(band.name)}_split{number}.fits"
                columns = ("I_STOKES", "Q_STOKES", "U_STOKES")
                write_healpix(path, np.where(scale > 0, maps, np.nan), columns)

        fields = self.true_kappa(index, amplitude), *self.tracers(index, amplitude, external)
        for name, alm in zip(("true_kappa", *external.names), fields, strict=True):
            path = folder / f"{file_stem(name)}.fits"
            write_healpix(path, grid.synthesis(alm), ["VALUE"], unit="")
        table = folder / "tracers.txt"
        write_tracer_table(table, external.names, external.with_kappa, external.between)

    def _noise(self, index: int, band: Observation, split: int) -> np.ndarray:
        rng = Realisation(self.seed, index).stream("lat noise", band.name, split)
        return gaussian_alm(rng, teb_noise(band.splits[split].noise))

    @property
    def _lensed_lmax(self) -> int:
        return max(self.lensing.lat.lmax, self.sat_lmax)

    @cached_property
    def _footprint(self) -> tuple[Grid, slice, np.ndarray, np.ndarray]:
        """The footprint's rings and their pixels on `sphere`, the mask, and M/√depth."""
        lat = self.lensing.lat
        mask = lat.mask_on(self.sphere)
        grid, pixels = self.sphere.covering(mask)
        return grid, pixels, mask[pixels].copy(), lat.masked_noise_on(grid)
