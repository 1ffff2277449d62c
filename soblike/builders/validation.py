"""The Cobaya input with which a case of ``soblike validate`` is fitted."""

from collections.abc import Mapping
from typing import Any

from soblike.config.schema import merged
from soblike.config.validation import Case


def case_info(case: Case, standard: Mapping[str, Any]) -> dict[str, Any]:
    """The ``standard`` input, with the case's statistic, foregrounds and lensing prior."""
    fit, centre = case.fit, case.config.covariance.lensing_amplitude
    params: dict[str, Any] = {"A_L": centre}
    if fit.lensing_prior != "fixed":
        normal = {"dist": "norm", "loc": centre, "scale": fit.lensing_prior}
        prior = {"min": 0, "max": 4} if fit.lensing_prior == "free" else normal
        params["A_L"] = {"prior": prior, "ref": centre, "proposal": 0.02}
    if not fit.foregrounds:
        params |= case.config.sky.foregrounds.parameters
    changes = {
        "likelihood": {"soblike.BBLikelihood": {"statistic": fit.statistic}},
        "theory": {"soblike.Foregrounds": {"moments": fit.moments, "jeffreys": fit.jeffreys}},
        "params": params,
    }
    return merged(dict(standard), changes)
