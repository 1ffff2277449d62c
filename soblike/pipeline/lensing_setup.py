"""From a configuration to the design of its lensing template."""

from functools import cached_property
from pathlib import Path

import numpy as np

from soblike.errors import InputError
from soblike.io.dataset import safe_ratio, to_lmax
from soblike.io.maps import read_scalar_or_alm
from soblike.io.tables import read_multipole_table
from soblike.io.tracer_table import read_tracer_table
from soblike.lensing.multitracer import TracerSpectra
from soblike.lensing.normalisation import Filters
from soblike.lensing.prediction import Prediction, TemplateDesign
from soblike.lensing.tracer_model import CIBModel, GalaxyModel, model_tracers
from soblike.model.cmb import CMBSpectra
from soblike.pipeline.config import Config
from soblike.pipeline.lat_survey import LatSurvey
from soblike.pipeline.lensing_config import READY_KAPPA
from soblike.pipeline.user_maps import check_resolution, checked
from soblike.sphere.alm import alm_lmax, change_frame, cross_spectrum, resized
from soblike.sphere.grid import Grid, SkyMap

# A quadratic estimator carries two powers of the mask, so every other tracer is given two.
KAPPA_MASK_POWER = 2
COVER_THE_LAT = "Otherwise set lat.hits to the area that the maps cover."


class LensingSetup:
    """The theory behind a reconstruction, built on first use."""

    def __init__(self, config: Config, cmb: CMBSpectra) -> None:
        self.config, self.cmb, self.lat = config, cmb, LatSurvey(config.lat)
        self.lmax = min(config.template.lmax, config.lat.lmax)
        self.estimators, self.external_names = config.tracers.selected(has_maps=config.lat.has_maps)

    @cached_property
    def design(self) -> TemplateDesign:
        lat, template, noise = self.config.lat, self.config.template, self.lat.mean_noise
        lensed, ell = self.cmb.lensed[:, : lat.lmax + 1], np.arange(lat.lmax + 1)
        temperature = (ell >= lat.temperature_lmin) & (ell <= lat.temperature_lmax)
        used = np.array([temperature, ell >= lat.lmin, ell >= lat.lmin])
        return TemplateDesign(
            cmb=self.cmb,
            filters=Filters(lensed, safe_ratio(used, lensed[:3] + noise)),
            noise=noise,
            estimators=self.estimators,
            external=self._external_spectra(),
            e_lmin=template.e_lmin,
            kappa_lmin=template.kappa_lmin,
            n_splits=lat.n_splits,
        )

    @property
    def groups(self) -> dict[str, list[str]]:
        """The sets of tracers that are reported on their own, and then all together."""
        names, groups = self.design.tracers.names, dict[str, list[str]]()
        for name in names:
            built_in_galaxies = self.config.tracers.spectra is None and name.startswith("gal")
            groups.setdefault("galaxies" if built_in_galaxies else name, []).append(name)
        return (groups if len(groups) > 1 else {}) | {"all": list(names)}

    def predict(self, lmax: int, group: str = "all") -> Prediction:
        """The template of a group of tracers, with weights from theory."""
        design = self.design
        return design.predict(design.tracer_weights(design.tracers, self.groups[group]), lmax)

    def read_tracer(self, name: str) -> np.ndarray:
        """The coefficients of a user's tracer under the mask, like an estimator's."""
        tracers = self.config.tracers
        path = tracers.kappa if name == READY_KAPPA else tracers.maps[name]
        assert path is not None
        found = read_scalar_or_alm(path, tracers.assume.conventions)
        if isinstance(found, SkyMap):
            check_resolution(found.grid, self.lmax, path, "template.lmax")
            grid, values = found.grid, checked(found, self.lat.mask.native, fix=COVER_THE_LAT)
            mask = self.lat.mask_on(grid) ** KAPPA_MASK_POWER
            # A map's mean, however large, must not leak in through the mask.
            values = values - np.average(values, weights=mask * grid.pixel_areas())
        else:
            if alm_lmax(found) < self.lmax:
                raise InputError(
                    f"{path}: it ends at L = {alm_lmax(found)}. Lower template.lmax to that."
                )
            grid = Grid.gauss_legendre(2 * self.lmax + 200)
            values = grid.synthesis(resized(found, self.lmax))[0]
            mask = self.lat.mask_on(grid) ** KAPPA_MASK_POWER
        alm = grid.analysis((values * mask).astype(np.float32), self.lmax)[0]
        return change_frame(alm, grid.frame, "equatorial")

    def _external_spectra(self) -> TracerSpectra:
        tracers, kappa = self.config.tracers, self.cmb.kappa[: self.lmax + 1]
        names = [name for name in self.external_names if name != READY_KAPPA]
        if not names:
            spectra = TracerSpectra.none(self.lmax)
        elif tracers.spectra is not None:
            spectra = self._read_spectra(tracers.spectra).subset(names)
        else:
            models = GalaxyModel(**vars(tracers.galaxies)), CIBModel(**vars(tracers.cib))
            spectra = model_tracers(self.config.cosmology, *models, kappa).subset(names)
        if READY_KAPPA in self.external_names:
            return spectra.with_reconstruction(READY_KAPPA, kappa, self._kappa_noise())
        return spectra

    def _read_spectra(self, path: Path) -> TracerSpectra:
        names = self.config.tracers.external_names
        with_kappa, between = read_tracer_table(path, names)
        if len(with_kappa) <= self.lmax:
            raise InputError(
                f"{path}: it ends at L = {len(with_kappa) - 1}. Extend it, or lower template.lmax."
            )
        spectra = TracerSpectra(tuple(names), with_kappa[: self.lmax + 1], between[: self.lmax + 1])
        kappa = self.cmb.kappa[: self.lmax + 1]
        possible = (spectra.autos >= 0).all() and (
            np.linalg.eigvalsh(spectra.residual_correlation(kappa)[2:]).min() > -1e-3
        )
        if not possible:
            raise InputError(
                f"{path}: no tracers can have these spectra, as they imply a correlation above 1. "
                "Give C_L, not D_L, with κ, not φ, and with the noise in the auto-spectra."
            )
        return spectra

    def _kappa_noise(self) -> np.ndarray:
        """N_L of the user's κ: from its file, or else the power that the map has in excess."""
        path, ell = self.config.tracers.kappa_noise, np.arange(self.lmax + 1)
        if path is not None:
            table = read_multipole_table(path, columns="L and N_L of κ", counts=range(2, 3))
            if (table < 0).any():
                raise InputError(f"{path}: the noise is negative. Give L and N_L of κ.")
            return to_lmax(table[0], self.lmax)
        alm, kappa = self.read_tracer(READY_KAPPA), self.cmb.kappa[: self.lmax + 1]
        power = cross_spectrum(alm, alm) / self.lat.mask_mean(np.array(2 * KAPPA_MASK_POWER))
        bands = np.array_split(ell[2:], max(self.lmax // 50, 1))
        excess = np.array([np.average((power - kappa)[band], weights=band) for band in bands])
        noise = np.interp(ell, [band.mean() for band in bands], excess)
        if noise.sum() < -0.05 * kappa.sum():
            raise InputError(
                f"{self.config.tracers.kappa}: it has less power than the true κ, so it is "
                "filtered or is not κ. Give an unbiased estimate of the convergence."
            )
        return np.maximum(noise, 1e-3 * kappa)
