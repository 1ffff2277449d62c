"""The multipoles of the data. What follows cannot tell a user's maps from a simulation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from soblike.builders.map_files import StokesFile
from soblike.builders.sky import SimulatedSky
from soblike.runtime.checkpoints import Arrays, Checkpoints, Workspace
from soblike.sky.observation import SatObserver
from soblike.sky.random import DATA
from soblike.sphere.alm import as_b_modes, change_frame, turned
from soblike.sphere.grid import SkyMap, as_real_pair
from soblike.stages.filters.cleaning import Cleaning
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.sources import MapSource, NoiseFreeMaps, Sources, Stream
from soblike.survey.observation import Observation

DATA_STEP = "data multipoles"


class Data(Protocol):
    def multipoles(self, ensemble: Ensemble, template: Sequence[np.ndarray]) -> np.ndarray:
        """Pure E and B of each map, the template's last; shape (n_engines, n_maps, 2, n_alm).

        ``template`` is B of each split of the reconstructed template, if there is one.
        """


@dataclass(frozen=True, eq=False)
class SimulatedData:
    """The realisation of ``sky`` that stands for the data. It brings its own template."""

    sky: SimulatedSky

    def multipoles(self, ensemble: Ensemble, template: Sequence[np.ndarray]) -> np.ndarray:
        simulator, fields = ensemble.simulator, ensemble.fields
        processings = fields.processings + [simulator.observer.processing] * len(
            fields.template_splits
        )

        def measure() -> Arrays:
            maps = simulator.realisation(DATA, self.sky)
            return {"alm": ensemble.cleaning.e_and_b(fields.estimator.purify, maps, processings)}

        simulator.skies.prepare([DATA], self.sky.lensing_amplitude)
        store = ensemble.workspace.checkpoints(DATA_STEP, *ensemble.inputs, *self.sky.inputs)
        return store.once(measure)["alm"]


@dataclass(frozen=True, eq=False)
class UserData:
    """The multipoles of the user's splits, and the file of a ready template if there is one."""

    bands: np.ndarray
    ready_template: MapSource

    def multipoles(self, ensemble: Ensemble, template: Sequence[np.ndarray]) -> np.ndarray:
        fields, simulator, skies = ensemble.fields, ensemble.simulator, as_b_modes(template)
        measure = partial(ensemble.cleaning.e_and_b, fields.estimator.purify)
        if simulator.subtracts:
            seen = simulator.noise_free([band.seen(skies[0]) for band in fields.observations])
            in_bands = measure(seen, [band.processing for band in fields.observations])
            splits = [len(band.splits) for band in fields.observations]
            return self.bands - np.repeat(in_bands, splits, axis=1)
        if not fields.has_template:
            return self.bands
        observer = simulator.observer
        ready = Stream(_processed(sky, observer) for sky in self.ready_template.maps())
        source = Sources([ready, NoiseFreeMaps(observer, skies)])
        own = measure(source, [observer.processing] * len(fields.template_splits))
        return np.concatenate([self.bands, own], axis=1)


def _processed(template: SkyMap, observer: SatObserver) -> SkyMap:
    """A ready template through the leading band's matrix and holes, if that has any."""
    grid = template.grid
    if observer.processing is None:
        return template
    if grid.key == observer.sphere.key:
        values = template.values[observer.pixels]
    else:
        lmax = min(grid.lmax, observer.sphere.band_limit)
        alm = grid.refined_analysis(as_real_pair(template.values.astype(np.complex64)), lmax, 2)
        values = observer.grid.complex_synthesis(
            change_frame(alm, grid.frame, observer.grid.frame), 2
        )
    return SkyMap(next(observer.processed([values])), observer.grid, template.source)


def stored_multipoles(
    files: Sequence[StokesFile],
    observations: Sequence[Observation],
    estimator: Estimator,
    cleaning: Cleaning,
    store: Checkpoints,
) -> np.ndarray:
    """Pure E and B of the user's splits, shape (n_engines, n_maps, 2, n_alm)."""
    processings = [band.processing for band in observations for _ in band.splits]
    measure = partial(cleaning.e_and_b, estimator.purify, estimator.files(files), processings)
    return store.once(lambda: {"alm": measure()})["alm"]


def pilot_multipoles(source: MapSource, estimator: Estimator, workspace: Workspace) -> np.ndarray:
    """Pure B alone, shape (n_maps, n_alm), for the noise levels that the final weights need."""
    store = workspace.checkpoints("SAT maps", *estimator.inputs)
    return store.once(lambda: {"alm": estimator.purify(source)})["alm"][0]


def turned_back(
    e_and_b: np.ndarray, observations: Sequence[Observation], angles_deg: Iterable[float]
) -> np.ndarray:
    """The data's multipoles once each band's polarization angle is removed."""
    result, start = e_and_b.copy(), 0
    for band, angle in zip(observations, angles_deg, strict=True):
        own = slice(start, start + len(band.splits))
        result[:, own], start = turned(e_and_b[:, own], -angle), own.stop
    return result
