"""From multipoles to the bandpowers of all pairs of fields, and what is expected of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from soblike.arrays import pair_indices
from soblike.io.dataset import TEMPLATE_NAME, Band, Dataset, TemplateModel
from soblike.model.cmb import CMBSpectra
from soblike.model.sky_model import SkyModel, SkyParameters
from soblike.spectra.analytic import AnalyticModel, keep_neighbours
from soblike.spectra.coupling import Decoupling
from soblike.spectra.splits import SplitLayout, binned_pseudo_spectra
from soblike.spectra.transfer import pair_transfers
from soblike.spectra.variance import VariancePatterns
from soblike.stages.sat.estimator import Estimator
from soblike.survey.observation import Observation, Split


@dataclass(frozen=True, eq=False)
class Fields:
    """The fields of a dataset: the bands under each of the ``schemes`` of weights in turn.

    The template follows, under the first weights, if it has any ``template_splits``.
    """

    observations: Sequence[Observation]
    template_splits: Sequence[Split]
    estimator: Estimator
    schemes: Sequence[str]

    @property
    def has_template(self) -> bool:
        return bool(self.template_splits)

    @property
    def bands(self) -> tuple[Band, ...]:
        own = [observation.band for observation in self.observations]
        if len(self.schemes) == 1:
            return tuple(own)
        return tuple(replace(b, name=f"{b.name}_{scheme}") for scheme in self.schemes for b in own)

    @cached_property
    def layout(self) -> SplitLayout:
        telescopes = ["SAT"] * len(self.bands) + ["LAT"] * self.has_template
        return SplitLayout(tuple(map(len, self._splits)), tuple(telescopes))

    @cached_property
    def decoupling(self) -> Decoupling:
        """Beams are deconvolved. A filter is not: its transfer function is in the windows."""
        first, second = (self._weightings[side] for side in pair_indices(len(self._splits)))
        couplings = self.estimator.couplings[first, second]
        plain = Decoupling.build(self.estimator.binning, couplings, self._responses)
        return replace(plain, windows=plain.windows * self._pair_transfers[:, None])

    @cached_property
    def analytic(self) -> AnalyticModel:
        weights = [engine.weights for engine in self.estimator.engines]
        depths = dict.fromkeys(split.depth for splits in self._splits for split in splits)
        patterns = VariancePatterns(weights, list(depths), self.estimator.binning.lmax)
        n_bands, splits = len(self.observations), self._splits
        origins = [*range(n_bands)] * len(self.schemes) + [n_bands] * self.has_template
        if self.has_template:
            splits[-1] = [patterns.as_if_even(self.template_splits[0])] * len(splits[-1])
        return AnalyticModel(
            patterns, self.layout, self.decoupling, list(self._weightings), origins, splits
        )

    def map_spectra(self, multipoles: np.ndarray) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of maps in the layout.

        ``multipoles`` has shape (n_engines, n_maps, n_alm), with the template's maps last.
        """
        n_sat = sum(len(band.splits) for band in self.observations)
        alms = np.concatenate([*multipoles[:, :n_sat], multipoles[0, n_sat:]])
        return binned_pseudo_spectra(alms, self.estimator.binning)

    def bandpowers(self, map_spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal and noise, each (n_bins, n_pairs), from the binned spectra of all maps."""
        cross, noise = self.layout.cross_and_noise(map_spectra)
        return self.decoupling.bandpowers(cross), self.decoupling.bandpowers(noise)

    def covariance_parts(self, sky_spectra: np.ndarray, neighbours: int) -> np.ndarray:
        """The analytic covariance, split as in `AnalyticModel.covariance`."""
        first, second = (self._responses[side] for side in pair_indices(len(self._splits)))
        parts = self.analytic.covariance(sky_spectra * first * second * self._pair_transfers)
        return keep_neighbours(parts, len(self.estimator.binning.ells), neighbours)

    def sky_model(self, cmb: CMBSpectra, template: TemplateModel | None) -> SkyModel:
        return SkyModel(self.bands, len(self._splits), cmb, template, self.estimator.binning.lmax)

    def dataset(
        self, bandpowers: np.ndarray, noise: np.ndarray, template: TemplateModel | None
    ) -> Dataset:
        """A dataset, as yet without covariance or fiducial spectra."""
        return Dataset(
            bands=self.bands,
            template=TEMPLATE_NAME if self.has_template else None,
            ells=self.estimator.binning.ells,
            bandpowers=bandpowers,
            windows=self.decoupling.windows,
            noise=noise,
            template_model=template,
        )

    def expected(self, model: SkyModel, sky: SkyParameters) -> Dataset:
        """The dataset whose bandpowers and noise are their own means."""
        bandpowers = self.decoupling.expected(model.spectra(sky))
        return self.dataset(bandpowers, self.analytic.noise_bandpowers, model.template)

    @property
    def _splits(self) -> list[Sequence[Split]]:
        """Those of each field."""
        bands: list[Sequence[Split]] = [band.splits for band in self.observations]
        return bands * len(self.schemes) + [self.template_splits] * self.has_template

    @property
    def _weightings(self) -> np.ndarray:
        """The engine of each field."""
        bands = np.repeat(np.arange(len(self.schemes)), len(self.observations))
        return np.append(bands, 0) if self.has_template else bands

    @property
    def _responses(self) -> np.ndarray:
        """Each field's beam and pixel window, shape (n_fields, lmax + 1)."""
        bands = [band.response for band in self.observations] * len(self.schemes)
        return np.array(bands + [np.ones_like(bands[0])] * self.has_template)

    @property
    def _pair_transfers(self) -> np.ndarray:
        transfers = [band.filter.transfer for band in self.observations] * len(self.schemes)
        return pair_transfers(transfers, len(self._splits))
