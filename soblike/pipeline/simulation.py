"""Simulated SAT maps, and their spectra."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from soblike.io.maps import file_stem, write_healpix
from soblike.pipeline.config import TEMPLATE_NAME, Sky
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.galaxy import make_galaxy
from soblike.pipeline.user_maps import check_resolution
from soblike.sky.cmb import gaussian_lensed, gaussian_template, tensor_modes
from soblike.sky.observation import SatObserver
from soblike.sky.random import Realisation
from soblike.spectra.engines import Purifier
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import filtered
from soblike.sphere.grid import Grid, as_real_pair

# Apodized weights have all but a millionth of their power below this multipole.
_WEIGHTS_BANDWIDTH = 120


class LensedSkies(Protocol):
    """A source of lensed skies with their templates."""

    @property
    def inputs(self) -> tuple[object, ...]:
        """What they depend on, for `fingerprint`, beyond the experiment."""

    def prepare(self, indices: Iterable[int], amplitude: float) -> None:
        """Do whatever must come before `sky`; every rank calls it."""

    def sky(self, index: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Lensed E and B, shape (2, n_alm), and B of each split of the template."""


class GaussianSkies:
    """Gaussian skies with the lensed spectra, and a Gaussian template if there is one."""

    inputs = ()

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment

    def prepare(self, indices: Iterable[int], amplitude: float) -> None:
        """They are drawn when they are needed."""

    def sky(self, index: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        experiment, model = self._experiment, self._experiment.template_model
        realisation = Realisation(experiment.config.seed, index)
        lensed = gaussian_lensed(experiment.cmb, realisation, experiment.lmax)
        lensed[1] *= amplitude**0.5
        return lensed, np.array([gaussian_template(lensed[1], model, realisation)] if model else [])


class Simulator:
    """Realisations of an experiment. Number 0 stands for the data."""

    def __init__(
        self,
        experiment: Experiment,
        skies: LensedSkies | None = None,
        *,
        healpix: bool = False,
        reused: bool = True,
    ) -> None:
        """Maps are on HEALPix if ``healpix``, the settings or the engine call for it.

        Otherwise they are on a Gauss-Legendre grid, which gives the same spectra sooner.
        """
        config, self.experiment, self._lmax = experiment.config, experiment, experiment.lmax
        self.skies = skies or GaussianSkies(experiment)
        rough_weights = isinstance(config.sat.weights, Path)
        if healpix or config.sat.nside or rough_weights or config.spectra.engine == "namaster":
            sphere = Grid.healpix(experiment.nside)
            check_resolution(sphere, config.spectra.lmax, "sat.nside", "spectra.lmax")
        else:
            sphere = Grid.gauss_legendre(experiment.binning.top + self._lmax + _WEIGHTS_BANDWIDTH)
        self._depth, self._reused = experiment.sat.depth_on(sphere), reused

    @cached_property
    def observer(self) -> SatObserver:
        return SatObserver(self._depth, self._lmax, reused=self._reused)

    @cached_property
    def purify(self) -> Purifier:
        return self.experiment.engine.purifier(self.observer.grid, reused=self._reused)

    def realisation(self, index: int) -> Realisation:
        return Realisation(self.experiment.config.seed, index)

    def tensor_sky(self, index: int) -> np.ndarray:
        """E and B for r = 1."""
        return tensor_modes(self.experiment.cmb, self.realisation(index), self._lmax)

    def galaxy(self, index: int, sky: Sky) -> np.ndarray:
        """E and B of each band."""
        return make_galaxy(
            sky.foregrounds,
            self.experiment.sat.bands,
            self.realisation(index),
            lmax=self._lmax,
            footprint=self.experiment.engine.weights.native,
        )

    def maps(self, index: int, sky: Sky) -> Iterator[tuple[str, np.ndarray]]:
        """The name and Q + iU of each map, one at a time, in the order of the layout."""
        cmb, templates = self.skies.sky(index, sky.lensing_amplitude)
        if sky.r:
            cmb = cmb + sky.r**0.5 * self.tensor_sky(index)
        channels, galaxy = self.experiment.channels, self.galaxy(index, sky)
        skies = [filtered(cmb + own, c.transfer) for c, own in zip(channels, galaxy, strict=True)]
        signals = self.observer.maps(skies + as_b_modes(templates))
        noise = self.observer.noise(channels, self.realisation(index))
        for channel in channels:
            signal = next(signals)
            for split in range(channel.n_splits):
                yield f"{channel.name}_split{split}", signal + next(noise)
        yield from ((f"{TEMPLATE_NAME}_split{k}", signal) for k, signal in enumerate(signals))

    def map_spectra(self, index: int, sky: Sky) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of maps."""
        alms = self.purify(stokes for _, stokes in self.maps(index, sky))
        return binned_pseudo_spectra(alms, self.experiment.binning)

    def template_multipoles(self, templates: np.ndarray) -> np.ndarray:
        """Pure-B pseudo-multipoles of templates given by their B coefficients."""
        return self.purify(self.observer.maps(as_b_modes(templates)))

    def write_maps(self, index: int, sky: Sky, folder: Path) -> None:
        """Write the maps of a realisation, UNSEEN outside the footprint."""
        for name, stokes in self.maps(index, sky):
            path = folder / f"{file_stem(name)}.fits"
            observed = np.where(self.observer.scale > 0, as_real_pair(stokes), np.nan)
            whole = self.observer.grid.on_whole_sphere(observed, fill=np.nan)
            write_healpix(path, whole, ("Q_STOKES", "U_STOKES"))

    def write_footprint(self, folder: Path) -> None:
        weights = self.experiment.engine.weights.on(self._depth.grid)
        write_healpix(folder / "hits.fits", self._depth.values[None], ["HITS"], unit="")
        write_healpix(folder / "weights.fits", weights[None], ["WEIGHT"], unit="")


def as_b_modes(templates: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Skies with no E-modes."""
    return [np.array([0 * b_modes, b_modes]) for b_modes in templates]
