"""``soblike validate``: ensembles of simulations, each fitted as the data would be."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from soblike.inference.fit import Posterior
from soblike.io.dataset import Dataset
from soblike.io.sacc_writer import write_dataset
from soblike.model.cmb_signal import template_counts
from soblike.model.statistics import Whitener
from soblike.pipeline.analysis import cobaya_info, sample
from soblike.pipeline.checkpoints import Arrays, Checkpoints, fingerprint
from soblike.pipeline.config import Config, Sky
from soblike.pipeline.feasibility import check_feasible
from soblike.pipeline.output_folder import exclusive
from soblike.pipeline.parallel import Team
from soblike.pipeline.pipeline import Pipeline
from soblike.pipeline.schema import MAX_SIMULATIONS
from soblike.pipeline.validation_config import Case

log = logging.getLogger(__name__)

# Numbers from here on are never used for a covariance or a template's training.
FIRST_HELD_OUT = 10 * MAX_SIMULATIONS
_CHAIN_CONVERGENCE = 0.03
# Raise it when fits or chains would change. The simulations stay valid.
_FITS_REVISION = 2


@dataclass(frozen=True, eq=False)
class Outcome:
    """The fits of one case, without or with delensing.

    ``fits`` has r, sigma_r and A_L at the posterior maximum of each realisation; ``chains``
    has the mean r and sigma_r of the first few. ``r_of_mean`` is the fit to the mean spectra,
    whose little noise leaves it almost free of the priors' edges. ``chi2`` is χ² per point at
    the true model, of single realisations and of their mean; None where that model is not known.
    """

    case: Case
    delensing: bool
    fits: dict[str, np.ndarray]
    chains: dict[str, np.ndarray]
    r_of_mean: float
    chi2: tuple[float, float] | None
    residual_lensing: float


def run_validation(cases: list[Case], folder: Path, team: Team) -> list[Outcome]:
    """Run every case, reusing whatever checkpoints are still valid."""
    groups: dict[str, list[Case]] = defaultdict(list)
    for case in cases:
        check_feasible(case.config, folder, team, "covariance")
        groups[_survey_key(case.config)].append(case)
    with exclusive(folder, team):
        outcomes = [o for group in groups.values() for o in _run_group(group, folder, team)]
    return sorted(outcomes, key=lambda outcome: cases.index(outcome.case))


def _survey_key(config: Config) -> str:
    """Equal for configurations that differ in their sky and covariance alone."""
    rest = config.model_dump(exclude={"sky", "covariance"})
    return fingerprint(
        rest, config.template_source == "reconstruct" and config.template_simulations
    )


def _run_group(cases: list[Case], folder: Path, team: Team) -> Iterator[Outcome]:
    first = Pipeline(cases[0].config, folder, team)
    first.measure_template_model()
    pipelines = [first.with_config(case.config) for case in cases]
    wanted: dict[Sky, set[int]] = defaultdict(set)
    for case, pipeline in zip(cases, pipelines, strict=True):
        wanted[pipeline.fiducial_sky].update(case.config.covariance.indices)
        wanted[case.config.sky].update(_held_out(case))
    first.simulate("simulations", {sky: sorted(indices) for sky, indices in wanted.items()})
    for case, pipeline in zip(cases, pipelines, strict=True):
        dataset = pipeline.dataset(pipeline.expected_spectra())
        key = fingerprint(*pipeline.inputs, pipeline.fiducial_sky, case.config.covariance)
        path = folder / "datasets" / f"{key}.fits"
        team.from_root(partial(write_dataset, dataset, path))
        spectra = pipeline.simulations(_held_out(case), case.config.sky)
        for delensing in case.delensing:
            log.info("%s, %s delensing.", case.name, "with" if delensing else "without")
            yield _Ensemble(case, delensing, pipeline, dataset, path, spectra).outcome()


def _held_out(case: Case) -> range:
    return range(FIRST_HELD_OUT, FIRST_HELD_OUT + case.realisations)


class _Ensemble:
    """One Cobaya model, into which each realisation's data go in turn."""

    def __init__(
        self,
        case: Case,
        delensing: bool,
        pipeline: Pipeline,
        dataset: Dataset,
        path: Path,
        spectra: np.ndarray,
    ) -> None:
        self._case, self._delensing, self._pipeline = case, delensing, pipeline
        self._dataset, self._path = dataset, path
        self._kept = delensing | (template_counts(len(dataset.bands), len(dataset.fields)) == 0)
        self._spectra = spectra[..., self._kept]

    def outcome(self) -> Outcome:
        case, folder, team = self._case, self._pipeline.folder, self._pipeline.team
        inputs = _FITS_REVISION, self._path.stem, case.config.sky.inputs, case.fit, self._delensing
        fits = Checkpoints(folder, "fits", *inputs)
        fits.complete(team, lambda n: self._fit(self._spectra[:, n]), range(case.realisations))
        chains = Checkpoints(folder, "chains", *inputs, case.chain_samples)
        chains.complete(team, lambda n: self._chain(n, fits.load(n)["point"]), range(case.chains))
        mean = Checkpoints(folder, "fit of the mean", *inputs, case.realisations)
        r_of_mean = mean.once(team, lambda: self._fit(self._spectra.mean(axis=1)))["r"]
        residual = self._pipeline.residual_lensing if self._delensing else 1.0
        return Outcome(
            case,
            self._delensing,
            _stacked(fits, case.realisations, "r", "sigma_r", "A_L"),
            _stacked(chains, case.chains, "r", "sigma_r"),
            float(r_of_mean),
            self._chi2(),
            residual,
        )

    @cached_property
    def _posterior(self) -> Posterior:
        fit, info = (
            self._case.fit,
            cobaya_info(self._path, self._dataset, delensing=self._delensing),
        )
        info["likelihood"]["soblike.BBLikelihood"]["statistic"] = fit.statistic
        info["theory"]["soblike.Foregrounds"] |= {"moments": fit.moments, "jeffreys": fit.jeffreys}
        params, centre = info["params"], self._case.config.covariance.lensing_amplitude
        if not fit.foregrounds:
            params |= self._case.config.sky.foregrounds.parameters
        prior: Any = {"min": 0, "max": 4}
        if fit.lensing_prior != "free":
            prior = {"dist": "norm", "loc": centre, "scale": fit.lensing_prior}
        sampled = {"prior": prior, "ref": centre, "proposal": 0.02}
        params["A_L"] = centre if fit.lensing_prior == "fixed" else sampled
        return Posterior(info)

    def _with_data(self, spectra: np.ndarray) -> Posterior:
        self._posterior.likelihoods[0].replace_data(*spectra)
        return self._posterior

    def _fit(self, spectra: np.ndarray) -> Arrays:
        posterior = self._with_data(spectra)
        point = posterior.maximum(posterior.point(None))
        # A γ that the data leave free is held by its prior alone.
        errors = np.sqrt(posterior.covariance(point, prior_widths=1.0).diagonal())
        best = {"A_L": np.nan} | posterior.named(point)
        found = {"r": best["r"], "sigma_r": posterior.named(errors)["r"], "A_L": best["A_L"]}
        return {"point": point, **{name: np.array(value) for name, value in found.items()}}

    def _chain(self, index: int, best: np.ndarray) -> Arrays:
        posterior, limit = self._with_data(self._spectra[:, index]), self._case.chain_samples
        chain, _ = sample(
            posterior, best, seed=index, convergence=_CHAIN_CONVERGENCE, max_samples=limit
        )
        return {"r": np.array(chain.mean("r")), "sigma_r": np.array(chain.std("r"))}

    def _chi2(self) -> tuple[float, float] | None:
        sky, experiment = self._case.config.sky, self._pipeline.experiment
        galaxy = sky.foregrounds
        if galaxy.model != "gaussian" or galaxy.B_dust or galaxy.B_sync:
            return None
        assert self._dataset.covariance is not None
        rows = np.tile(self._kept, len(self._dataset.ells))
        whiten = Whitener(self._dataset.covariance[np.ix_(rows, rows)])
        truth = experiment.decoupling.expected(experiment.sky_spectra(sky))[:, self._kept]
        pulls = np.array([whiten(bandpowers - truth) for bandpowers in self._spectra[0]])
        return float(np.mean(pulls**2)), float(len(pulls) * np.mean(pulls.mean(axis=0) ** 2))


def _stacked(store: Checkpoints, count: int, *names: str) -> dict[str, np.ndarray]:
    results = [store.load(index) for index in range(count)]
    return {name: np.array([result[name] for result in results]) for name in names}
