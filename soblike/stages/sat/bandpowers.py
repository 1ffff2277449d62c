"""From multipoles to the bandpowers of all pairs of fields, and what is expected of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from soblike.arrays import pair_indices, safe_ratio
from soblike.io.dataset import TEMPLATE_NAME, Band, Dataset, TemplateModel
from soblike.model.cmb import CMBSpectra
from soblike.model.sky_model import SkyModel, SkyParameters
from soblike.spectra.analytic import AnalyticModel, keep_neighbours
from soblike.spectra.coupling import Decoupling
from soblike.spectra.filtering.transfer import mode_layers, scatter_kernel
from soblike.spectra.splits import SplitLayout, binned_pseudo_spectra
from soblike.stages.filters.response import Leaking, Response
from soblike.stages.sat.estimator import Estimator
from soblike.survey.observation import Observation, Split
from soblike.survey.processing import Processing


@dataclass(frozen=True, eq=False)
class Fields:
    """The fields of a dataset: the bands under each of the ``schemes`` of weights in turn.

    The template follows, under the first weights, if it has any ``template_splits``.
    """

    observations: Sequence[Observation]
    template_splits: Sequence[Split]
    estimator: Estimator
    schemes: Sequence[str]
    response: Response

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
        """Beams are deconvolved. Filters and holes are not: their response is in the windows."""
        binning = self.estimator.binning
        plain = Decoupling.build(binning, self._couplings, self._responses)
        windows = plain.windows * self.of_pairs(self.response.transfers)[:, None]
        if (scatter := self.of_pairs(self.response.scatter)).any():
            kernels = scatter_kernel(self._couplings, binning) * self._pair_beams[:, None]
            windows = windows + plain.unmixing @ (scatter[..., None] * kernels)
        return replace(plain, windows=windows)

    @cached_property
    def analytic(self) -> AnalyticModel:
        patterns = self.estimator.patterns(s.depth for splits in self._splits for s in splits)
        splits = self._splits
        if self.has_template:
            splits[-1] = [patterns.as_if_even(self.template_splits[0])] * len(splits[-1])
        return AnalyticModel(
            patterns, self.layout, self.decoupling, list(self._weightings), self._origins, splits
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

    def of_pairs(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix over the bands and the template, shape (n, n, ...), for each pair of fields."""
        first, second = (np.array(self._origins)[side] for side in pair_indices(len(self._splits)))
        return matrix[first, second]

    def leakage(self, ee: np.ndarray, leaking: Leaking) -> np.ndarray:
        """Each model's binned pseudo-BB of a sky's EE, shape (n_models, n_pairs, n_all_bins)."""
        padded = np.pad(leaking.leakage.kernels, [(0, 0), (1, 0), (1, 0), (0, 0), (0, 0)])
        first, second = (
            self.of_pairs(side) for side in np.meshgrid(leaking.places, leaking.places)
        )
        under_first = np.einsum("mpbl,pl->mpb", padded[:, first, second], ee * self._pair_beams)
        return under_first * self._couplings.sum(axis=-1) / self.estimator.coupling.sum(axis=-1)

    def leaked_bandpowers(self, ee: np.ndarray) -> np.ndarray:
        """The mean BB that a sky's EE, shape (n_pairs, n_ell), leaves in the bandpowers."""
        return self.decoupling.bandpowers(self._mean_leakage(ee))

    @property
    def processings(self) -> list[Processing | None]:
        """That of each of the bands' maps."""
        return [band.processing for band in self.observations for _ in band.splits]

    def bandpowers(self, map_spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Signal and noise, each (n_bins, n_pairs), from the binned spectra of all maps."""
        cross, noise = self.layout.cross_and_noise(map_spectra)
        return self.decoupling.bandpowers(cross), self.decoupling.bandpowers(noise)

    def covariance_parts(
        self, sky_spectra: np.ndarray, neighbours: int, leaking_ee: np.ndarray | None = None
    ) -> np.ndarray:
        """The analytic covariance, split as in `AnalyticModel.covariance`.

        What leaks from ``leaking_ee`` counts as a further Gaussian signal.
        """
        layers = zip(self._layers, self._in_layers(sky_spectra, leaking_ee), strict=True)
        parts = np.sum([model.covariance(signal) for (model, _), signal in layers], axis=0)
        return keep_neighbours(parts, len(self.estimator.binning.ells), neighbours)

    def eb_covariance(self, ee: np.ndarray, bb: np.ndarray) -> np.ndarray:
        """That of (EB + BE)/2, for a sky with these spectra."""
        b_signals = self._in_layers(bb, leaking_ee=ee)
        layers = zip(self._layers, self._in_layers(ee), b_signals, strict=True)
        return np.sum([model.eb_covariance(*signals) for (model, _), *signals in layers], axis=0)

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
    def _origins(self) -> list[int]:
        """Which band each field is, or their number for the template."""
        n_bands = len(self.observations)
        return [*range(n_bands)] * len(self.schemes) + [n_bands] * self.has_template

    @property
    def _pair_beams(self) -> np.ndarray:
        first, second = pair_indices(len(self._splits))
        return self._responses[first] * self._responses[second]

    @cached_property
    def _couplings(self) -> np.ndarray:
        first, second = (self._weightings[side] for side in pair_indices(len(self._splits)))
        return self.estimator.couplings[first, second]

    @cached_property
    def _layers(self) -> list[tuple[AnalyticModel, np.ndarray]]:
        """For each of the `mode_layers`: its noise model, and each pair's share of signal."""
        own = [self.response.own[origin] for origin in self._origins]
        first, second = pair_indices(len(own))
        shared = self._pair_beams * self.of_pairs(self.response.coherence)
        autos = np.array([transfer.auto for transfer in own])
        return [
            (
                self.analytic.in_layer(safe_ratio(layer**2, autos)),
                layer[first] * layer[second] * shared,
            )
            for layer in mode_layers(own)
        ]

    def _in_layers(
        self, sky_spectra: np.ndarray, leaking_ee: np.ndarray | None = None
    ) -> list[np.ndarray]:
        signals, binning = (
            [sky_spectra * share for _, share in self._layers],
            self.estimator.binning,
        )
        if leaking_ee is not None and self.response.leaking:
            per_bin = self._mean_leakage(leaking_ee) / self._couplings.sum(axis=-1)
            ell = np.arange(binning.lmax + 1)
            signals[0] += [np.interp(ell, binning.centres, own) for own in per_bin]
        return signals

    def _mean_leakage(self, ee: np.ndarray) -> np.ndarray:
        each = [self.leakage(ee, leaking).mean(axis=0) for leaking in self.response.leaking]
        return sum(each, np.zeros(self._couplings.shape[:2]))
