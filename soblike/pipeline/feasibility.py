"""What a run would cost, and whether it can work, before any of it starts."""

import os
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soblike.errors import InputError
from soblike.pipeline.config import Config
from soblike.pipeline.parallel import Team
from soblike.pipeline.template_stage import LIGHT_LMAX
from soblike.sky.lensed import unlensed_lmax
from soblike.spectra import covariance as estimators
from soblike.spectra.nulls import MIN_NULL_SIMULATIONS
from soblike.sphere.alm import alm_size, unit_alm
from soblike.sphere.batched import MAX_TABLE_BYTES
from soblike.sphere.grid import Grid

GIGABYTE = 2**30
_TIMED_LMAX = 1024
# Measured costs of a realisation, in full-sky spin-2 syntheses at the LAT's or SAT's ℓmax.
_LAT_TRANSFORMS = 14.0
_SAT_TRANSFORMS_A_MAP = 0.5
# Measured peaks, in bytes.
_LIBRARIES = 0.6 * GIGABYTE
_LAT_BYTES_A_PIXEL = 85
_SAT_BYTES_A_PIXEL = 60
_COVARIANCE_COPIES = 12


@dataclass(frozen=True)
class Cost:
    """Work, in timed transforms, and bytes of memory on one rank and of disk."""

    realisations: int
    work: float
    memory: float
    disk: float


def estimate_cost(config: Config, threads: int, until: str = "covariance") -> Cost:
    """A rough cost, from the sizes of the transforms alone."""
    sat_lmax, lat, sat = config.spectra.band_limit, config.lat, config.sat
    n_sat = {"template": 0, "spectra": 1, "covariance": 1 + config.covariance.count}[until]
    n_maps = sum(len(band.splits) or sat.splits for band in sat.bands.values()) + 1
    pixels = 12 * sat.nside**2 if sat.nside else 2 * sat_lmax**2
    oversampling = max(sat.nside or 0, sat_lmax / 3) / (sat_lmax / 3)
    work = n_sat * n_maps * _SAT_TRANSFORMS_A_MAP * oversampling * (sat_lmax / _TIMED_LMAX) ** 3
    each = _SAT_BYTES_A_PIXEL * pixels + 64 * n_maps * alm_size(sat_lmax)
    memory = (
        _analysis_memory(config)
        + MAX_TABLE_BYTES
        + each * (threads if (sat.nside or 0) <= 1024 else 1)
    )
    disk = n_sat * 8 * n_maps**2 * sat_lmax / config.spectra.bin_width
    disk += config.write_maps * 8 * n_maps * 12 * (sat.nside or 512) ** 2
    if config.template_source != "reconstruct":
        return Cost(n_sat, work, memory, disk)
    count = max(n_sat, 1 + config.template_simulations)
    lat_pixels = 0.35 * (lat.lmax + unlensed_lmax(lat.lmax)) ** 2
    work += count * lat.n_splits * _LAT_TRANSFORMS * (lat.lmax / _TIMED_LMAX) ** 3
    at_once = threads if lat.lmax <= LIGHT_LMAX else 1
    memory += at_once * _LAT_BYTES_A_PIXEL * lat_pixels
    stored = 2 * lat.n_splits * alm_size(min(lat.lmax, config.template.lmax))
    disk += count * 8 * (stored + 5 * alm_size(sat_lmax))
    return Cost(count, work, memory, disk)


def describe_cost(config: Config, folder: Path, team: Team, until: str) -> str:
    """The text of a dry run, for which one transform is timed on this machine."""
    cost, grid = estimate_cost(config, team.threads, until), Grid.gauss_legendre(2 * _TIMED_LMAX)
    alm, seconds = unit_alm(np.random.default_rng(0), _TIMED_LMAX, count=2), np.inf
    for _ in range(3):
        start = time.perf_counter()
        grid.synthesis(alm, 2)
        seconds = min(seconds, time.perf_counter() - start)
    minutes = 0.5 + cost.work * seconds / min(team.size, max(cost.realisations, 1)) / 60
    duration = f"{minutes:.0f} min" if minutes < 120 else f"{minutes / 60:.1f} h"
    return (
        f"{cost.realisations} realisations on {team.size} rank(s) of {team.threads} thread(s), "
        "from no checkpoints:\n"
        f"  time    about {duration}\n"
        f"  memory  about {_gb(cost.memory)} a rank, of {_gb(machine_memory())}\n"
        f"  disk    about {_gb(cost.disk)}, of {_gb(_free_disk(folder))} free"
    )


