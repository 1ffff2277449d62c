"""χ² against independent implementations."""

import json

import pytest

from support import CMB_TABLES, REFERENCE, SHARED, chi2, make_model, needs_shared

pytestmark = needs_shared

HL = {
    "statistic": "hl",
    "noise_file": str(REFERENCE / "cells_noise.fits.gz"),
    "fiducial_file": str(REFERENCE / "cells_fiducial.fits.gz"),
}
CASES = {
    "gaussian": ({}, {}),
    "gaussian_no_delensing": ({"delensing": False}, {}),
    "hl": (HL, {}),
    "hl_no_delensing": ({**HL, "delensing": False}, {}),
    "template_follows_lensing": (
        {"template_file": str(REFERENCE / "template_with_lensing.txt")},
        {},
    ),
    "moments": ({}, {"moments": True}),
    "curvature": ({}, {"curvature": True}),
    "gains": ({"gains": ["band2", "band4"]}, {}),
}


def all_free(points):
    return {name: {"prior": {"min": -100, "max": 100}} for name in points[0]["params"]}


@pytest.mark.parametrize("case", CASES)
def test_so_reference(case):
    expected = json.loads((REFERENCE / "expected.json").read_text())["cases"]
    assert {point["case"] for point in expected} == set(CASES)
    points = [point for point in expected if point["case"] == case]
    likelihood = {
        "data_file": str(REFERENCE / "cells_coadded.fits.gz"),
        "template_file": str(REFERENCE / "template.txt"),
        **CASES[case][0],
    }
    model = make_model(likelihood, CASES[case][1], {"templates": CMB_TABLES}, all_free(points))
    for point in points:
        assert chi2(model, point["params"]) == pytest.approx(point["chi2"], rel=1e-5)


def test_bkp_reference(bkp_file):
    expected = json.loads((SHARED / "reference" / "bkp_expected.json").read_text())
    points = expected.pop("cases")
    likelihood = {"data_file": str(bkp_file), "statistic": "hl", **expected}
    model = make_model(likelihood, None, {"templates": CMB_TABLES}, all_free(points))
    for point in points:
        assert chi2(model, point["params"]) == pytest.approx(point["chi2"], abs=0.01)
