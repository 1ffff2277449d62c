"""Simulated SAT maps."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from soblike.builders.sky import SimulatedSky
from soblike.io.dataset import TEMPLATE_NAME
from soblike.io.maps.writer import file_stem, write_healpix
from soblike.model.cmb import CMBSpectra
from soblike.model.sky_model import SkyModel
from soblike.sky.cmb import gaussian_lensed, gaussian_template, tensor_modes
from soblike.sky.observation import SatObserver
from soblike.sky.random import Realisation
from soblike.sphere.alm import alm_lmax, as_b_modes
from soblike.sphere.grid import Grid, SkyMap, as_real_pair
from soblike.stages.sat.sources import MapSource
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


@dataclass(frozen=True, eq=False)
class SimulatedMaps:
    """The splits of each band in turn, then those of the template.

    ``signals`` are E and B as each band sees them, then as they are in the template's splits.
    """

    observer: SatObserver
    observations: Sequence[Observation]
    signals: Sequence[np.ndarray]
    realisation: Realisation

    def maps(self) -> Iterator[SkyMap]:
        grid, signals = self.observer.grid, self.observer.maps(self.signals)
        noise = self.observer.noise(self.observations, self.realisation)
        for band in self.observations:
            signal = next(signals)
            for split in range(len(band.splits)):
                yield SkyMap(signal + next(noise), grid, f"{band.name}_split{split}")
        for split, signal in enumerate(signals):
            yield SkyMap(signal, grid, f"{TEMPLATE_NAME}_split{split}")


@dataclass(frozen=True, eq=False)
class Simulator:
    """Realisations of some bands. If it ``subtracts``, they see the sky less the template."""

    observations: Sequence[Observation]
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
        return SimulatedMaps(self.observer, self.observations, seen + templates, realisation)


def write_sat_maps(source: MapSource, observed: np.ndarray, folder: Path) -> None:
    """Write maps on a band of HEALPix rings, UNSEEN where they are not ``observed``."""
    for sky in source.maps():
        stokes = np.where(observed, as_real_pair(sky.values), np.nan)
        whole = sky.grid.on_whole_sphere(stokes, fill=np.nan)
        write_healpix(folder / f"{file_stem(sky.source)}.fits", whole, ("Q_STOKES", "U_STOKES"))


def write_footprint(depth: SkyMap, weights: Weights, grid: Grid, folder: Path) -> None:
    write_healpix(folder / "hits.fits", depth_on(depth, grid)[None], ["HITS"], unit="")
    write_healpix(folder / "weights.fits", weights.on(grid)[None], ["WEIGHT"], unit="")