def check_feasible(config: Config, folder: Path, team: Team, until: str) -> None:
    """Refuse a run that would fail, or mislead, after it had started."""
    if until != "template" and config.has_template_inputs and not config.sat.has_maps:
        raise InputError(
            "your template has nothing to do with simulated SAT maps. Give sat.bands their "
            "splits, or stop with --until template."
        )
    if until == "covariance":
        _check_simulation_count(config)
    check_memory(config, team, until)
    cost = estimate_cost(config, team.threads, until)
    if cost.disk > (free := _free_disk(folder)) and cost.disk > free + _size(folder):
        raise InputError(
            f"{folder}: this run needs about {_gb(cost.disk)} of disk, and "
            f"{_gb(free)} are free. Free some, or give another folder after -o."
        )


def check_memory(config: Config, team: Team, until: str) -> None:
    """Refuse a run, or with ``until='forecast'`` a forecast, that would not fit in memory."""
    each = (
        _analysis_memory(config)
        if until == "forecast"
        else estimate_cost(config, team.threads, until).memory
    )
    if (needed := each * team.ranks_on_node) > machine_memory():
        raise InputError(
            f"this run needs about {_gb(needed)} of memory on this machine, which has "
            f"{_gb(machine_memory())}. Use fewer ranks, threads or bins, or lower nside or lmax."
        )


def _n_pairs(config: Config) -> int:
    n_fields = len(config.sat.bands) * len(config.sat.schemes) + config.has_template_field
    return n_fields * (n_fields + 1) // 2


def _analysis_memory(config: Config) -> float:
    """The coupling matrices, and the copies of the covariance that its calculation holds."""
    spectra, n_pairs = config.spectra, _n_pairs(config)
    n_points = n_pairs * (spectra.lmax + 50) / spectra.bin_width
    return _LIBRARIES + 8 * (_COVARIANCE_COPIES * n_points**2 + n_pairs * spectra.band_limit**2)


def machine_memory() -> float:
    """Bytes of memory, or a container's limit if that is lower."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def _check_simulation_count(config: Config) -> None:
    n_pairs, settings = _n_pairs(config), config.covariance
    if any(config.sat.filters) and settings.method != "simulations":
        raise InputError(
            "a filter removes modes, which the analytic covariance does not know, so it would "
            "understate σ(r). Set covariance.method to simulations."
        )
    if config.null_tests and settings.count < MIN_NULL_SIMULATIONS:
        raise InputError(
            f"null_tests needs at least {MIN_NULL_SIMULATIONS} simulations, and the covariance "
            f"runs {settings.count}. Raise covariance.simulations, with a method that uses them."
        )
    needed = estimators.simulations_needed(n_pairs)
    if settings.method == "simulations" and settings.count < needed:
        raise InputError(
            f"covariance.simulations is {settings.count}, which would understate σ(r): "
            f"{n_pairs} spectra need at least {needed}. Raise it, or use method: calibrated."
        )
    if settings.method == "calibrated" and settings.count < estimators.MIN_CALIBRATION_SIMULATIONS:
        raise InputError(
            f"covariance.simulations is {settings.count}, but a calibration needs at least "
            f"{estimators.MIN_CALIBRATION_SIMULATIONS}. Raise it, or use method: analytic."
        )


def _gb(size: float) -> str:
    return f"{size / GIGABYTE:.1f} GB"


def _free_disk(folder: Path) -> float:
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    return shutil.disk_usage(existing).free


def _size(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.glob("checkpoints/*/0*"))
