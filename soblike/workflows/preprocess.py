"""``soblike preprocess``: the stages in their order, and the files that each one writes."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from soblike.builders.checks import check_feasible
from soblike.builders.cost import describe_cost
from soblike.builders.fingerprints import product_keys
from soblike.builders.sat.bands import template_file
from soblike.builders.sat.grids import healpix_grid
from soblike.builders.sky import galaxy_label, simulated_sky, sky_parameters
from soblike.builders.template.theory import ALL_TRACERS
from soblike.config.run import Config, ConfigSource, load_config
from soblike.errors import InputError, suggestion
from soblike.io.dataset import Dataset
from soblike.io.files import expanded
from soblike.io.sacc.writer import write_dataset, write_polarization
from soblike.model.blinding import blinded, secret_offset
from soblike.runtime.checkpoints import Workspace
from soblike.runtime.output_folder import DATASET, POLARIZATION, SPECTRA, exclusive, set_aside_stale
from soblike.runtime.provenance import provenance
from soblike.runtime.team import Team
from soblike.sky.random import DATA
from soblike.stages.checks.nulls import write_null_tests
from soblike.stages.diagnostics import Diagnostics, picture, write_diagnostics
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.data import Data, SimulatedData, UserData
from soblike.stages.sat.ensemble import Ensemble
from soblike.stages.sat.sources import BridgedFiles
from soblike.stages.template.model import write_template
from soblike.stages.template.ready import check_against_bands, with_free_shape
from soblike.workflows.parts.outputs import write_cobaya_input, write_simulated_maps
from soblike.workflows.parts.simulations import (
    Fiducial,
    build_ensemble,
    complete_dataset,
    fiducial_sky,
    stated_ee,
    with_beam_errors,
    with_filter_errors,
)
from soblike.workflows.parts.spectra import (
    DataSpectra,
    all_null_tests,
    check_calibration,
    with_stated_angles,
)
from soblike.workflows.parts.survey import Survey, describe_survey, survey_diagnostics
from soblike.workflows.parts.template import (
    TemplateSetup,
    lat_data,
    measured_template,
    reconstructed_template,
    stated_template,
    train_templates,
)

log = logging.getLogger(__name__)

STAGES = ("template", "spectra", "covariance")


def preprocess(
    config: ConfigSource,
    output: str | os.PathLike[str],
    until: str = "covariance",
    *,
    threads: int | None = None,
) -> Dataset | None:
    """Turn maps, simulated or your own, into a dataset in the folder ``output``.

    ``config`` is a YAML file, or a dictionary of the same settings. The run stops after the
    stage ``until``, and returns its dataset: that of "spectra" has no covariance, and
    "template" makes none. Checkpoints that are still valid are reused.

    ``threads`` is for each MPI rank; by default, OMP_NUM_THREADS or the rank's share of the cores.
    Bad input raises `InputError`.
    """
    if until not in STAGES:
        raise InputError(f"until is {until!r}. {suggestion(str(until), STAGES)}")
    settings, folder, team = load_config(config), expanded(Path(output)), Team(threads)
    check_feasible(settings, folder, team, until)
    with team.limiting_threads(), exclusive(folder, team) as workspace:
        return _run(settings, workspace, until)


def dry_run(config: ConfigSource, output: Path, until: str, *, threads: int | None = None) -> None:
    """Print what `preprocess` would cost, and refuse what it would refuse at once."""
    settings, team = load_config(config), Team(threads)
    if team.is_root:
        with team.limiting_threads():
            print(describe_cost(settings, output, team, until))
    check_feasible(settings, output, team, until)


def _run(config: Config, workspace: Workspace, until: str) -> Dataset | None:
    offset = secret_offset(config.blinding_file) if config.blinding_file else None
    survey = describe_survey(config, workspace)
    fields, source = survey.fields, _data_source(config, survey)
    _clear_stale_products(config, survey, workspace)

    template, b_modes = _template_stage(config, survey, workspace)
    if until == "template":
        _write_diagnostics(survey, _template_diagnostics(config, template, b_modes), workspace)
        return None

    ensemble = build_ensemble(config, survey, template.skies, workspace)
    e_and_b = source.multipoles(ensemble, b_modes)
    spectra = with_stated_angles(e_and_b, fields)
    if config.template.needs_model:
        template = measured_template(config, survey, _dataset(spectra, fields, template))
        ensemble = build_ensemble(config, survey, template.skies, workspace)
    diagnostics = _template_diagnostics(config, template, b_modes)
    ee = stated_ee(template.model, sky_parameters(config.sky))
    if config.sat.has_maps or config.sat.calibrate_angles:
        calibration = check_calibration(config, spectra, ensemble, template.model)
        diagnostics, ee = diagnostics | calibration.curves, calibration.ee
        if config.sat.calibrate_angles:
            spectra = DataSpectra.of(
                e_and_b, fields, spectra.angles_deg + calibration.angles.values
            )
    data = _dataset(spectra, fields, template)
    bandpowers = data.bandpowers - fields.leaked_bandpowers(ee)
    data = replace(data, bandpowers=bandpowers, provenance=_provenance(config))
    if offset is not None:
        data = blinded(data, offset)
    _write_dataset(data, SPECTRA, workspace)
    path = workspace.folder / POLARIZATION
    workspace.team.from_root(lambda: write_polarization(data, spectra.polarization, path))
    _write_diagnostics(survey, diagnostics, workspace)

    fiducial = cache(
        lambda: fiducial_sky(config, ensemble, template.model, lambda: data.bandpowers)
    )
    if config.write_maps:
        write_simulated_maps(config, survey, ensemble, fiducial)
    if until == "spectra":
        return data
    dataset = _covariance_stage(config, data, survey, ensemble, fiducial())
    if config.null_tests:
        tests = all_null_tests(config, spectra, ensemble, fiducial())
        workspace.team.from_root(lambda: write_null_tests(workspace.folder, tests))
    return dataset


def _dataset(spectra: DataSpectra, fields: Fields, template: TemplateSetup) -> Dataset:
    return fields.dataset(*fields.bandpowers(spectra.map_spectra), template.model.template)


def _data_source(config: Config, survey: Survey) -> Data:
    estimator = survey.estimator
    if not config.sat.has_maps:
        return SimulatedData(simulated_sky(config, config.sky, estimator.footprint))
    ready = [template_file(config)] if isinstance(config.template_source, Path) else []
    return UserData(survey.multipoles, BridgedFiles(ready, estimator.footprint, estimator.holes))


def _clear_stale_products(config: Config, survey: Survey, workspace: Workspace) -> None:
    folder = workspace.folder
    keys = product_keys(config, survey.inputs)
    workspace.team.from_root(lambda: set_aside_stale(folder, keys, config.files))
    if config.blinding_file:
        log.info("The spectra will be blinded: r includes a secret offset.")
        if (folder / "previous").exists():
            log.warning("%s holds earlier results, which may not be blinded.", folder / "previous")


def _template_stage(
    config: Config, survey: Survey, workspace: Workspace
) -> tuple[TemplateSetup, list[np.ndarray]]:
    """The template, and B of each of its splits in the data if it is reconstructed."""
    if survey.theory.lensing is None:
        return stated_template(config, survey), []
    maker = train_templates(config, survey, workspace)
    data = lat_data(config, maker.training.source)
    b_modes = maker.complete(data, [DATA]).load(DATA)["template"]
    template = reconstructed_template(survey, maker)
    assert template.model.template is not None
    prediction = survey.theory.predictions[ALL_TRACERS]._replace(model=template.model.template)
    grid = healpix_grid(config)
    workspace.team.from_root(lambda: write_template(workspace.folder, b_modes, grid, prediction))
    return template, list(b_modes)


def _covariance_stage(
    config: Config, data: Dataset, survey: Survey, ensemble: Ensemble, fiducial: Fiducial
) -> Dataset:
    workspace, folder = ensemble.workspace, ensemble.workspace.folder
    dataset = complete_dataset(config, data, ensemble, fiducial)
    model = survey.fields.sky_model(survey.theory.cmb, data.template_model)
    dataset = with_filter_errors(config, dataset, survey.fields, model, fiducial.parameters)
    dataset = with_beam_errors(dataset, survey, fiducial.parameters)
    if config.has_template_inputs and dataset.template:
        name = config.template.source if isinstance(config.template.source, Path) else None
        measured = config.template.needs_model
        check_against_bands(dataset, name or "the template", model_is_measured=measured)
    if config.template.needs_model:
        dataset = with_free_shape(dataset)
    _write_dataset(dataset, DATASET, workspace)
    workspace.team.from_root(lambda: write_cobaya_input(dataset, folder))
    return dataset


def _provenance(config: Config) -> dict[str, Any]:
    record = provenance("preprocess", config.model_dump())
    if not config.sat.has_maps:
        record["simulated_foregrounds"] = galaxy_label(config.sky.foregrounds)
    return record


def _write_dataset(dataset: Dataset, name: str, workspace: Workspace) -> None:
    workspace.team.from_root(lambda: write_dataset(dataset, workspace.folder / name))
    log.info("Wrote %s", workspace.folder / name)


def _template_diagnostics(
    config: Config, template: TemplateSetup, b_modes: Sequence[np.ndarray]
) -> Diagnostics:
    arrays = dict(template.diagnostics)
    if template.model.template is not None and not config.has_template_inputs:
        lensed, simulated = template.skies.sky(DATA, config.sky.lensing_amplitude)
        arrays |= picture("Lensing B-modes", lensed[1])
        b_modes = list(simulated)
    if b_modes:
        arrays |= picture("Template", np.mean(b_modes, axis=0))
    return arrays


def _write_diagnostics(survey: Survey, others: Diagnostics, workspace: Workspace) -> None:
    arrays = survey_diagnostics(survey) | others
    workspace.team.from_root(lambda: write_diagnostics(workspace.folder, arrays))
