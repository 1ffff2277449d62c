"""From LAT maps, simulated or the user's, to Wiener-filtered E and an estimate of κ."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from soblike.io.maps import file_stem, read_stokes, write_healpix
from soblike.io.tracer_table import write_tracer_table
from soblike.lensing.quadratic import unnormalised_estimates
from soblike.model.seds import cmb_sed
from soblike.pipeline.checkpoints import Arrays
from soblike.pipeline.lensing_setup import COVER_THE_LAT, LensingSetup
from soblike.pipeline.user_maps import check_resolution, checked
from soblike.sky.lensed import LensedCMB, unlensed_lmax
from soblike.sky.observation import noise_scale
from soblike.sky.random import Realisation
from soblike.sphere.alm import change_frame, filtered, gaussian_alm, resized
from soblike.sphere.grid import Grid
from soblike.sphere.resample import resample

# Lensing and the mask spread power beyond the unlensed band limit by about this much.
_SPREAD = 200


class Reconstructor:
    """Results hold ``e`` and ``kappa``, each of shape (n_splits, n_alm), under the mask."""

    def __init__(self, setup: LensingSetup, sat_lmax: int) -> None:
        self.setup, self._lat, self._sat_lmax = setup, setup.lat, sat_lmax
        self.lmax = setup.config.lat.lmax
        if nside := setup.config.lat.nside:
            check_resolution(Grid.healpix(nside), self.lmax, "lat.nside", "lat.lmax")
        self.sky = LensedCMB(setup.cmb, unlensed_lmax(max(self.lmax, sat_lmax)), setup.lmax)

    @cached_property
    def sphere(self) -> Grid:
        """Where the sky is lensed and observed: a grid with half the pixels of HEALPix's."""
        return Grid.gauss_legendre(max(self.lmax, self._sat_lmax) + self.sky.lmax + _SPREAD)

    def simulate(self, realisation: Realisation, amplitude: float) -> Arrays:
        """The results for a realisation, with its ``lensed`` E and B for the SATs."""
        lensed = self.sky.maps(realisation, amplitude, self.sphere)
        for_sats = self.sphere.analysis(lensed[1:], self._sat_lmax, 2)
        fields = list(self.observe(lensed, realisation))
        del lensed
        return {"lensed": for_sats, **self._estimates(fields)}

    def observe(self, lensed: np.ndarray, realisation: Realisation) -> Iterator[np.ndarray]:
        """Coadded, masked T, E and B of each split.

        Beams of arcminutes commute with a mask that is smooth over degrees. So the bands'
        noise is coadded first, and one set of maps does the work of three.
        """
        grid, pixels, mask, masked_noise = self._footprint
        signal = lensed[:, pixels] * mask
        for split in range(self._lat.settings.n_splits):
            noise = self._lat.bands.coadd(self._band_noise(realisation, split))
            maps = grid.tqu_synthesis(noise)
            maps *= masked_noise
            maps += signal
            yield grid.teb_analysis(maps, self.lmax)

    def from_maps(self) -> Arrays:
        """The results for the user's maps, with their masked ``tracers``."""
        splits = range(self._lat.settings.n_splits)
        tracers = [self.setup.read_tracer(name) for name in self.setup.external_names]
        fields = [self._lat.bands.coadd(self._read_bands(split)) for split in splits]
        return {"tracers": np.array(tracers), **self._estimates(fields)}

    def estimates(self, fields: np.ndarray) -> np.ndarray:
        """Each unnormalised estimator, shape (n_estimators, n_alm), from T, E and B."""
        design = self.setup.design
        return unnormalised_estimates(
            fields, design.filters, design.estimators, self._estimator_grid, design.lmax
        )

    def true_kappa(self, realisation: Realisation, amplitude: float) -> np.ndarray:
        return resized(self.sky.kappa(realisation, amplitude), self.setup.lmax)

    def write_maps(self, realisation: Realisation, amplitude: float, folder: Path) -> None:
        """Write each band's T, Q, U, the true κ, and the tracers with their spectra."""
        design, grid, bands = self.setup.design, Grid.healpix(self._lat.nside), self._lat.bands
        lensed = self.sphere.teb_analysis(
            self.sky.maps(realisation, amplitude, self.sphere), self.lmax
        )
        scale = noise_scale(resample(self._lat.depth, grid))
        for split in range(self._lat.settings.n_splits):
            noises = self._band_noise(realisation, split)
            for name, transfer, noise in zip(bands.names, bands.transfers, noises, strict=True):
                maps = (
                    grid.tqu_synthesis(filtered(lensed, transfer))
                    + grid.tqu_synthesis(noise) * scale
                )
                path = folder / f"lat_{file_stem(name)}_split{split}.fits"
                write_healpix(
                    path, np.where(scale > 0, maps, np.nan), ("I_STOKES", "Q_STOKES", "U_STOKES")
                )
        kappa, external = self.true_kappa(realisation, amplitude), design.external
        tracers = external.simulate(kappa, design.kappa, realisation.stream("tracers"))
        for name, alm in zip(("true_kappa", *external.names), (kappa, *tracers), strict=True):
            write_healpix(
                folder / f"{file_stem(name)}.fits", grid.synthesis(alm), ["VALUE"], unit=""
            )
        write_tracer_table(
            folder / "tracers.txt", external.names, external.with_kappa, external.between
        )

    def _estimates(self, splits: list[np.ndarray]) -> dict[str, np.ndarray]:
        design = self.setup.design
        results = {
            "e": [filtered(resized(s[1], design.lmax), design.wiener_filter) for s in splits]
        }
        if design.estimators:
            weights = design.estimator_weights
            results["kappa"] = [filtered(self.estimates(s), weights).sum(axis=0) for s in splits]
        return {name: np.array(values) for name, values in results.items()}

    def _band_noise(self, realisation: Realisation, split: int) -> Iterator[np.ndarray]:
        bands, n_splits = self._lat.bands, self._lat.settings.n_splits
        for b, name in enumerate(bands.names):
            rng = realisation.stream("lat noise", name, split)
            yield gaussian_alm(rng, n_splits * bands.teb_noise(b))

    def _read_bands(self, split: int) -> Iterator[np.ndarray]:
        lat = self._lat.settings
        temperature = bool({"TT", "TE"} & set(self.setup.estimators))
        for band in lat.bands.values():
            sky = read_stokes(
                band.maps[split],
                lat.assume.conventions,
                cmb_per_rj=1 / cmb_sed(band.frequency),
                temperature=temperature,
                unbin_car=lat.pixel_window,
            )
            check_resolution(sky.grid, self.lmax, sky.source, "lat.lmax")
            values, mask = (
                checked(sky, self._lat.mask.native, fix=COVER_THE_LAT),
                self._lat.mask_on(sky.grid),
            )
            grid, pixels = sky.grid.covering(mask)
            maps = np.pad(values[:, pixels] * mask[pixels], ((int(not temperature), 0), (0, 0)))
            yield change_frame(grid.teb_analysis(maps, self.lmax), grid.frame, "equatorial")

    @cached_property
    def _footprint(self) -> tuple[Grid, slice, np.ndarray, np.ndarray]:
        mask = self._lat.mask_on(self.sphere)
        grid, pixels = self.sphere.covering(mask)
        return grid, pixels, mask[pixels].copy(), self._lat.masked_noise_on(grid)

    @cached_property
    def _estimator_grid(self) -> Grid:
        return self._lat.rings_of(Grid.gauss_legendre(2 * self.lmax + self.setup.lmax))
