"""The standard analysis of a dataset: r without and with delensing."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from soblike.io.dataset import Band, Dataset
from soblike.model.foregrounds import SYNCHROTRON_BELOW_GHZ, measurable

CASES = {"no_delensing": False, "delensing": True}
CASE_LABELS = {"no_delensing": "Without delensing", "delensing": "With delensing"}
MCMC_OPTIONS = {
    "callback_function": "import_module('soblike').independent_steps",
    "learn_proposal_Rminus1_max": 30,
    "oversample_power": 0,
}

# The spread of the dust index over the sky, which BICEP/Keck takes as its prior.
_BETA_DUST_WIDTH = 0.11
_INPUT_HEADING = (
    "Run this with cobaya-run, from any folder. Its priors are those of `soblike report`. "
    "Edit a copy, since soblike writes this file again with the dataset."
)


def possible_cases(dataset: Dataset) -> dict[str, bool]:
    """Both of `CASES`, unless the dataset has no template or has had it subtracted."""
    delensed = dataset.template_model is not None
    return {case: on for case, on in CASES.items() if dataset.template or on == delensed}


def cobaya_info(data_file: Path, dataset: Dataset, *, delensing: bool) -> dict[str, Any]:
    """The standard analysis of all the bins of a dataset that soblike made."""
    likelihood = {"data_file": str(data_file), "lmin": 0, "lmax": dataset.lmax}
    likelihood["delensing"] = delensing
    cosmology = dataset.provenance["settings"]["cosmology"] or None
    return {
        "likelihood": {"soblike.BBLikelihood": likelihood},
        "theory": {"soblike.Foregrounds": {}, "soblike.FiducialCMB": {"cosmology": cosmology}},
        "params": standard_params(dataset.provenance, dataset.bands),
    }


def standard_params(provenance: Mapping[str, Any], bands: Sequence[Band]) -> dict[str, Any]:
    """Priors as flat as the paper's, but wider, and centred on a dataset's own foregrounds."""
    settings, p = provenance["settings"], provenance["fiducial_foregrounds"]
    params: dict[str, Any] = {"T_dust": {"value": p["T_dust"]}}
    params["r"] = {
        "prior": {"min": -2.0, "max": 2.0 + 2 * settings["sky"]["r"]},
        "ref": settings["sky"]["r"],
    }
    for name in ("A_dust", "A_sync"):
        params[name] = {"prior": {"min": 0, "max": 5 * p[name] + 5}, "ref": p[name] or 0.01}
    for name, width in (("alpha_dust", 2.0), ("alpha_sync", 2.0), ("beta_dust", 0.5)):
        params[name] = {"prior": {"min": p[name] - width, "max": p[name] + width}, "ref": p[name]}
    params["epsilon_ds"] = {"prior": {"min": -1, "max": 1}, "ref": p["epsilon_ds"]}
    sync_prior = {"dist": "norm", "loc": p["beta_sync"], "scale": 0.3}
    params["beta_sync"] = {"prior": sync_prior, "ref": p["beta_sync"]}
    sees_sync, sees_dust_index = measurable(bands)
    if not sees_sync:
        params |= {name: p[name] for name in ("A_sync", "alpha_sync", "beta_sync", "epsilon_ds")}
    if not sees_dust_index:
        dust_prior = {"dist": "norm", "loc": p["beta_dust"], "scale": _BETA_DUST_WIDTH}
        params["beta_dust"]["prior"] = dust_prior
    return params


def cobaya_input(data_file: Path, dataset: Dataset, chains: Path) -> str:
    """The text of a complete input for ``cobaya-run``, with delensing if the dataset has it."""
    case, delensing = list(possible_cases(dataset).items())[-1]
    info = cobaya_info(data_file.absolute(), dataset, delensing=delensing)
    info["sampler"] = {"mcmc": {"Rminus1_stop": 0.01, **MCMC_OPTIONS}}
    info["output"] = str(chains.absolute() / case)
    notes = [_INPUT_HEADING, *assumptions(dataset)]
    comments = [f"# {line}\n" for note in notes for line in textwrap.wrap(note, 90)]
    return "".join(comments) + yaml.safe_dump(info, sort_keys=False, width=math.inf)


def assumptions(dataset: Dataset) -> list[str]:
    """What the standard analysis assumes that its user may not expect."""
    sees_sync, sees_dust_index = measurable(dataset.bands)
    galaxy = dataset.provenance["settings"]["sky"]["foregrounds"]
    texts = []
    if not sees_sync:
        texts.append(
            f"No band is below {SYNCHROTRON_BELOW_GHZ} GHz, so synchrotron is held at its fiducial."
        )
    if not sees_dust_index:
        texts.append(f"With so few bands, the dust index is given a prior of ±{_BETA_DUST_WIDTH}.")
    if galaxy["model"] not in ("gaussian", "d0s0") or galaxy["B_dust"] or galaxy["B_sync"]:
        texts.append(
            "This takes the foregrounds as power laws with uniform SEDs, which sky.foregrounds "
            "need not be. For varying SEDs, run `soblike preprocess` and fit with moments."
        )
    return texts
