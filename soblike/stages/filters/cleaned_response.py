"""The response of the bands with holes or a matrix, measured on simulations that are cleaned."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from soblike.runtime.checkpoints import Arrays, Checkpoints
from soblike.sky.random import Realisation
from soblike.spectra.filtering.leakage import Leakage
from soblike.spectra.filtering.transfer import fit_with_scatter, red_spectrum
from soblike.spectra.smoothing import smooth_ratio
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import (
    alm_lmax,
    as_b_modes,
    change_frame,
    filtered,
    gaussian_alm,
    resized,
    unit_alm,
)
from soblike.sphere.grid import SkyMap
from soblike.stages.filters.cleaning import Cleaning, Processings
from soblike.stages.filters.response import Leaking, Simulated
from soblike.stages.sat.estimator import Estimator
from soblike.stages.sat.sources import Stream
from soblike.survey.processing import Processing, as_complex_maps

# Each task sends a white and a red sky of B-modes, this many times, and one sky of E-modes.
_B_SKIES_A_TASK = 2
_TASKS = 8
# Different matrices make the foregrounds differ between bands, so those are measured for longer.
_TASKS_FOR_SEVERAL = 24


@dataclass(frozen=True, eq=False)
class CleanedResponse:
    """``raw_leakage`` is each processing's pseudo-BB of the CMB's E-modes without the cleaning."""

    simulated: Simulated
    leaking: Leaking
    e_scales: Mapping[Processing, np.ndarray]
    raw_leakage: Mapping[Processing, np.ndarray]


def measure_cleaning(
    cleaning: Cleaning,
    of_fields: Processings,
    estimator: Estimator,
    cmb_ee: np.ndarray,
    store: Checkpoints,
) -> CleanedResponse:
    """``cmb_ee`` is the CMB's EE through a beam, as far as any cleaner goes.

    The last of the fields is the template, which has no E-modes to leak.
    """
    processings, binning, coupling = list(cleaning.cleaners), estimator.binning, estimator.coupling

    def measure(task: int) -> Arrays:
        rng = Realisation(0, task).stream("cleaning")
        white = unit_alm(rng, binning.lmax, count=_B_SKIES_A_TASK)
        b_skies = as_b_modes([*white, *filtered(white, np.sqrt(red_spectrum(binning.lmax)))])
        e_modes = gaussian_alm(rng, cmb_ee[None])[0]
        e_sky = np.array([e_modes, 0 * e_modes])
        plain, *behind = (
            _measured(b_skies, e_sky, processing, cleaning, estimator, through=bool(k))
            for k, processing in enumerate([processings[0], *processings])
        )

        def spectra(alms: Iterable[np.ndarray]) -> np.ndarray:
            return binned_pseudo_spectra(np.array(list(alms)), binning)

        b_spectra = [spectra(own.b[k] for own in (plain, *behind)) for k in range(len(b_skies))]
        return {
            "white": np.array(b_spectra[:_B_SKIES_A_TASK]),
            "red": np.mean(b_spectra[_B_SKIES_A_TASK:], axis=0),
            "leaked": spectra([plain.e, *(own.leaked for own in behind)]),
            "ee": np.einsum("iib->ib", spectra(own.e for own in (plain, *behind))),
            "raw": np.einsum("iib->ib", spectra(own.raw for own in behind)),
        }

    tasks = range(_TASKS if len(processings) == 1 and None not in of_fields else _TASKS_FOR_SEVERAL)
    store.complete(measure, tasks, light=True)
    white = np.concatenate([store.load(task, "white")["white"] for task in tasks])
    mean = white.mean(axis=0)
    transfers, scatter = fit_with_scatter(mean, store.mean("red", tasks), coupling, binning)
    places = np.array([0 if own is None else 1 + processings.index(own) for own in of_fields])

    leaked = np.array([store.load(task, "leaked")["leaked"] for task in tasks])
    leakage = Leakage.from_simulations(leaked, 1 - transfers[0, 1:].mean(axis=0), coupling, binning)
    ee, kept = store.mean("ee", tasks), binning.kept
    ratios = np.einsum("iib->ib", mean)[1:] / mean[0, 0] * ee[0] / ee[1:]
    return CleanedResponse(
        Simulated.from_spectra(places, white, transfers, scatter),
        Leaking(np.append(places[:-1], 0), leakage, imitated=False),
        {
            p: np.sqrt(smooth_ratio(r[kept], binning))
            for p, r in zip(processings, ratios, strict=True)
        },
        dict(zip(processings, store.mean("raw", tasks), strict=True)),
    )


class _Multipoles(NamedTuple):
    """B of the skies of B-modes. Of the sky of E-modes: its E, its B, and its B before cleaning."""

    b: np.ndarray
    e: np.ndarray
    leaked: np.ndarray
    raw: np.ndarray


def _measured(
    b_skies: Sequence[np.ndarray],
    e_sky: np.ndarray,
    processing: Processing,
    cleaning: Cleaning,
    estimator: Estimator,
    *,
    through: bool,
) -> _Multipoles:
    """On the grid of ``processing``, and if asked ``through`` it and its cleaner."""
    grid = processing.grid
    skies = [*b_skies, resized(e_sky, min(alm_lmax(e_sky), processing.sphere.band_limit))]
    stokes = np.array(
        [grid.synthesis(change_frame(sky, "equatorial", grid.frame), 2) for sky in skies]
    )
    observed = processing.observed(stokes) if through else stokes
    maps = [SkyMap(values, grid) for values in as_complex_maps(observed)]
    each = [processing if through else None] * len(maps)
    e_modes, b_modes = cleaning.e_and_b(estimator.purify, Stream(maps), each)[0].swapaxes(0, 1)
    return _Multipoles(
        b_modes[:-1], e_modes[-1], b_modes[-1], estimator.purify(Stream(maps[-1:]))[0, 0]
    )
