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
        weights = [np.array([split.weight for split in splits]) for splits in self._splits]
        return SplitLayout(weights, tuple(telescopes))

    @cached_property
    def decoupling(self) -> Decoupling:
        """Beams are deconvolved. A filter is not: its transfer function is in the windows."""
        first, second = (self._weightings[side] for side in pair_indices(len(self._splits)))
        couplings = self.estimator.couplings[first, second]
        plain = Decoupling.build(self.estimator.binning, couplings, self._responses)
        return replace(plain, windows=plain.windows * self._pair_transfers[:, None])

    @cached_property
    def analytic(self) -> AnalyticModel:
        patterns = self.estimator.patterns(s.depth for splits in self._splits for s in splits)
        n_bands, splits = len(self.observations), self._splits
        origins = [*range(n_bands)] * len(self.schemes) + [n_bands] * self.has_template
        if self.has_template:
            splits[-1] = [patterns.as_if_even(self.template_splits[0])] * len(splits[-1])
        return AnalyticModel(
            patterns, self.layout, self.decoupling, list(self._weightings), origins, splits
        )

    def map_spectra(self, multipoles: np.ndarray) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of maps in the layout, from what `in_layout` takes."""
        return binned_pseudo_spectra(self.in_layout(multipoles), self.estimator.binning)

    def in_layout(self, multipoles: np.ndarray) -> np.ndarray:
        """From shape (n_engines, n_maps, ...), with the template's maps last."""
        n_sat = sum(len(band.splits) for band in self.observations)
        return np.concatenate([*multipoles[:, :n_sat], multipoles[0, n_sat:]])

    def polarization(self, e_and_b: np.ndarray) -> np.ndarray:
        """Bandpowers of E and B with E and B, shape (2, 2, n_bins, n_pairs).

        ``e_and_b`` has shape (n_engines, n_maps, 2, n_alm).
        """
        alms = self.in_layout(e_and_b)
        spectra = binned_pseudo_spectra(alms.reshape(-1, alms.shape[-1]), self.estimator.binning)
        blocks = [[spectra[x::2, y::2] for y in range(2)] for x in range(2)]
        return np.array([[self.bandpowers(block)[0] for block in row] for row in blocks])

    def in_maps(self, sky_spectra: np.ndarray) -> np.ndarray:
        """C_ℓ of each pair through its beams and filters."""
        first, second = (self._responses[side] for side in pair_indices(len(self._splits)))
        return sky_spectra * first * second * self._pair_transfers

    def beam_modes(self, sky_spectra: np.ndarray) -> np.ndarray:
        """What each independent error of the beams does to the bandpowers, shape (n, n_points).

        Bands with the very same errors, such as two that share a table, share them.
        """
        errors: dict[bytes, np.ndarray] = {}
        for field, band in enumerate([*self.observations] * len(self.schemes)):
            for number, mode in enumerate(band.beam_errors):
                key = band.beam_errors.tobytes() + str(number).encode()
                errors.setdefault(key, np.zeros_like(self._responses))[field] = mode
        first, second = pair_indices(len(self._splits))
        changes = [sky_spectra * (each[first] + each[second]) for each in errors.values()]
        modes = [self.decoupling.expected(change).ravel() for change in changes]
        return np.reshape(modes, (len(modes), len(first) * len(self.estimator.binning.ells)))

    def bandpowers(self, map_spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal and noise, each (n_bins, n_pairs), from the binned spectra of all maps."""
        cross, noise = self.layout.cross_and_noise(map_spectra)
        return self.decoupling.bandpowers(cross), self.decoupling.bandpowers(noise)

    def covariance_parts(self, sky_spectra: np.ndarray, neighbours: int) -> np.ndarray:
        """The analytic covariance, split as in `AnalyticModel.covariance`."""
        parts = self.analytic.covariance(self.in_maps(sky_spectra))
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
