"""From a configuration to the filters of its bands, their cleaning, and the response of both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from soblike.arrays import safe_ratio
from soblike.builders.beams import continued
from soblike.builders.fingerprints import response_inputs
from soblike.builders.sat.filters import filter_sources
from soblike.builders.sat.processing import build_cleaners, leading_band
from soblike.builders.sat.weights import cleaned_noise_level
from soblike.builders.template.theory import Theory
from soblike.config.run import Config
from soblike.model.cmb import BB, EE
from soblike.runtime.checkpoints import Inputs, Workspace
from soblike.sky.observation import SatObserver
from soblike.spectra.filtering.transfer import transfer_of
from soblike.sphere.grid import SkyMap
from soblike.stages.diagnostics import Diagnostics, filter_diagnostics
from soblike.stages.filters.cleaned_response import measure_cleaning
from soblike.stages.filters.cleaning import Cleaning, converged
from soblike.stages.filters.measurement import FilterMeasurement
from soblike.stages.filters.response import Response
from soblike.stages.sat.bandpowers import Fields
from soblike.stages.sat.estimator import Estimator
from soblike.survey.observation import Observation
from soblike.survey.processing import Processing


@dataclass(frozen=True, eq=False)
class Filtering:
    """The bands behind their filters and holes.

    The template goes through ``template_processing``. The cleaning depends on ``inputs``, beside
    the estimator's. The bands in ``unknown`` leak by an amount that nothing tells.
    """

    observations: tuple[Observation, ...]
    response: Response
    cleaning: Cleaning
    template_processing: Processing | None
    raw_leakage: Mapping[Processing, np.ndarray]
    unknown: Sequence[str]
    inputs: Inputs

    def diagnostics(self, fields: Fields, theory: Theory) -> Diagnostics:
        if not (self.unknown or self.response.leaking or (self.response.transfers != 1).any()):
            return {}
        model = fields.sky_model(theory.cmb, theory.template_model)
        return filter_diagnostics(fields, model, self.raw_leakage, self.unknown)


def measure_filtering(
    config: Config,
    theory: Theory,
    bands: Sequence[Observation],
    estimator: Estimator,
    observer: SatObserver,
    depth: SkyMap,
    levels: np.ndarray,
    workspace: Workspace,
) -> Filtering:
    sources, leading = filter_sources(config), leading_band(bands, levels)
    unknown = [name for name, own in sources.items() if not (own.e_pairs or own.lowest_m)]
    measurement = FilterMeasurement(estimator, observer, theory.cmb, config.seed, workspace)
    filtered_bands, response = measurement.of_bands(bands, sources)
    if not (cleaners := build_cleaners(config, bands, leading, depth, theory.cmb)):
        return Filtering(filtered_bands, response, Cleaning({}), None, {}, unknown, ())

    cleaning = converged(cleaners, workspace.team)
    lmax = max(cleaner.prior.shape[1] for cleaner in cleaners.values()) - 1
    cmb_ee = theory.cmb.lensed[EE, : lmax + 1] * continued(leading.response, lmax) ** 2
    noise = cleaned_noise_level(config.sat, levels) if config.sat.weights == "optimal" else 0.0
    inputs = response_inputs(config, theory.residual_lensing, noise, (own.kept for own in cleaners))
    store = workspace.checkpoints("cleaning", *inputs, leading.name)
    of_fields = [band.processing for band in (*bands, leading)]
    found = measure_cleaning(cleaning, of_fields, estimator, cmb_ee, store)

    places, transfers = found.simulated.places, found.simulated.transfers
    cleaned_bands = tuple(
        band.followed_by(transfer_of(transfers, place)) if place else band
        for band, place in zip(filtered_bands, places, strict=False)
    )
    lensing = estimator.coupling @ (
        theory.cmb.lensed[BB, : len(leading.beam)] * leading.response**2
    )
    return Filtering(
        observations=cleaned_bands,
        response=replace(
            response.followed_by(found.simulated), leaking=[*response.leaking, found.leaking]
        ),
        cleaning=replace(cleaning, e_scales=found.e_scales),
        template_processing=leading.processing,
        raw_leakage={own: safe_ratio(raw, lensing) for own, raw in found.raw_leakage.items()},
        unknown=unknown,
        inputs=(config.cosmology,),
    )
