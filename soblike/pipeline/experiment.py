"""A survey and its analysis: weights, windows, expected spectra and analytic covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soblike.io.dataset import Dataset, TemplateModel, pair_indices
from soblike.model.cmb import BB
from soblike.model.cmb_signal import cmb_response
from soblike.model.foregrounds import ForegroundModel
from soblike.pipeline.config import TEMPLATE_NAME, Config
from soblike.pipeline.sat_survey import SatSurvey
from soblike.pipeline.template_theory import Theory
from soblike.sky.observation import SatChannel
from soblike.spectra.analytic import VarianceModel, keep_neighbours
from soblike.spectra.binning import Binning
from soblike.spectra.coupling import Decoupling
from soblike.spectra.engines import ENGINES, Engine
from soblike.spectra.splits import SplitLayout
from soblike.sphere.alm import gaussian_beam
from soblike.sphere.pixel_window import pixel_window
from soblike.survey.instrument import noise_spectrum

PAPER_NSIDE = 512


@dataclass(frozen=True, eq=False)
class MapFacts:
    """What a user's maps tell about each band.

    ``nsides`` is 0 for CAR. ``noise`` is N_ℓ at depth 1, shape (n_bands, n_ell), and
    ``levels`` is the white level in μK-arcmin that the pixel weights are made for.
    """

    nsides: np.ndarray
    noise: np.ndarray
    levels: np.ndarray


class Experiment:
    """Everything about a run that does not depend on a realisation, built on first use."""

    def __init__(
        self, config: Config, facts: MapFacts | None = None, theory: Theory | None = None
    ) -> None:
        self.config, self.facts, self.theory = config, facts, theory or Theory(config)
        self.sat = SatSurvey(config)
        self.lmax, spectra = self.sat.lmax, config.spectra
        self.binning = Binning.uniform(
            spectra.lmin, spectra.lmax, spectra.bin_width, band_limit=self.lmax
        )
        # Simulations beside a user's maps need no finer pixels than the multipoles call for.
        least = self.sat.grid.nside or 0
        self.nside = config.sat.nside or (least if config.sat.has_maps else max(PAPER_NSIDE, least))
        self.has_template = config.template_source != "none"
        self.cmb, self.lensing_bb = self.theory.cmb, self.theory.cmb.lensed[BB, : self.lmax + 1]

    @cached_property
    def layout(self) -> SplitLayout:
        sat, lensing = self.config.sat, self.theory.lensing
        counts = [len(band.splits) or sat.splits for band in sat.bands.values()]
        template = [self.config.lat.n_splits if lensing else 1] * self.has_template
        return SplitLayout((*counts, *template), ("SAT",) * len(counts) + ("LAT",) * len(template))

    @cached_property
    def channels(self) -> tuple[SatChannel, ...]:
        """Each band's beam, pixel window and noise, up to ``lmax``."""
        sat, lmax, channels = self.config.sat, self.lmax, []
        for b, (name, band) in enumerate(sat.bands.items()):
            transfer = gaussian_beam(band.fwhm_arcmin, lmax)
            nside = int(self.facts.nsides[b]) if self.facts else self.nside
            if sat.pixel_window and nside:
                transfer = transfer * pixel_window(nside, lmax)
            noise = noise_spectrum(band.noise_uk_arcmin or 0, band.ell_knee, band.alpha_knee, lmax)
            noise = self.facts.noise[b] if self.facts else noise
            channels.append(SatChannel(name, transfer, noise, self.layout.counts[b]))
        return tuple(channels)

    @property
    def noise_levels(self) -> np.ndarray:
        """Each band's white noise at depth 1, in μK-arcmin."""
        configured = [band.noise_uk_arcmin for band in self.config.sat.bands.values()]
        return self.facts.levels if self.facts else np.array(configured)

    @property
    def estimator_inputs(self) -> tuple[object, ...]:
        """What the pseudo-spectra of given maps depend on, for `fingerprint`."""
        config = self.config
        residual = config.sat.weights == "optimal" and self.theory.residual_lensing
        overlap = self.sat.overlaps_lat and (config.lat.hits, config.lat.assume)
        return config.sat, config.spectra, residual, overlap

    @property
    def simulation_inputs(self) -> tuple[object, ...]:
        """What those of a simulation depend on, beside its sky."""
        config = self.config
        return *self.estimator_inputs, config.seed, config.cosmology, config.template

    @cached_property
    def engine(self) -> Engine:
        scheme = self.config.sat.weights
        noise = self.sat.cleaned_noise(self.noise_levels) if scheme == "optimal" else 1.0
        weights = self.sat.weights(scheme, noise=noise, residual=self.theory.residual_lensing)
        return ENGINES[self.config.spectra.engine](weights, self.binning)

    @cached_property
    def transfers(self) -> np.ndarray:
        """Each field's response to the sky, shape (n_fields, lmax + 1)."""
        bands = [channel.transfer for channel in self.channels]
        return np.array(bands + [np.ones(self.lmax + 1)] * self.has_template)

    @cached_property
    def coupling(self) -> np.ndarray:
        return self.engine.coupling(self.engine)

    @cached_property
    def decoupling(self) -> Decoupling:
        return Decoupling.build(self.binning, self.coupling, self.transfers)

    @cached_property
    def variance(self) -> VarianceModel:
        return VarianceModel(self.engine.weights, self.sat.depth, self.lmax)

    @cached_property
    def template_model(self) -> TemplateModel | None:
        """As predicted, until the pipeline puts a measured model in its place."""
        return self.theory.prediction and self.theory.prediction.model

    def sky_spectra(self, foregrounds: Mapping[str, float], r: float) -> np.ndarray:
        """C_ℓ of every pair of fields, shape (n_pairs, lmax + 1)."""
        n_ell, bands = self.lmax + 1, self.sat.bands
        cmb = cmb_response(len(bands), self.template_model, self.lmax).spectra(
            r * self.cmb.tensor[BB, :n_ell], self.cmb.lensed[BB, :n_ell]
        )
        galaxy = ForegroundModel(bands, n_fields=len(self.transfers), lmax=self.lmax)
        return cmb + np.sum(list(galaxy(foregrounds).values()), axis=0).T

    def noise_spectra(self) -> np.ndarray:
        """N_ℓ of every pair of fields at depth 1, shape (n_pairs, lmax + 1)."""
        first, second = pair_indices(len(self.transfers))
        noise = np.zeros(self.transfers.shape)
        noise[: len(self.channels)] = [channel.noise for channel in self.channels]
        if self.theory.prediction is not None:
            noise[-1] = self.variance.as_uneven(self.theory.prediction.noise)
        return noise[first] * (first == second)[:, None]

    def covariance_parts(self, sky_spectra: np.ndarray) -> np.ndarray:
        """The analytic covariance, split as in `VarianceModel.covariance`."""
        first, second = pair_indices(len(self.transfers))
        in_maps = sky_spectra * self.transfers[first] * self.transfers[second]
        parts = self.variance.covariance(
            self.decoupling, in_maps, self.noise_spectra(), self.layout.penalties
        )
        return keep_neighbours(parts, len(self.binning.ells), self.config.covariance.neighbours)

    def bandpowers(self, map_spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal and noise, each (n_bins, n_pairs), from the binned spectra of all maps."""
        cross, noise = self.layout.cross_and_noise(map_spectra)
        return self.decoupling.bandpowers(cross), self.decoupling.bandpowers(noise)

    def dataset(self, bandpowers: np.ndarray, noise: np.ndarray) -> Dataset:
        """A dataset, as yet without covariance or fiducial spectra."""
        return Dataset(
            bands=self.sat.bands,
            template=TEMPLATE_NAME if self.has_template else None,
            ells=self.binning.ells,
            bandpowers=bandpowers,
            windows=self.decoupling.windows,
            noise=noise,
            template_model=self.template_model,
        )
