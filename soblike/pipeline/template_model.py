"""The template's model and its residual lensing, measured on simulations."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from soblike.io.dataset import TemplateModel
from soblike.lensing.template import residual_lensing
from soblike.pipeline.checkpoints import Arrays, Checkpoints
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.parallel import Team
from soblike.pipeline.simulation import Simulator, as_b_modes
from soblike.pipeline.template_stage import TemplateStage
from soblike.spectra.coupling import Decoupling
from soblike.spectra.splits import SplitLayout, binned_pseudo_spectra

# The sets of tracers are compared on this many simulations at most.
_BREAKDOWN_SIMULATIONS = 8
# A smooth correction gets one coefficient for this many bins, and three at most.
_BINS_A_COEFFICIENT = 5


@dataclass(frozen=True, eq=False)
class TemplateBandpowers:
    """Mean bandpowers, shape (n_bins,), of the true lensing B-modes and a template."""

    lensing: np.ndarray
    cross: np.ndarray
    auto: np.ndarray
    noise: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        return residual_lensing(self.cross, self.auto + self.noise, self.lensing)


def measure_templates(
    stage: TemplateStage, simulator: Simulator, folder: Path, team: Team
) -> dict[str, TemplateBandpowers]:
    """Each group of tracers against the noise-free sky, under the SAT's weights."""
    experiment, n_splits = simulator.experiment, stage.setup.design.n_splits
    decoupling, layout = _beam_free(experiment), SplitLayout((1, n_splits), ("sky", "LAT"))
    others = [group for group in stage.setup.groups if group != "all"]
    stage.prepare(stage.training, 1.0)

    def measure(index: int) -> Arrays:
        lensed, template = stage.sky(index, 1.0)
        templates = {"all": template}
        if others and index <= _BREAKDOWN_SIMULATIONS:
            made = stage.templates_of(index, 1.0, others).swapaxes(0, 1)
            templates |= dict(zip(others, made, strict=True))
        skies = [lensed, *as_b_modes(np.concatenate(list(templates.values())))]
        alms = simulator.multipoles(skies)[0]
        results = {}
        for k, splits in enumerate(alms[1:].reshape(len(templates), n_splits, -1)):
            spectra = binned_pseudo_spectra(np.vstack([alms[:1], splits]), experiment.binning)
            cross, noise = map(decoupling.bandpowers, layout.cross_and_noise(spectra))
            results[f"group{k}"] = np.vstack([cross.T, noise[:, -1]])
        return results

    store = Checkpoints(folder, "template spectra", *stage.inputs, *experiment.estimator_inputs)
    store.complete(team, measure, stage.training, light=stage.light)
    found = [store.load(index) for index in stage.training]
    return {
        group: TemplateBandpowers(
            *np.mean([x[f"group{k}"] for x in found if f"group{k}" in x], axis=0)
        )
        for k, group in enumerate(["all", *others])
    }


def corrected_model(
    experiment: Experiment, predicted: TemplateModel, measured: TemplateBandpowers
) -> TemplateModel:
    """``predicted``, with its cross- and auto-spectrum each scaled smoothly to the simulations.

    Both are compared as ratios to the same simulations' lensing BB, which takes most of the
    sample variance out.
    """
    assert predicted.lensing is not None
    window = _beam_free(experiment).windows[0]
    sample_variance = measured.lensing / (window @ predicted.lensing)
    cross, auto = (
        theory * smooth_ratio(experiment, found / sample_variance / (window @ theory))
        for theory, found in ((predicted.cross, measured.cross), (predicted.auto, measured.auto))
    )
    return replace(predicted, cross=cross, auto=auto)


def smooth_degree(n_bins: int) -> int:
    return min(n_bins // _BINS_A_COEFFICIENT, 2)


def smooth_ratio(experiment: Experiment, ratios: np.ndarray) -> np.ndarray:
    """A low polynomial in ℓ through a ratio in each bin, held constant beyond the bins."""
    ells = experiment.binning.ells
    fit = Polynomial.fit(
        ells, ratios, smooth_degree(len(ells)), [0, experiment.lmax], w=np.sqrt(ells)
    )
    return fit(np.clip(np.arange(experiment.lmax + 1), ells[0], ells[-1]))


def _beam_free(experiment: Experiment) -> Decoupling:
    return Decoupling.build(
        experiment.binning, experiment.couplings[0, 0], np.ones((2, experiment.lmax + 1))
    )
