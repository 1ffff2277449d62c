"""Each band's transfer function: from a file, from pairs of maps, or of the built-in filter."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soblike.errors import InputError
from soblike.io.dataset import safe_ratio
from soblike.io.maps import read_stokes
from soblike.io.tables import read_table
from soblike.model.cmb import EE
from soblike.model.seds import cmb_per_rj
from soblike.pipeline.checkpoints import Arrays, Checkpoints
from soblike.pipeline.config import Filter
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.measurement import MapPurifier
from soblike.pipeline.parallel import Team
from soblike.pipeline.simulation import Simulator
from soblike.pipeline.user_maps import check_resolution, checked
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.spectra.transfer import Transfer, fit_transfer
from soblike.sphere.alm import cross_spectrum, unit_alm, without_low_m
from soblike.sphere.grid import SkyMap

log = logging.getLogger(__name__)

_BUILT_IN_SKIES = 200
_SKIES_A_TASK = 10

PairMeasure = Callable[[SkyMap, SkyMap], np.ndarray]


@dataclass(frozen=True, eq=False)
class MeasuredFilter:
    """``leakage`` is the BB that the CMB's E-modes leak, over lensing BB, in each kept bin."""

    transfer: Transfer
    leakage: np.ndarray | None


def measure_filters(experiment: Experiment, folder: Path, team: Team) -> list[MeasuredFilter]:
    """The filter of each band. Those that bands share are measured once."""
    measurer = _Measurer(experiment, folder, team)
    found: dict[str, MeasuredFilter] = {}
    filters = []
    for band, settings in zip(experiment.sat.bands, experiment.config.sat.filters, strict=True):
        if (key := repr(settings)) not in found:
            found[key] = measurer.measure(settings, cmb_per_rj(band))
        filters.append(found[key])
        if settings is not None and found[key].leakage is None:
            log.warning("%s: its filter's E-to-B leakage is unknown. Give e_pairs.", band.name)
    return filters


def read_transfer(path: Path, experiment: Experiment) -> Transfer:
    """From columns ℓ, band × band and band × template, interpolated between the rows."""
    table, spectra = read_table(path), experiment.config.spectra
    if table.shape[1] != 3 and (table.shape[1] != 2 or experiment.has_template):
        raise InputError(
            f"{path}: {table.shape[1]} columns. Give ℓ and the transfer functions of band × band "
            "and band × template. The last is the first again if the filter drops whole modes."
        )
    ells, *columns = table[np.argsort(table[:, 0])].T
    if ells[0] > spectra.lmin + spectra.bin_width or ells[-1] < spectra.lmax - spectra.bin_width:
        raise InputError(f"{path}: it must cover ℓ = {spectra.lmin} to {spectra.lmax}. Extend it.")
    auto, cross = (np.interp(np.arange(experiment.lmax + 1), ells, columns[k]) for k in (0, -1))
    if min(auto.min(), cross.min()) < 0 or auto.max() > 2 or (cross**2 > 1.1 * auto + 1e-3).any():
        raise InputError(
            f"{path}: no filter has these transfer functions. Give fractions of power, from 0 "
            "to about 1, with band × template at most the square root of band × band."
        )
    return Transfer(auto, cross)


