"""The template stage: reconstructions, their mean field, the tracer weights, the templates."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from soblike.io.dataset import safe_ratio
from soblike.lensing.mean_field import MeanField
from soblike.lensing.multitracer import TracerSpectra
from soblike.lensing.template import template_b_modes
from soblike.pipeline.checkpoints import Arrays, Checkpoints
from soblike.pipeline.lensing_setup import KAPPA_MASK_POWER, LensingSetup
from soblike.pipeline.parallel import Team
from soblike.pipeline.reconstruction import Reconstructor
from soblike.sky.random import Realisation
from soblike.sphere.alm import filtered, spectrum_matrix
from soblike.sphere.grid import Grid

# Up to this LAT ℓmax, a realisation is small enough to run one in each thread.
LIGHT_LMAX = 1600
DATA = 0


class TemplateStage:
    """Templates for the data (number 0) and for any simulation. All ranks call it alike.

    Simulations 1 to ``template.simulations`` train it: they give the mean field and, by
    default, the tracer weights.
    """

    def __init__(self, setup: LensingSetup, sat_lmax: int, folder: Path, team: Team) -> None:
        self.setup, self.reconstructor = setup, Reconstructor(setup, sat_lmax)
        self.training = range(1, setup.config.template_simulations + 1)
        self.light = setup.config.lat.lmax <= LIGHT_LMAX
        self._config, self._sat_lmax, self._folder, self._team = (
            setup.config,
            sat_lmax,
            folder,
            team,
        )

    @property
    def inputs(self) -> tuple[object, ...]:
        """What a template depends on, for `fingerprint`, beside its lensing amplitude."""
        config = self._config
        data = config.tracers.weights == "fit" and self._reconstructions(self._data_amplitude).key
        return (
            self._reconstructions(1.0).key,
            config.tracers,
            config.template,
            len(self.training),
            data,
        )

    def prepare(self, indices: Iterable[int], amplitude: float) -> None:
        """Make the templates of simulations whose lensing power is ``amplitude`` times fiducial."""
        self._make(list(indices), amplitude)

    def sky(self, index: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Lensed E and B, and B of each split's template, of a prepared simulation."""
        arrays = self._templates(amplitude).load(index)
        return arrays["lensed"], arrays["template"]

    def data_template(self) -> np.ndarray:
        """B of each split's template for the data, shape (n_splits, n_alm)."""
        self._make([DATA], self._data_amplitude)
        return self.load_data_template()

    def load_data_template(self) -> np.ndarray:
        """`data_template` once it is made; one rank alone may call this."""
        return self._templates(self._data_amplitude).load(DATA)["template"]

    @cached_property
    def tracer_spectra(self) -> TracerSpectra:
        """The spectra from which the tracers' weights follow."""
        design, method = self.setup.design, self._config.tracers.weights
        _ = self._mean_field
        if method == "theory":
            return design.tracers
        indices, amplitude = (
            ([DATA], self._data_amplitude) if method == "fit" else (self.training, 1.0)
        )
        self._reconstruct(indices, amplitude)
        store = Checkpoints(self._folder, "tracer spectra", *self.inputs)
        store.complete(self._team, lambda n: self._measure(n, amplitude), indices, light=self.light)
        mean: Any = self._team.from_root(
            lambda: sum(store.load(n)["spectra"] for n in indices) / len(indices)
        )
        n = len(design.tracers.names)
        between, with_kappa = mean[:, :n, :n], mean[:, :n, -1].copy()
        if method == "fit":
            # The true κ is unknown, but its reconstruction stands in for it in cross-spectra.
            with_kappa = np.column_stack([design.tracers.with_kappa[:, 0], between[:, 1:, 0]])
        measured = TracerSpectra(design.tracers.names, with_kappa, between)
        return design.tracers.adjusted_to(measured, design.kappa, design.kappa_lmin)

    def templates_of(
        self, index: int, amplitude: float | None, groups: Sequence[str]
    ) -> np.ndarray:
        """B of the template of each group of tracers, shape (n_splits, n_groups, n_alm)."""
        arrays = self._reconstructions(amplitude).load(index)
        internal = self._internal(arrays, index, amplitude)
        external = self._external(arrays, index, amplitude, self._simulated_tracers)
        design, per_group = self.setup.design, []
        for group in groups:
            weights = design.tracer_weights(self.tracer_spectra, self.setup.groups[group])
            kappa = filtered(internal, weights[0]) if len(internal) else 0 * arrays["e"]
            if weights[bool(len(internal)) :].any():
                others = filtered(external, weights[-len(external) :]).sum(axis=0)
                kappa += others if amplitude is None else self._masked(others)
            per_group.append(kappa)
        splits = zip(arrays["e"], np.swapaxes(per_group, 0, 1), strict=True)
        return np.array(
            [template_b_modes(e, list(k), self._grid[0], self._sat_lmax) for e, k in splits]
        )

    @property
    def _data_amplitude(self) -> float | None:
        """The data's lensing amplitude; None stands for the user's maps."""
        return None if self._config.lat.has_maps else self._config.sky.lensing_amplitude

    def _reconstructions(self, amplitude: float | None) -> Checkpoints:
        config, template = self._config, self._config.template
        ranges = template.lmax, template.e_lmin, self._sat_lmax
        shared = config.cosmology, self.setup.estimators, ranges
        if amplitude is None:
            return Checkpoints(self._folder, "LAT maps", *shared, config.lat, config.tracers)
        # Simulations do not depend on the user's maps, except through their pixel window.
        lat = config.lat.model_dump(exclude_defaults=True)
        for band in lat.get("bands", {}).values() if not config.lat.pixel_window else ():
            band["maps"] = len(band.get("maps", ()))
        return Checkpoints(self._folder, "reconstruction", *shared, lat, config.seed, amplitude)

    def _templates(self, amplitude: float | None) -> Checkpoints:
        source = self._reconstructions(amplitude).key
        return Checkpoints(self._folder, "templates", *self.inputs, source)

    def _reconstruct(self, indices: Sequence[int], amplitude: float | None) -> None:
        def reconstruct(index: int) -> Arrays:
            if amplitude is None:
                return self.reconstructor.from_maps()
            return self.reconstructor.simulate(self._realisation(index), amplitude)

        self._reconstructions(amplitude).complete(
            self._team, reconstruct, indices, light=self.light
        )

    def _make(self, indices: Sequence[int], amplitude: float | None) -> None:
        def make(index: int) -> Arrays:
            sky = (
                {} if amplitude is None else self._reconstructions(amplitude).load(index, "lensed")
            )
            return {"template": self.templates_of(index, amplitude, ["all"])[:, 0], **sky}

        # The data go first, so that a faulty file shows before hours of simulations.
        self._reconstruct(indices, amplitude)
        _ = self.tracer_spectra
        self._templates(amplitude).complete(self._team, make, indices, light=self.light)

    @cached_property
    def _mean_field(self) -> MeanField | None:
        self._reconstruct(self.training, 1.0)
        if not self.setup.estimators:
            return None
        store = self._reconstructions(1.0)

        def average() -> Arrays:
            estimates = (store.load(n, "kappa")["kappa"].mean(axis=0) for n in self.training)
            field = MeanField.from_simulations(estimates)
            return {"total": field.total, "gain": field.gain}

        count = len(self.training)
        arrays = Checkpoints(self._folder, "mean field", store.key, count).once(self._team, average)
        return MeanField(arrays["total"], count, arrays["gain"])

    def _internal(self, arrays: Arrays, index: int, amplitude: float | None) -> np.ndarray:
        """Each split's estimate of κ without the mean field; empty without estimators."""
        if self._mean_field is None:
            return np.empty(0)
        own = None
        # Another amplitude shares the unlensed sky and the noise, so it is left out too.
        if amplitude is not None and index in self.training:
            own = self._reconstructions(1.0).load(index, "kappa")["kappa"].mean(axis=0)
        return arrays["kappa"] - self._mean_field.without(own)

    def _external(
        self, arrays: Arrays, index: int, amplitude: float | None, spectra: TracerSpectra
    ) -> np.ndarray:
        """The user's tracers, which are masked, or simulated ones, which are not."""
        if amplitude is None:
            return arrays["tracers"]
        realisation = self._realisation(index)
        kappa = self.reconstructor.true_kappa(realisation, amplitude)
        return spectra.simulate(kappa, self.setup.design.kappa, realisation.stream("tracers"))

    @property
    def _simulated_tracers(self) -> TracerSpectra:
        """Where real tracers were fitted, simulations follow the fit and not the theory."""
        external = self.setup.design.external
        fitted = self._config.tracers.weights == "fit" and self._config.lat.has_maps
        return self.tracer_spectra.subset(external.names) if fitted else external

    def _measure(self, index: int, amplitude: float | None) -> Arrays:
        """Spectra of the tracers and, in a simulation, of κ; each corrected for its mask."""
        arrays = self._reconstructions(amplitude).load(index)
        internal = self._internal(arrays, index, amplitude)
        fields = [internal.mean(axis=0)] if len(internal) else []
        powers = [KAPPA_MASK_POWER] * len(fields)
        fields += list(self._external(arrays, index, amplitude, self.setup.design.external))
        if amplitude is not None:
            fields.append(self.reconstructor.true_kappa(self._realisation(index), amplitude))
        powers += [KAPPA_MASK_POWER if amplitude is None else 0] * (len(fields) - len(powers))
        means = self.setup.lat.mask_mean(np.add.outer(powers, powers))
        return {"spectra": safe_ratio(spectrum_matrix(np.array(fields)).transpose(2, 0, 1), means)}

    def _masked(self, alm: np.ndarray) -> np.ndarray:
        grid, mask = self._grid
        return grid.analysis(grid.synthesis(alm) * mask, self.setup.lmax)[0]

    @cached_property
    def _grid(self) -> tuple[Grid, np.ndarray]:
        """The rings on which templates are made, and the tracers' mask there."""
        lat = self.setup.lat
        grid = lat.rings_of(Grid.gauss_legendre(2 * self.setup.lmax + max(self._sat_lmax, 200)))
        return grid, lat.mask_on(grid) ** KAPPA_MASK_POWER

    def _realisation(self, index: int) -> Realisation:
        return Realisation(self._config.seed, index)
