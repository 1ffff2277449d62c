"""Simulated SAT maps."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, groupby, repeat
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from soblike.builders.map_files import StokesFile
from soblike.builders.sky import SimulatedSky
from soblike.errors import InputError
from soblike.io.dataset import TEMPLATE_NAME
from soblike.io.maps.writer import file_stem, write_healpix
from soblike.model.cmb import CMBSpectra
from soblike.model.sky_model import SkyModel
from soblike.sky.cmb import gaussian_lensed, gaussian_template, tensor_modes
from soblike.sky.observation import SatObserver
from soblike.sky.random import Realisation
from soblike.sphere.alm import alm_lmax, as_b_modes
from soblike.sphere.grid import Grid, SkyMap, as_real_pair
from soblike.stages.filters.cleaning import Cleaning
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.sources import MapSource, NoiseFreeMaps, Sources, Stream
from soblike.survey.footprint import depth_on
from soblike.survey.observation import Observation
from soblike.survey.weights import Weights


class LensedSkies(Protocol):
    """Lensed skies with their templates, whose lensing power is ``amplitude`` times fiducial."""

    def prepare(self, indices: Iterable[int], amplitude: float) -> None:
        """Do whatever must come before `sky`; every rank calls it."""

    def sky(self, index: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Lensed E and B, shape (2, n_alm), and B of each split of the template."""


