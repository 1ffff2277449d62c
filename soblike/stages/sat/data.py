"""The multipoles of the data. What follows cannot tell a user's maps from a simulation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from soblike.builders.sky import SimulatedSky
from soblike.runtime.checkpoints import Workspace
from soblike.sky.random import DATA
from soblike.sphere.alm import as_b_modes, turned
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.sources import MapFiles, MapSource, NoiseFreeMaps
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
        simulator, purify = ensemble.simulator, ensemble.fields.estimator.purify
        store = ensemble.workspace.checkpoints(DATA_STEP, *ensemble.inputs, *self.sky.inputs)
        simulator.skies.prepare([DATA], self.sky.lensing_amplitude)
        return store.once(lambda: {"alm": purify.e_and_b(simulator.realisation(DATA, self.sky))})[
            "alm"
        ]


@dataclass(frozen=True, eq=False)
class UserData:
    """The multipoles of the user's splits, and the file of a ready template if there is one."""

    bands: np.ndarray
    ready_template: MapFiles

    def multipoles(self, ensemble: Ensemble, template: Sequence[np.ndarray]) -> np.ndarray:
        fields, simulator = ensemble.fields, ensemble.simulator
        purify, skies = fields.estimator.purify.e_and_b, as_b_modes(template)
        if simulator.subtracts:
            seen = [band.seen(skies[0]) for band in fields.observations]
            in_bands = purify(NoiseFreeMaps(simulator.observer, seen))
            splits = [len(band.splits) for band in fields.observations]
            return self.bands - np.repeat(in_bands, splits, axis=1)
        if not fields.has_template:
            return self.bands
        own = purify(self.ready_template, NoiseFreeMaps(simulator.observer, skies))
        return np.concatenate([self.bands, own], axis=1)


def stored_multipoles(source: MapSource, estimator: Estimator, workspace: Workspace) -> np.ndarray:
    """Pure E and B of the user's splits, which are read once for each estimator."""
    store = workspace.checkpoints(DATA_STEP, *estimator.inputs)
    return store.once(lambda: {"alm": estimator.purify.e_and_b(source)})["alm"]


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
