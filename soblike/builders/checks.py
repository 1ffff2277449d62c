"""Whether a run can work, decided before any of it starts."""

import logging
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from soblike.builders.cost import analysis_memory, estimate_cost, number_of_spectra
from soblike.config.run import Config
from soblike.errors import InputError
from soblike.runtime.checkpoints import fingerprint
from soblike.runtime.machine import checkpoint_bytes, free_disk, in_gigabytes, machine_memory
from soblike.runtime.team import Team
from soblike.spectra.covariance import MIN_CALIBRATION_SIMULATIONS, simulations_needed
from soblike.spectra.nulls import MIN_NULL_SIMULATIONS

log = logging.getLogger(__name__)


def check_feasible(config: Config, folder: Path, team: Team, until: str) -> None:
    """Refuse a run that would fail, or mislead, after it had started."""
    if until != "template" and config.has_template_inputs and not config.sat.has_maps:
        raise InputError(
            "your template has nothing to do with simulated SAT maps. Give sat.bands their "
            "splits, or stop with --until template."
        )
    for band in config.sat.bands.values():
        _warn_of_repeats(band.splits)
    if until == "covariance":
        _check_simulation_count(config)
    cost = estimate_cost(config, team.threads, until)
    _check_memory(cost.memory, team)
    if cost.disk > (free := free_disk(folder)) and cost.disk > free + checkpoint_bytes(folder):
        raise InputError(
            f"{folder}: this run needs about {in_gigabytes(cost.disk)} of disk, and "
            f"{in_gigabytes(free)} are free. Free some, or give another folder after -o."
        )


def check_forecast(config: Config, team: Team) -> None:
    """Refuse a forecast that would fail or mislead."""
    if any(config.sat.filters):
        raise InputError(
            "a forecast's covariance does not know the modes that a filter removes. "
            "Remove the filter, or use `soblike preprocess`."
        )
    if config.template.needs_model:
        raise InputError("a forecast does not read your template. Give its residual_lensing.")
    _check_memory(analysis_memory(config), team)


def _check_memory(each_rank: float, team: Team) -> None:
    needed, available = each_rank * team.ranks_on_node, machine_memory()
    if needed > available:
        raise InputError(
            f"this run needs about {in_gigabytes(needed)} of memory on this machine, which has "
            f"{in_gigabytes(available)}. Use fewer ranks, threads or bins, or lower nside or lmax."
        )


def _check_simulation_count(config: Config) -> None:
    n_pairs, settings = number_of_spectra(config), config.covariance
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
    needed = simulations_needed(n_pairs)
    if settings.method == "simulations" and settings.count < needed:
        raise InputError(
            f"covariance.simulations is {settings.count}, which would understate σ(r): "
            f"{n_pairs} spectra need at least {needed}. Raise it, or use method: calibrated."
        )
    if settings.method == "calibrated" and settings.count < MIN_CALIBRATION_SIMULATIONS:
        raise InputError(
            f"covariance.simulations is {settings.count}, but a calibration needs at least "
            f"{MIN_CALIBRATION_SIMULATIONS}. Raise it, or use method: analytic."
        )


def _warn_of_repeats(splits: Sequence[Path]) -> None:
    for first, second in combinations(splits, 2):
        if fingerprint(first) == fingerprint(second):
            message = "%s and %s are the same map. Any noise in it will count as signal."
            log.warning(message, first, second)