@dataclass(frozen=True, eq=False)
class GaussianSkies:
    """Gaussian skies with the lensed spectra, and a Gaussian template if there is one."""

    model: SkyModel
    seed: int

    def prepare(self, indices: Iterable[int], amplitude: float) -> None:
        """They are drawn when they are needed."""

    def sky(self, index: int, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        realisation, template = Realisation(self.seed, index), self.model.template
        lensed = gaussian_lensed(self.model.cmb, realisation, self.model.lmax)
        lensed[1] *= amplitude**0.5
        if template is None:
            return lensed, np.empty(0)
        return lensed, gaussian_template(lensed[1], template, realisation)[None]


class NoiseSource(Protocol):
    @property
    def observer(self) -> SatObserver:
        """What makes maps on the noise's grid."""

    def maps(self, bands: Sequence[Observation], realisation: Realisation) -> Iterator[np.ndarray]:
        """The noise of each split of some bands, as Q + iU in μK_CMB."""


@dataclass(frozen=True, eq=False)
class GaussianNoise:
    """Noise with each split's spectrum, that follows its depth."""

    observer: SatObserver

    def maps(self, bands: Sequence[Observation], realisation: Realisation) -> Iterator[np.ndarray]:
        return self.observer.noise(bands, realisation)


@dataclass(frozen=True, eq=False)
class NoiseFiles:
    """The user's simulations of each split of one band, which are read one at a time."""

    observer: SatObserver
    splits: Sequence[Sequence[StokesFile]]
    estimator: Estimator

    def maps(self, bands: Sequence[Observation], realisation: Realisation) -> Iterator[np.ndarray]:
        files = [simulations[realisation.index - 1] for simulations in self.splits]
        for noise in self.estimator.files(files).maps():
            if noise.grid.key != self.observer.sphere.key:
                raise InputError(
                    f"{noise.source}: its pixels or its frame differ from those of the band's "
                    "first split. Give noise simulations as the maps are."
                )
            yield noise.values[self.observer.pixels]


@dataclass(frozen=True, eq=False)
class SimulatedMaps:
    """The splits of each band in turn, then those of the template.

    ``signals`` are E and B as each band sees them, then as they are in the template's splits.
    """

    simulator: "Simulator"
    signals: Sequence[np.ndarray]
    realisation: Realisation

    def maps(self) -> Iterator[SkyMap]:
        """As a map-maker would deliver them."""
        return self._added(self.simulator.noise_free(self.signals).maps(), self._noise())

    def cleaned(self, cleaning: Cleaning) -> MapSource:
        """For their B-modes. The cleaning is linear, so it takes a band's signal only once."""
        simulator = self.simulator
        of_splits = [band.processing for band in simulator.observations for _ in band.splits]
        noise = cleaning.b_maps(self._noise(), of_splits, noise_only=True)
        return Stream(self._added(simulator.cleaned(self.signals, cleaning).maps(), noise))

    def _noise(self) -> Iterator[SkyMap]:
        in_bands = zip(self.simulator.observations, self.simulator.noise, strict=True)
        for source, members in groupby(in_bands, key=lambda entry: entry[1]):
            for noise in source.maps([band for band, _ in members], self.realisation):
                yield SkyMap(noise, source.observer.grid)

    def _added(self, signals: Iterator[SkyMap], noise: Iterator[SkyMap]) -> Iterator[SkyMap]:
        for band in self.simulator.observations:
            signal = next(signals)
            for split in range(len(band.splits)):
                name = f"{band.name}_split{split}"
                yield SkyMap(signal.values + next(noise).values, signal.grid, name)
        for split, signal in enumerate(signals):
            yield replace(signal, source=f"{TEMPLATE_NAME}_split{split}")


@dataclass(frozen=True, eq=False)
class Simulator:
    """Realisations of some bands, each with its source of ``noise`` and on that source's grid.

    The ``observer`` makes the template's maps. If the simulator ``subtracts``, the bands see the
    sky less the template.
    """

    observations: Sequence[Observation]
    noise: Sequence[NoiseSource]
    observer: SatObserver
    skies: LensedSkies
    cmb: CMBSpectra
    seed: int
    subtracts: bool

    def realisation(self, index: int, sky: SimulatedSky) -> SimulatedMaps:
        realisation = Realisation(self.seed, index)
        cmb, b_modes = self.skies.sky(index, sky.lensing_amplitude)
        templates = as_b_modes(b_modes)
        if self.subtracts:
            cmb, templates = cmb - templates[0], []
        if sky.r:
            cmb = cmb + sky.r**0.5 * tensor_modes(self.cmb, realisation, alm_lmax(cmb))
        in_bands = zip(self.observations, cmb + sky.galaxy.in_bands(realisation), strict=True)
        seen = [band.seen(own) for band, own in in_bands]
        return SimulatedMaps(self, seen + templates, realisation)

    def noise_free(self, signals: Sequence[np.ndarray]) -> MapSource:
        """The maps of one signal for each band, and then of any for the template."""
        batches = groupby(zip(self._observers(signals), signals, strict=True), lambda e: e[0])
        return Sources([NoiseFreeMaps(on, [sky for _, sky in own]) for on, own in batches])

    def cleaned(self, signals: Sequence[np.ndarray], cleaning: Cleaning) -> MapSource:
        """`noise_free`, cleaned for their B-modes."""
        processings = [observer.processing for observer in self._observers(signals)]
        return Stream(cleaning.b_maps(self.noise_free(signals).maps(), processings))

    @property
    def aligned(self) -> Self:
        """The same with every polarization angle removed, as it is from the data."""
        bands = [replace(band, angle_deg=0.0) for band in self.observations]
        return replace(self, observations=bands)

    def _observers(self, signals: Sequence[np.ndarray]) -> list[SatObserver]:
        of_bands = [source.observer for source in self.noise]
        return of_bands + [self.observer] * (len(signals) - len(of_bands))


def on_one_grid(simulator: Simulator, observer: SatObserver) -> Simulator:
    """``simulator`` with soblike's noise, on the grid of ``observer`` unless it is processed."""
    observers = (own.observer if own.observer.processing else observer for own in simulator.noise)
    sources = cache(GaussianNoise)
    return replace(simulator, noise=[sources(own) for own in observers], observer=observer)


def write_sat_maps(realisation: SimulatedMaps, folder: Path) -> None:
    """Write the maps, UNSEEN where they are not observed. They must be on HEALPix rings."""
    simulator = realisation.simulator
    observers = [
        n.observer
        for b, n in zip(simulator.observations, simulator.noise, strict=True)
        for _ in b.splits
    ]
    for sky, observer in zip(
        realisation.maps(), chain(observers, repeat(simulator.observer)), strict=False
    ):
        if sky.grid.nside is None:
            raise InputError(
                "write_maps writes HEALPix maps alone. Remove it for cleaned CAR maps."
            )
        stokes = np.where(observer.observed, as_real_pair(sky.values), np.nan)
        whole, path = (
            sky.grid.on_whole_sphere(stokes, fill=np.nan),
            folder / f"{file_stem(sky.source)}.fits",
        )
        write_healpix(path, whole, ("Q_STOKES", "U_STOKES"), frame=sky.grid.frame)


def write_footprint(depth: SkyMap, weights: Weights, grid: Grid, folder: Path) -> None:
    write_healpix(folder / "hits.fits", depth_on(depth, grid)[None], ["HITS"], unit="")
    write_healpix(folder / "weights.fits", weights.on(grid)[None], ["WEIGHT"], unit="")
