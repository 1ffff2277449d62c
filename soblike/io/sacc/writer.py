"""soblike's self-contained SACC file; docs/formats.md describes it."""

import gzip
import json
import warnings
from collections.abc import Mapping
from itertools import product
from pathlib import Path

import numpy as np
import sacc

from soblike import __version__
from soblike.io.dataset import Dataset
from soblike.io.files import atomic_path

FORMAT_VERSION = 1
FORMAT_KEY = "soblike_format"
PROVENANCE_KEY = "soblike_provenance"
TEMPLATE_COLUMNS = {
    "cross": "cl_cross",
    "auto": "cl_auto",
    "lensing": "cl_lensing",
    "share": "lensing_share",
}


def write_dataset(dataset: Dataset, path: Path) -> None:
    """Write ``dataset`` atomically, gzipped if ``path`` ends in ``.gz``."""
    extras = {"noise": dataset.noise, "fiducial": dataset.fiducial}
    file = _empty_file(dataset)
    _add_spectra(file, dataset, {"cl_bb": dataset.bandpowers}, extras)
    if dataset.covariance is not None:
        by_pair = np.arange(dataset.bandpowers.size).reshape(dataset.bandpowers.shape).T.ravel()
        file.add_covariance(dataset.covariance[np.ix_(by_pair, by_pair)])
    _save(file, path)


def write_polarization(dataset: Dataset, spectra: np.ndarray, path: Path) -> None:
    """Write the dataset's BB beside EE, EB and BE, from ``spectra`` (2, 2, n_bins, n_pairs)."""
    (ee, eb), (be, _) = spectra
    file = _empty_file(dataset)
    kinds = {"cl_ee": ee, "cl_eb": eb, "cl_be": be, "cl_bb": dataset.bandpowers}
    _add_spectra(file, dataset, kinds, {})
    _save(file, path)


def _empty_file(dataset: Dataset) -> sacc.Sacc:
    file = sacc.Sacc()
    file.metadata[FORMAT_KEY] = FORMAT_VERSION
    # JSON escapes whatever FITS cannot hold.
    file.metadata[PROVENANCE_KEY] = json.dumps({"soblike": __version__, **dataset.provenance})
    _add_tracers(file, dataset)
    return file


def _save(file: sacc.Sacc, path: Path) -> None:
    with atomic_path(path) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file.save_fits(str(scratch), overwrite=True)
        _compress_if_named_so(scratch)


def _compress_if_named_so(path: Path) -> None:
    if path.suffix == ".gz" and not (content := path.read_bytes()).startswith(b"\x1f\x8b"):
        path.write_bytes(gzip.compress(content, mtime=0))


def _add_tracers(file: sacc.Sacc, dataset: Dataset) -> None:
    ell = np.arange(dataset.lmax + 1)
    # The beams are already in the windows.
    common = {
        "quantity": "cmb_polarization",
        "spin": 2,
        "ell": ell,
        "beam": np.ones(len(ell)),
        "map_unit": "uK_CMB",
    }
    model = vars(dataset.template_model) if dataset.template_model else {}
    columns = {TEMPLATE_COLUMNS[k]: v for k, v in model.items() if v is not None}
    for band in dataset.bands:
        bandpass = {"nu": band.frequencies, "bandpass": band.transmission}
        subtracted = {} if dataset.template else columns
        file.add_tracer("NuMap", band.name, beam_extra=subtracted, **bandpass, **common)
    if dataset.template:
        file.add_tracer("Map", dataset.template, beam_extra=columns, **common)


def _add_spectra(
    file: sacc.Sacc,
    dataset: Dataset,
    kinds: Mapping[str, np.ndarray],
    extras: Mapping[str, np.ndarray | None],
) -> None:
    stored: dict[bytes, sacc.BandpowerWindow] = {}
    for p, (pair, weights) in enumerate(zip(dataset.pairs, dataset.windows, strict=True)):
        window = sacc.BandpowerWindow(np.arange(dataset.lmax + 1), weights.T)
        window = stored.setdefault(weights.tobytes(), window)
        for (kind, values), (b, ell) in product(kinds.items(), enumerate(dataset.ells)):
            if kind == "cl_be" and pair[0] == pair[1]:
                continue
            tags = {tag: float(v[b, p]) for tag, v in extras.items() if v is not None}
            file.add_data_point(
                kind, pair, float(values[b, p]), ell=float(ell), window=window, window_ind=b, **tags
            )
