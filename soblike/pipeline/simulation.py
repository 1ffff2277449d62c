"""Simulated SAT maps, and their spectra."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from soblike.io.maps import file_stem, write_healpix
from soblike.pipeline.config import TEMPLATE_NAME, Foregrounds, Sky
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.galaxy import make_galaxy
from soblike.pipeline.lensed_skies import GaussianSkies, LensedSkies
from soblike.pipeline.user_maps import check_resolution
from soblike.sky.cmb import tensor_modes
from soblike.sky.observation import SatObserver
from soblike.sky.random import Realisation
from soblike.spectra.engines import Purifier
from soblike.sphere.grid import Grid, as_real_pair

# Apodized weights have all but a millionth of their power below this multipole.
_WEIGHTS_BANDWIDTH = 120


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
        self._fixed_galaxies: dict[Foregrounds, np.ndarray] = {}
        self._fixed_multipoles: dict[object, np.ndarray] = {}

    @cached_property
    def observer(self) -> SatObserver:
        return SatObserver(self._depth, self._lmax, reused=self._reused)

    @cached_property
    def purifiers(self) -> list[Purifier]:
        grid = self.observer.grid
        return [engine.purifier(grid, reused=self._reused) for engine in self.experiment.engines]

    def realisation(self, index: int) -> Realisation:
        return Realisation(self.experiment.config.seed, index)

    def galaxy(self, index: int, settings: Foregrounds) -> np.ndarray:
        """E and B of each band. A sky from maps or PySM is the same in every realisation."""
        if settings in self._fixed_galaxies:
            return self._fixed_galaxies[settings]
        fixed = settings.model != "gaussian"
        galaxy = make_galaxy(
            settings,
            self.experiment.sat.bands,
            self.realisation(0 if fixed else index),
            lmax=self._lmax,
            footprint=self.experiment.weights.native,
        )
        return self._fixed_galaxies.setdefault(settings, galaxy) if fixed else galaxy

    def maps(self, index: int, sky: Sky) -> Iterator[tuple[str, np.ndarray]]:
        """The name and Q + iU of each map in turn: the bands' splits, then the template's."""
        cmb, templates = self._lensed(index, sky.lensing_amplitude)
        if sky.r:
            cmb = cmb + sky.r**0.5 * self._tensor(index)
        channels, galaxy = self.experiment.simulated_channels, self.galaxy(index, sky.foregrounds)
        signals = self.observer.maps(self.seen_by_bands(cmb + galaxy) + templates)
        noise = self.observer.noise(channels, self.realisation(index))
        for channel in channels:
            signal = next(signals)
            for split in range(channel.n_splits):
                yield f"{channel.name}_split{split}", signal + next(noise)
        yield from ((f"{TEMPLATE_NAME}_split{k}", signal) for k, signal in enumerate(signals))

    def map_spectra(self, index: int, sky: Sky) -> np.ndarray:
        """Binned pseudo-spectra of all pairs of maps."""
        return self.experiment.map_spectra(self._purify(m for _, m in self.maps(index, sky)))

    def map_spectra_together(self, index: int, skies: Sequence[Sky]) -> Iterator[np.ndarray]:
        """`map_spectra` of several skies. It is linear, so what they share is transformed once."""
        experiment, n_bands = self.experiment, len(self.experiment.channels)
        wanted: dict[object, list[np.ndarray]] = {}
        for amplitude in {sky.lensing_amplitude for sky in skies}:
            lensed, templates = self._lensed(index, amplitude)
            wanted[amplitude] = self.seen_by_bands(lensed) + templates
        if any(sky.r for sky in skies):
            wanted["tensor"] = self.seen_by_bands(self._tensor(index))
        known = dict(self._fixed_multipoles)
        for settings in {sky.foregrounds for sky in skies} - set(known):
            wanted[settings] = self.seen_by_bands(self.galaxy(index, settings))
        multipoles = self.multipoles([alm for alms in wanted.values() for alm in alms])
        ends = np.cumsum([len(alms) for alms in wanted.values()])
        parts = known | dict(zip(wanted, np.split(multipoles, ends[:-1], axis=1), strict=True))
        self._fixed_multipoles |= {
            key: parts[key] for key in list(self._fixed_galaxies) if key in parts
        }
        noise = self._purify(
            self.observer.noise(experiment.simulated_channels, self.realisation(index))
        )
        splits = [channel.n_splits for channel in experiment.channels]
        for sky in skies:
            bands, template = np.split(parts[sky.lensing_amplitude], [n_bands], axis=1)
            bands = bands + parts[sky.foregrounds] + sky.r**0.5 * parts.get("tensor", 0)
            maps = [np.repeat(bands, splits, axis=1) + noise, template]
            yield experiment.map_spectra(np.concatenate(maps, axis=1))

    def multipoles(self, skies: Sequence[np.ndarray]) -> np.ndarray:
        """Pure-B pseudo-multipoles of noise-free skies, shape (n_engines, n, n_alm)."""
        return self._purify(self.observer.maps(skies))

    def seen_by_bands(self, sky: np.ndarray) -> list[np.ndarray]:
        """E and B through each band's beam and filter, from one sky or from one for each band."""
        channels = self.experiment.simulated_channels
        skies = np.broadcast_to(sky, (len(channels), *sky.shape[-2:]))
        return [c.seen(own) for c, own in zip(channels, skies, strict=True)]

    def write_maps(self, index: int, sky: Sky, folder: Path) -> None:
        """Write the maps of a realisation, UNSEEN outside the footprint."""
        for name, stokes in self.maps(index, sky):
            path = folder / f"{file_stem(name)}.fits"
            observed = np.where(self.observer.scale > 0, as_real_pair(stokes), np.nan)
            whole = self.observer.grid.on_whole_sphere(observed, fill=np.nan)
            write_healpix(path, whole, ("Q_STOKES", "U_STOKES"))

    def write_footprint(self, folder: Path) -> None:
        weights = self.experiment.weights.on(self._depth.grid)
        write_healpix(folder / "hits.fits", self._depth.values[None], ["HITS"], unit="")
        write_healpix(folder / "weights.fits", weights[None], ["WEIGHT"], unit="")

    def _purify(self, maps: Iterable[np.ndarray]) -> np.ndarray:
        maps = list(maps) if len(self.purifiers) > 1 else maps
        return np.array([purify(maps) for purify in self.purifiers])

    def _lensed(self, index: int, amplitude: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """What the bands see of the lensed sky, and the template's splits that stay apart."""
        lensed, templates = self.skies.sky(index, amplitude)
        if self.experiment.subtracts:
            return lensed - as_b_modes(templates)[0], []
        return lensed, as_b_modes(templates)

    def _tensor(self, index: int) -> np.ndarray:
        return tensor_modes(self.experiment.cmb, self.realisation(index), self._lmax)


def as_b_modes(templates: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Skies with no E-modes."""
    return [np.array([0 * b_modes, b_modes]) for b_modes in templates]
