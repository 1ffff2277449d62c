"""The files of a run that need its configuration: simulated maps, and the input for Cobaya."""

from collections.abc import Callable
from pathlib import Path

from soblike.builders.sat.grids import healpix_grid
from soblike.builders.sky import simulated_sky
from soblike.config.run import Config
from soblike.inference.fits.standard import cobaya_input
from soblike.io.dataset import Dataset
from soblike.runtime.output_folder import COBAYA_CHAINS, COBAYA_INPUT, DATASET, MAPS, write_editable
from soblike.sky.observation import SatObserver
from soblike.sky.random import DATA
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.simulation import on_one_grid, write_footprint, write_sat_maps
from soblike.workflows.parts.simulations import Fiducial
from soblike.workflows.parts.survey import Survey
from soblike.workflows.parts.template import fiducial_lat


def write_simulated_maps(
    config: Config, survey: Survey, ensemble: Ensemble, fiducial: Callable[[], Fiducial]
) -> None:
    """Write the simulated data, then the first simulations of the ``fiducial`` sky."""
    team, folder = ensemble.workspace.team, ensemble.workspace.folder / MAPS
    grid, estimator = healpix_grid(config), survey.estimator
    observer = SatObserver(survey.depth, grid, estimator.binning.lmax)
    simulator = on_one_grid(ensemble.simulator, observer)
    skies = {index: fiducial().sky for index in range(1, config.write_maps)}
    simulator.skies.prepare(skies, config.covariance.lensing_amplitude)
    if not config.sat.has_maps:
        skies[DATA] = simulated_sky(config, config.sky, estimator.footprint)
    lat = fiducial_lat(config, survey).simulator if survey.theory.lensing else None

    def write(index: int) -> None:
        sky, subfolder = skies[index], folder / f"{index:04d}"
        write_sat_maps(simulator.realisation(index, sky), subfolder)
        if lat is not None:
            lat.write_maps(index, sky.lensing_amplitude, subfolder)

    team.from_root(lambda: write_footprint(survey.depth, estimator.weights, grid, folder))
    team.each("maps", write, sorted(skies), light=False)


def write_cobaya_input(dataset: Dataset, folder: Path) -> None:
    text = cobaya_input(folder / DATASET, dataset, folder / COBAYA_CHAINS)
    write_editable(folder, COBAYA_INPUT, text)
