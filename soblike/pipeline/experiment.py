"""A survey and its analysis: windows, expected spectra and analytic covariance."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from soblike.io.dataset import Dataset, TemplateModel, pair_indices, to_lmax
from soblike.model.cmb import BB, CMBSpectra, cmb_spectra
from soblike.model.cmb_signal import cmb_response
from soblike.model.foregrounds import ForegroundModel
from soblike.pipeline.config import TEMPLATE_NAME, Config
from soblike.pipeline.sat_survey import SatSurvey
from soblike.spectra.analytic import VarianceModel, keep_neighbours
from soblike.spectra.binning import Binning
from soblike.spectra.coupling import Decoupling, pure_b_coupling
from soblike.sphere.alm import cross_spectrum


class Experiment:
    """Everything about a run that does not depend on a realisation, built on first use."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.has_template = config.template.source != "none"
        self.residual_lensing = config.template.residual_lensing if self.has_template else 1.0
        self.sat = SatSurvey(config, self.residual_lensing)
        self.lmax = self.sat.lmax
        spectra = config.spectra
        self.binning = Binning.uniform(
            spectra.lmin, spectra.lmax, spectra.bin_width, band_limit=self.lmax
        )

    @cached_property
    def cmb(self) -> CMBSpectra:
        return cmb_spectra(self.config.cosmology, lmax=self.lmax)

    @cached_property
    def transfers(self) -> np.ndarray:
        """Each field's beam, shape (n_fields, lmax + 1); the template has none."""
        return np.vstack([self.sat.transfers, np.ones((int(self.has_template), self.lmax + 1))])

    @cached_property
    def decoupling(self) -> Decoupling:
        alm = self.sat.weights.alm
        coupling = pure_b_coupling(to_lmax(cross_spectrum(alm, alm), self.lmax))
        return Decoupling.build(self.binning, coupling, self.transfers)

    @cached_property
    def variance(self) -> VarianceModel:
        return VarianceModel(self.sat.weights, self.sat.depth, self.lmax)

    @cached_property
    def template_model(self) -> TemplateModel | None:
        lensing = self.cmb.lensed[BB, : self.lmax + 1]
        model = TemplateModel.ideal((1 - self.residual_lensing) * lensing, lensing)
        return model if self.has_template else None

    def sky_spectra(self, foregrounds: Mapping[str, float]) -> np.ndarray:
        """C_ℓ of every pair of fields, shape (n_pairs, lmax + 1)."""
        n_ell, bands = self.lmax + 1, self.sat.bands
        cmb = cmb_response(len(bands), self.template_model, self.lmax).spectra(
            self.config.sky.r * self.cmb.tensor[BB, :n_ell], self.cmb.lensed[BB, :n_ell]
        )
        galaxy = ForegroundModel(bands, n_fields=len(self.transfers), lmax=self.lmax)
        return cmb + np.sum(list(galaxy(foregrounds).values()), axis=0).T

    def noise_spectra(self) -> np.ndarray:
        """N_ℓ of every pair of fields at depth 1, shape (n_pairs, lmax + 1)."""
        first, second = pair_indices(len(self.transfers))
        noise = np.vstack([self.sat.noise, np.zeros((int(self.has_template), self.lmax + 1))])
        return noise[first] * (first == second)[:, None]

    def covariance_parts(self, sky_spectra: np.ndarray) -> np.ndarray:
        """The analytic covariance, split as in `VarianceModel.covariance`."""
        first, second = pair_indices(len(self.transfers))
        splits = self.config.sat.splits
        return self.variance.covariance(
            self.decoupling,
            sky_spectra * self.transfers[first] * self.transfers[second],
            self.noise_spectra(),
            np.full(len(first), splits / (splits - 1)),
        )

    def forecast(self) -> Dataset:
        """The model as data, with the analytic covariance."""
        sky = self.sky_spectra(self.config.sky.foregrounds.parameters)
        covariance = self.covariance_parts(sky).sum(axis=0)
        ells = self.binning.ells
        noise = self.variance.noise_pseudo_spectra(self.noise_spectra())
        return Dataset(
            bands=self.sat.bands,
            template=TEMPLATE_NAME if self.has_template else None,
            ells=ells,
            bandpowers=self.decoupling.expected(sky),
            windows=self.decoupling.windows,
            covariance=keep_neighbours(covariance, len(ells), self.config.covariance.neighbours),
            noise=self.decoupling.bandpowers(noise),
            fiducial=self.decoupling.expected(sky),
            template_model=self.template_model,
        )
