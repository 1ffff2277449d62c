"""From a Cobaya input's parameters to the design of its emulator."""

from collections.abc import Mapping, Sequence
from math import inf, log
from typing import Any

import numpy as np

from soblike.errors import InputError
from soblike.inference.component import reference_point
from soblike.model.cmb import PLANCK_2018
from soblike.model.emulator.design import WIDTHS, Design, default_widths

_ACOUSTIC_SCALES = ("H0", "cosmomc_theta", "thetastar")
_PLANCK = PLANCK_2018 | {"logA": log(1e10 * PLANCK_2018["As"]), "nnu": 3.044}
_PLANCK |= {"cosmomc_theta": 0.0104091, "thetastar": 0.0104109}


def with_log_amplitude(params: Mapping[str, float]) -> dict[str, float]:
    own = dict(params)
    if (amplitude := own.pop("As", None)) is not None:
        own["logA"] = log(1e10 * amplitude) if amplitude > 0 else -inf
    return own


def design_for(
    model: Any, inputs: Sequence[str], extra_args: Mapping[str, Any], widths: Mapping[str, float]
) -> Design:
    """Around the refs of ``model``, for a theory that takes those ``inputs``."""
    names = [name for name in inputs if name != "r"]
    _check_names(model, inputs, extra_args)
    centres, spreads = _centres_and_spreads(model, names)
    constants = model.parameterization.constant_params()
    varied = with_log_amplitude({name: 1.0 for name in names if name not in constants})
    if others := sorted(set(varied) - set(WIDTHS)):
        raise InputError(f"{', '.join(others)} cannot vary in EmulatedCMB. Fix it, or use camb.")
    fixed = with_log_amplitude(extra_args) | {n: v for n, v in centres.items() if n not in varied}
    if "logA" not in varied:
        fixed.setdefault("logA", _PLANCK["logA"])
    defaults = default_widths(nnu_varies="nnu" in varied)
    own = {name: max(width, spreads.get(name, 0.0)) for name, width in defaults.items()}
    return Design.around({name: centres[name] for name in varied}, own, widths, fixed)


def _check_names(model: Any, inputs: Sequence[str], extra_args: Mapping[str, Any]) -> None:
    if twice := sorted(set(inputs) & set(extra_args)):
        raise InputError(f"{', '.join(twice)} is both a parameter and in extra_args. Remove one.")
    if len(scales := [name for name in _ACOUSTIC_SCALES if name in (*inputs, *extra_args)]) > 1:
        raise InputError(f"{' and '.join(scales)} are both given. Keep one, and derive the other.")
    if {"As", "logA"} <= set(inputs):
        sources = model.parameterization.input_dependencies
        if "logA" not in sources.get("As", ()) and "As" not in sources.get("logA", ()):
            raise InputError("As and logA are both given. Keep one, and derive the other.")


def _centres_and_spreads(
    model: Any, names: Sequence[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """The values of ``names`` at the refs, and how far any Gaussian priors spread them."""
    sampled, prior = list(model.parameterization.sampled_params()), model.prior

    def at(point: np.ndarray) -> dict[str, float]:
        values = model.parameterization.to_input(dict(zip(sampled, point, strict=True)))
        return with_log_amplitude({name: float(values[name]) for name in names})

    point, steps = reference_point(prior), []
    for index, (name, pdf) in enumerate(zip(sampled, prior.pdf, strict=True)):
        low, high = pdf.support()
        has_ref = hasattr(ref := prior.ref_pdf[index], "mean") or not np.isnan(ref)
        if pdf.dist.name == "norm":
            steps.append(np.eye(len(point))[index] * pdf.std())
        elif not has_ref and low <= _PLANCK.get(name, np.nan) <= high:
            # The middle of a wide flat prior says nothing of where the posterior is.
            point[index] = _PLANCK[name]
    centres, moved = at(point), [at(point + step) for step in steps]
    spreads = {n: float(np.linalg.norm([m[n] - c for m in moved])) for n, c in centres.items()}
    # Rounded, so that the last digits never make a cache stale.
    return (
        {name: float(f"{value:.12g}") for name, value in centres.items()},
        {name: float(f"{value:.2g}") for name, value in spreads.items()},
    )
