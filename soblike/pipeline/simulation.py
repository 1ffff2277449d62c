"""Simulated SAT maps, and their spectra."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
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
            analysed_lmax=self.experiment.config.spectra.lmax,
        )
        return self._fixed_galaxies.setdefault(settings, galaxy) if fixed else galaxy

    def maps(self, index: int, sky: Sky) -> Iterator[tuple[str, np.ndarray]]:
        """The name and Q + iU of each map in turn: the bands' splits, then the template's."""
        return self._with_noise(index, self.observer.maps(self._signals(index, sky)))

    def map_spectra(self, index: int, skies: Sequence[Sky]) -> list[np.ndarray]:
        """Binned pseudo-spectra of all pairs of maps, for each sky under the same noise.

        The estimator is linear, so a further sky costs only its difference from the first.
        """
        first, *others = (np.array(self._signals(index, sky)) for sky in skies)
        differences = [alm for other in others for alm in other - first]
        signals = self.observer.maps([*differences, *first])
        noise_free = list(islice(signals, len(differences)))
        noisy = (stokes for _, stokes in self._with_noise(index, signals))
        multipoles = self._purify(chain(noise_free, noisy))
        *changes, base = np.split(multipoles, len(first) * np.arange(1, len(skies)), axis=1)
        splits = [channel.n_splits for channel in self.experiment.channels]
        splits += [1] * (len(first) - len(splits))
        seen = [base, *(base + np.repeat(change, splits, axis=1) for change in changes)]
        return [self.experiment.map_spectra(alms) for alms in seen]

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

    def _signals(self, index: int, sky: Sky) -> list[np.ndarray]:
        """E and B as each band sees them, then those of the template's splits that stay apart."""
        experiment = self.experiment
        cmb, b_modes = self.skies.sky(index, sky.lensing_amplitude)
        templates = as_b_modes(b_modes)
        if experiment.subtracts:
            cmb, templates = cmb - templates[0], []
        if sky.r:
            cmb = cmb + sky.r**0.5 * tensor_modes(
                experiment.cmb, self.realisation(index), self._lmax
            )
        return self.seen_by_bands(cmb + self.galaxy(index, sky.foregrounds)) + templates

    def _with_noise(
        self, index: int, signals: Iterator[np.ndarray]
    ) -> Iterator[tuple[str, np.ndarray]]:
        channels = self.experiment.simulated_channels
        noise = self.observer.noise(channels, self.realisation(index))
        for channel in channels:
            signal = next(signals)
            for split in range(channel.n_splits):
                yield f"{channel.name}_split{split}", signal + next(noise)
        yield from ((f"{TEMPLATE_NAME}_split{k}", signal) for k, signal in enumerate(signals))


def as_b_modes(templates: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Skies with no E-modes."""
    return [np.array([0 * b_modes, b_modes]) for b_modes in templates]
