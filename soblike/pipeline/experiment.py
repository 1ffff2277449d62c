"""A survey and its analysis: weights, windows, expected spectra and analytic covariance."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from soblike.io.dataset import Band, Dataset, TemplateModel, pair_indices, safe_ratio
from soblike.model.cmb import BB
from soblike.model.cmb_signal import cmb_response
from soblike.model.foregrounds import ForegroundModel
from soblike.pipeline.config import TEMPLATE_NAME, Config, Sky
from soblike.pipeline.sat_survey import SatSurvey
from soblike.pipeline.template_theory import Theory
from soblike.sky.observation import SatChannel
from soblike.spectra.analytic import VarianceModel, keep_neighbours
from soblike.spectra.binning import Binning
from soblike.spectra.coupling import Decoupling
from soblike.spectra.engines import ENGINES, Engine
from soblike.spectra.splits import SplitLayout, binned_pseudo_spectra
from soblike.spectra.transfer import Transfer, lowest_kept_m, pair_transfers
from soblike.sphere.alm import gaussian_beam
from soblike.sphere.pixel_window import pixel_window
from soblike.survey.instrument import noise_spectrum
from soblike.survey.weights import Weights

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
        # The pipeline fills this in, if the bands are filtered, before it needs any window.
        self.filters: list[Transfer] = []
        self.subtracts = self.has_template and config.template.subtract
        self.cmb, self.lensing_bb = self.theory.cmb, self.theory.cmb.lensed[BB, : self.lmax + 1]

    def with_config(self, config: Config) -> "Experiment":
        """A twin that shares what is built, for a configuration with the same inputs."""
        twin = copy(self)
        twin.config = config
        return twin

    @cached_property
    def bands(self) -> tuple[Band, ...]:
        """The bands as fields: all of them under one set of weights, then under the next."""
        if len(schemes := self.config.sat.schemes) == 1:
            return self.sat.bands
        return tuple(replace(b, name=f"{b.name}_{s}") for s in schemes for b in self.sat.bands)

    @cached_property
    def layout(self) -> SplitLayout:
        sat, lensing = self.config.sat, self.theory.lensing
        counts = [len(band.splits) or sat.splits for band in sat.bands.values()] * len(sat.schemes)
        template = [self.config.lat.n_splits if lensing else 1] * self.config.has_template_field
        return SplitLayout((*counts, *template), ("SAT",) * len(counts) + ("LAT",) * len(template))

    def map_spectra(self, multipoles: np.ndarray) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of maps in the layout.

        ``multipoles`` has shape (n_engines, n_maps, n_alm), with the template's maps last.
        The template is kept under the first weights only.
        """
        n_sat = sum(self.layout.counts[: len(self.sat.bands)])
        alms = np.concatenate([*multipoles[:, :n_sat], multipoles[0, n_sat:]])
        return binned_pseudo_spectra(alms, self.binning)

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

    @cached_property
    def simulated_channels(self) -> tuple[SatChannel, ...]:
        """`channels` with their filters, each as a gain and a cut in m that mimic it."""
        channels = list(self.channels)
        for b, (settings, found) in enumerate(
            zip(self.config.sat.filters, self.filters, strict=False)
        ):
            channel = channels[b]
            if settings is not None and settings.remove_m_below is not None:
                noise = safe_ratio(channel.noise, found.auto) if self.facts else channel.noise
                channels[b] = replace(
                    channel, noise=noise, lowest_m=np.array(settings.remove_m_below)
                )
            elif settings is not None:
                channels[b] = replace(
                    channel,
                    transfer=channel.transfer * found.gain,
                    noise=safe_ratio(self._noise_in_maps[b], found.kept_modes),
                    lowest_m=lowest_kept_m(found.kept_modes, self.weights.native),
                )
        return tuple(channels)

    @property
    def _noise_in_maps(self) -> list[np.ndarray]:
        """Noise measured from splits has been through the filter; configured noise has not."""
        noise = [channel.noise for channel in self.channels]
        if self.facts or not self.filters:
            return noise
        return [n * found.auto for n, found in zip(noise, self.filters, strict=True)]

    @property
    def _pair_filters(self) -> np.ndarray | float:
        fields = self.filters * len(self.engines)
        return pair_transfers(fields, len(self.transfers)) if fields else 1.0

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
        # The built-in bands in another order would pass for the default.
        return config.sat, list(config.sat.bands), config.spectra, residual, overlap

    @property
    def simulation_inputs(self) -> tuple[object, ...]:
        """What those of a simulation depend on, beside its sky."""
        config = self.config
        return *self.estimator_inputs, config.seed, config.cosmology, config.template

    @cached_property
    def engines(self) -> list[Engine]:
        """One for each set of weights."""
        schemes, residual = self.config.sat.schemes, self.theory.residual_lensing
        noise = self.sat.cleaned_noise(self.noise_levels) if "optimal" in schemes else 1.0
        weights = (self.sat.weights(scheme, noise=noise, residual=residual) for scheme in schemes)
        return [ENGINES[self.config.spectra.engine](w, self.binning) for w in weights]

    @property
    def weights(self) -> Weights:
        """The first weights, which are the template's."""
        return self.engines[0].weights

    @cached_property
    def transfers(self) -> np.ndarray:
        """Each field's response to the sky, shape (n_fields, lmax + 1)."""
        bands = [channel.transfer for channel in self.channels] * len(self.engines)
        return np.array(bands + [np.ones(self.lmax + 1)] * self.config.has_template_field)

    @cached_property
    def couplings(self) -> np.ndarray:
        """The coupling matrix of each pair of weights, shape (n, n, lmax + 1, lmax + 1)."""
        return np.array([[a.coupling(b) for b in self.engines] for a in self.engines])

    @cached_property
    def decoupling(self) -> Decoupling:
        first, second = (self._weightings[side] for side in pair_indices(len(self.transfers)))
        plain = Decoupling.build(self.binning, self.couplings[first, second], self.transfers)
        return replace(plain, windows=plain.windows * np.atleast_2d(self._pair_filters)[:, None])

    @cached_property
    def variance(self) -> VarianceModel:
        weights = [engine.weights for engine in self.engines]
        return VarianceModel(weights, list(self._weightings), self.sat.depth, self.lmax)

    @property
    def _weightings(self) -> np.ndarray:
        """The engine of each field."""
        return np.arange(len(self.layout.counts)) % len(self.bands) // len(self.sat.bands)

    @cached_property
    def template_model(self) -> TemplateModel | None:
        """As predicted, until the pipeline puts a measured model in its place."""
        return self.theory.prediction and self.theory.prediction.model

    def sky_spectra(self, sky: Sky) -> np.ndarray:
        """C_ℓ of every pair of fields for uniform SEDs, shape (n_pairs, lmax + 1)."""
        n_fields = len(self.layout.counts)
        cmb = cmb_response(len(self.bands), n_fields, self.template_model, self.lmax).spectra(
            sky.r * self.cmb.tensor[BB, : self.lmax + 1], sky.lensing_amplitude * self.lensing_bb
        )
        galaxy = ForegroundModel(self.bands, n_fields=n_fields, lmax=self.lmax)
        return cmb + np.sum(list(galaxy(sky.foregrounds.parameters).values()), axis=0).T

    def noise_spectra(self) -> np.ndarray:
        """N_ℓ of every pair of fields at depth 1, shape (n_pairs, lmax + 1)."""
        noise = self._noise_in_maps
        origin = [*range(len(noise))] * len(self.engines)
        if self.theory.prediction is not None and not self.subtracts:
            origin.append(len(noise))
            noise.append(self.variance.as_uneven(self.theory.prediction.noise))
        first, second = (np.array(origin)[side] for side in pair_indices(len(origin)))
        return np.array(noise)[first] * (first == second)[:, None]

    def covariance_parts(self, sky_spectra: np.ndarray) -> np.ndarray:
        """The analytic covariance, split as in `VarianceModel.covariance`."""
        first, second = pair_indices(len(self.transfers))
        in_maps = sky_spectra * self.transfers[first] * self.transfers[second] * self._pair_filters
        parts = self.variance.covariance(
            self.decoupling, in_maps, self.noise_spectra(), self.layout.penalties
        )
        return keep_neighbours(parts, len(self.binning.ells), self.config.covariance.neighbours)

    def bandpowers(self, map_spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal and noise, each (n_bins, n_pairs), from the binned spectra of all maps."""
        cross, noise = self.layout.cross_and_noise(map_spectra)
        return self.decoupling.bandpowers(cross), self.decoupling.bandpowers(noise)

    def expected(self, sky: Sky) -> Dataset:
        """The dataset whose bandpowers and noise are their own means, as yet without covariance."""
        noise = self.variance.noise_pseudo_spectra(self.noise_spectra()) @ self.binning.average.T
        bandpowers = self.decoupling.expected(self.sky_spectra(sky))
        return replace(
            self.dataset(bandpowers, self.decoupling.bandpowers(noise)), fiducial=bandpowers
        )

    def dataset(self, bandpowers: np.ndarray, noise: np.ndarray) -> Dataset:
        """A dataset, as yet without covariance or fiducial spectra."""
        return Dataset(
            bands=self.bands,
            template=TEMPLATE_NAME if self.config.has_template_field else None,
            ells=self.binning.ells,
            bandpowers=bandpowers,
            windows=self.decoupling.windows,
            noise=noise,
            template_model=self.template_model,
        )
