"""The null tests of a run, and their record."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from soblike.arrays import safe_ratio
from soblike.builders.sat.bands import NullSplit
from soblike.io.files import write_json
from soblike.runtime.output_folder import NULL_TESTS
from soblike.spectra.binning import Binning
from soblike.spectra.nulls import (
    NullTest,
    null_probabilities,
    null_spectra,
    overall_probability,
)
from soblike.spectra.splits import binned_pseudo_spectra
from soblike.sphere.alm import turned
from soblike.stages.filters.cleaning import Cleaning
from soblike.stages.sat.bandpowers import Fields

log = logging.getLogger(__name__)

# Null tests fail if clean maps would be as bad less often than this.
NULL_TEST_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class NamedDifferences:
    """B of one side of a null split less the other, shape (n_maps, n_alm), of field ``band``."""

    band: int
    name: str
    multipoles: np.ndarray


def named_differences(
    split: NullSplit, fields: Fields, cleaning: Cleaning, angle_deg: float
) -> NamedDifferences:
    estimator, band = (
        fields.estimator,
        [each.name for each in fields.observations].index(split.band),
    )
    processings = [fields.observations[band].processing] * len(split.files[0])
    one, other = (
        cleaning.e_and_b(estimator.purify, estimator.files(own), processings) for own in split.files
    )
    name = f"{split.title} ({' − '.join(split.sides)})"
    return NamedDifferences(band, name, turned(one - other, -angle_deg)[0, :, 1])


def run_null_tests(
    data: np.ndarray, simulations: Iterable[np.ndarray], fields: Fields
) -> list[NullTest]:
    """The split differences in the ``data``'s map spectra, against those of ``simulations``."""
    bands, kept = range(len(fields.observations)), fields.estimator.binning.kept
    template = [len(fields.layout.counts) - 1] * fields.has_template

    def differences(spectra: np.ndarray) -> list[np.ndarray]:
        return [null_spectra(spectra[..., kept], fields.layout, b, [b, *template]) for b in bands]

    measured, simulated = differences(data), [differences(spectra) for spectra in simulations]
    tests = []
    for b, band in enumerate(fields.observations):
        ensembles = np.array([each[b] for each in simulated]).swapaxes(0, 1)
        kinds = zip(("itself", "map", "template"), measured[b], ensembles, strict=False)
        for against, own, ensemble in kinds:
            results = null_probabilities(own, ensemble, alike=len(set(band.splits)) == 1)
            for split, (chi2, probability) in enumerate(np.transpose(results).tolist()):
                tests.append(NullTest(band.name, split, against, chi2, own.shape[-1], probability))
    return tests


def run_named_tests(
    null: NamedDifferences, b_modes: np.ndarray, simulations: Iterable[np.ndarray], fields: Fields
) -> list[NullTest]:
    """A null split against its own independent maps, the deepest other band and the template.

    Nothing simulates its noise. So its spectra are rescaled to the noise power of the band's first
    ordinary difference, and held against the simulations of that. ``b_modes`` are the data's.
    """
    layout, binning, bands = fields.layout, fields.estimator.binning, fields.observations
    others = sorted(set(range(len(bands))) - {null.band}, key=lambda b: np.median(bands[b].noise))
    partners = {bands[b].name: b for b in others[:1]}
    partners |= {"template": len(layout.counts) - 1} if fields.has_template else {}
    ordinary = (
        null_spectra(s[..., binning.kept], layout, null.band, [*partners.values()])
        for s in simulations
    )
    with_itself, *with_partners = np.array(list(ordinary))[:, :, :1].swapaxes(0, 1)
    power, n = with_itself.mean(axis=0), len(null.multipoles)

    maps = [layout.shares(field) @ b_modes[layout.maps_of(field)] for field in partners.values()]
    spectra = binned_pseudo_spectra(np.vstack([null.multipoles, *maps]), binning)[..., binning.kept]
    ratios = [_smooth_ratio(spectra[k, k], power[0], binning) for k in range(n)]
    scaled = spectra[:n] / np.sqrt(ratios)[:, None]
    candidates = [
        (name, scaled[:, n + k].sum(axis=0) / np.sqrt(n), ensemble)
        for k, (name, ensemble) in enumerate(zip(partners, with_partners, strict=True))
    ]
    if n > 1:
        crossed = (scaled[:, :n] / np.sqrt(ratios))[np.triu_indices(n, 1)]
        # An auto-spectrum has twice the variance of a cross-spectrum.
        like_auto = power[0] + np.sqrt(2 / len(crossed)) * crossed.sum(axis=0)
        candidates.insert(0, ("itself", like_auto, with_itself))
    tests = []
    for against, own, ensemble in candidates:
        (chi2,), (probability,) = null_probabilities(own[None], ensemble, alike=True)
        name = bands[null.band].name
        tests.append(NullTest(name, null.name, against, float(chi2), len(own), float(probability)))
    return tests


def _smooth_ratio(power: np.ndarray, reference: np.ndarray, binning: Binning) -> np.ndarray:
    """A power law through the ratio of two noise spectra, in each kept bin."""
    ells, logs = binning.ells, np.log(safe_ratio(power, reference).clip(1e-30))
    fit = Polynomial.fit(np.log(ells), logs, min(len(ells) // 4, 2), w=np.sqrt(ells))
    return np.exp(fit(np.log(ells)))


def write_null_tests(folder: Path, tests: list[NullTest]) -> None:
    """Write the tests, and say whether they pass."""
    overall, worst = overall_probability(tests), min(tests, key=lambda t: (t.probability, -t.chi2))
    passed = overall >= NULL_TEST_LEVEL
    verdict = (
        f"The {len(tests)} null tests {'pass' if passed else 'FAIL'}. The worst is split "
        f"{worst.split} of {worst.band} against {worst.against}; clean maps would have one as "
        f"bad with probability {overall:.2g}."
    )
    log.log(logging.INFO if passed else logging.WARNING, "%s", verdict)
    record = {"passed": passed, "verdict": verdict, "tests": [test._asdict() for test in tests]}
    write_json(folder / NULL_TESTS, {"format_version": 1, **record})
