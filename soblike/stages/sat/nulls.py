"""The null tests of a run, and their record."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from soblike.io.files import write_json
from soblike.runtime.output_folder import NULL_TESTS
from soblike.spectra.nulls import NullTest, null_spectra, null_tests, overall_probability
from soblike.stages.sat.bandpowers import Fields

log = logging.getLogger(__name__)

# Null tests fail if clean maps would be as bad less often than this.
NULL_TEST_LEVEL = 0.01


def run_null_tests(
    data: np.ndarray, simulations: Iterable[np.ndarray], fields: Fields
) -> list[NullTest]:
    """The split differences in the ``data``'s map spectra, against those of ``simulations``."""
    kept = fields.estimator.binning.kept

    def differences(spectra: np.ndarray) -> list[np.ndarray]:
        return [
            null_spectra(spectra[..., kept], fields.layout, band, fields.has_template)
            for band in range(len(fields.observations))
        ]

    measured, simulated = differences(data), [differences(spectra) for spectra in simulations]
    tests = []
    for b, band in enumerate(fields.observations):
        tests += null_tests(band.name, measured[b], [each[b] for each in simulated])
    return tests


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