class _Measurer:
    def __init__(self, experiment: Experiment, folder: Path, team: Team) -> None:
        self._experiment, self._folder, self._team = experiment, folder, team
        self._binning, self._purify = experiment.binning, MapPurifier(experiment)
        self._response = experiment.binning.average @ experiment.couplings[0, 0]

    def measure(self, settings: Filter | None, rj_factor: float) -> MeasuredFilter:
        experiment, kept = self._experiment, self._binning.kept
        if settings is None:
            return MeasuredFilter(Transfer.none(experiment.lmax), None)
        leaked = None
        if settings.remove_m_below is not None:
            spectra, leaked = self._built_in(settings.remove_m_below)
        elif settings.pairs:
            spectra = self._mean("transfer function", settings.pairs, rj_factor, self._b_pair)
        if settings.e_pairs:
            leaked, power = self._mean("filter leakage", settings.e_pairs, rj_factor, self._e_pair)
            leaked = safe_ratio(leaked, power)
        if settings.transfer is not None:
            transfer = read_transfer(settings.transfer, experiment)
        else:
            transfer = fit_transfer(spectra, self._response, self._binning)
        if leaked is None:
            return MeasuredFilter(transfer, None)
        e_modes = self._response @ experiment.cmb.lensed[EE, : experiment.lmax + 1]
        lensing = self._response @ (transfer.auto * experiment.lensing_bb)
        return MeasuredFilter(transfer, safe_ratio(leaked * e_modes, lensing)[kept])

    def _built_in(self, m: int) -> tuple[np.ndarray, np.ndarray]:
        """Pseudo-spectra of B-modes without and with the filter, and its leaked share of E."""
        experiment, simulator = self._experiment, Simulator(self._experiment)

        def measure(task: int) -> Arrays:
            rng = simulator.realisation(task).stream("transfer function")
            white = unit_alm(rng, experiment.lmax, count=_SKIES_A_TASK)
            cut = without_low_m(white, m)
            skies = [np.array([0 * b, b]) for pair in zip(white, cut, strict=True) for b in pair]
            alms = simulator.multipoles([*skies, np.array([cut[0], 0 * cut[0]])])[0]
            pairs = alms[:-1].reshape(_SKIES_A_TASK, 2, -1)
            spectra = np.mean(
                [binned_pseudo_spectra(pair, self._binning) for pair in pairs], axis=0
            )
            return {
                "spectra": spectra,
                "leaked": binned_pseudo_spectra(alms[-1:], self._binning)[0, 0],
            }

        tasks = range(_BUILT_IN_SKIES // _SKIES_A_TASK)
        inputs = *experiment.estimator_inputs, experiment.config.seed, m
        store = Checkpoints(self._folder, "built-in filter", *inputs)
        store.complete(self._team, measure, tasks, light=True)
        spectra, leaked = (
            np.mean([store.load(t)[k] for t in tasks], 0) for k in ("spectra", "leaked")
        )
        return spectra, leaked / spectra[0, 0]

    def _mean(
        self, step: str, pairs: Sequence[tuple[Path, Path]], rj_factor: float, measure: PairMeasure
    ) -> np.ndarray:
        def compute(index: int) -> Arrays:
            return {"spectra": measure(*self._read(pairs[index], rj_factor))}

        store = Checkpoints(self._folder, step, *self._experiment.estimator_inputs, pairs)
        store.complete(self._team, compute, range(len(pairs)))
        return np.mean([store.load(index)["spectra"] for index in range(len(pairs))], axis=0)

    def _read(self, paths: Iterable[Path], rj_factor: float) -> list[SkyMap]:
        config = self._experiment.config
        maps = [
            read_stokes(path, config.sat.assume.conventions, cmb_per_rj=rj_factor) for path in paths
        ]
        for sky in maps:
            check_resolution(sky.grid, config.spectra.lmax, sky.source, "spectra.lmax")
        return maps

    def _b_pair(self, unfiltered: SkyMap, filtered: SkyMap) -> np.ndarray:
        alms = np.array([self._purify(sky)[0] for sky in (unfiltered, filtered)])
        return binned_pseudo_spectra(alms, self._binning)

    def _e_pair(self, unfiltered: SkyMap, filtered: SkyMap) -> np.ndarray:
        """The pure-B power of the filtered map, and the E power of the unfiltered one."""
        weights, grid, top = self._experiment.weights, unfiltered.grid, self._binning.top
        values = checked(unfiltered, weights.native, fix="Give maps that cover the footprint.")
        e_modes = grid.analysis((values * weights.on(grid)).astype(np.float32), top, 2)[0]
        power = self._binning.average[:, : top + 1] @ cross_spectrum(e_modes, e_modes)
        spectra = self._b_pair(unfiltered, filtered)
        if spectra[0, 0].sum() > 1e-2 * power.sum():
            raise InputError(f"{unfiltered.source}: it has B-modes. Give E-only maps in e_pairs.")
        return np.array([spectra[1, 1], power])
