"""HEALPix and CAR maps in FITS files, brought to soblike's conventions.

A map keeps its own pixels and frame. Unobserved pixels become NaN.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from soblike.errors import InputError, blaming
from soblike.io.files import read_bytes
from soblike.io.maps.car import read_car
from soblike.io.maps.conventions import Conventions, first_stated, microkelvin_cmb
from soblike.sphere.alm import alm_size, change_frame
from soblike.sphere.grid import Grid, SkyMap

_STOKES_NAME = re.compile(r"(?:STOKES)?[_ -]?([ITQU])(?:[_ -]?(?:STOKES|POL\w*|MAP))?|(T)EMP\w*")


@dataclass(frozen=True, eq=False)
class _MapFile:
    """The columns of a file, shape (n_columns, n_pix), with their names and units."""

    values: np.ndarray
    grid: Grid
    names: list[str]
    units: list[Any]
    header: dict[str, Any]


def read_scalar_map(path: Path, assume: Conventions) -> SkyMap:
    """The first column of a file, shape (n_pix,), with its units left alone."""
    with blaming(path):
        file = _read(path, assume)
    return SkyMap(file.values[0].astype(float), file.grid, str(path))


def read_coverage(path: Path, assume: Conventions) -> SkyMap:
    """A hit map, mask or weight map, with zero where it is unobserved."""
    found = read_scalar_map(path, assume)
    values = np.nan_to_num(found.values, nan=0.0, posinf=0.0, neginf=0.0)
    # Smoothing in harmonic space leaves ripples around zero.
    if values.max() <= 0 or values.min() < -1e-2 * values.max():
        raise InputError(f"{path}: it is empty or negative. Give hits or weights, zero or more.")
    return SkyMap(values, found.grid, found.source)


def read_stokes(
    path: Path,
    assume: Conventions,
    *,
    cmb_per_rj: float | None = None,
    temperature: bool = False,
    unbin_car: bool = False,
) -> SkyMap:
    """Q, U (after T, if asked for) in μK_CMB with the COSMO sign, float32.

    ``cmb_per_rj`` converts the band's Rayleigh-Jeans temperature. ``unbin_car`` divides a
    CAR map by its pixel window, which is not a function of ℓ alone.
    """
    with blaming(path):
        file = _read(path, assume, unbin_car=unbin_car)
        columns = _stokes_columns(file.names, temperature=temperature)
        stated = [
            file.units[c] or first_stated(file.header, "BUNIT", "UNITS", "TUNIT1") for c in columns
        ]
        units = {text: assume.settle("unit", text, str(path)) for text in dict.fromkeys(stated)}
        factors = np.array([microkelvin_cmb(units[text], cmb_per_rj) for text in stated])
        sign = first_stated(file.header, "POLCCONV", "POLCONV", "POL_CONV")
        if assume.settle("polarization", sign, str(path)) == "IAU":
            factors[-1] *= -1
    return SkyMap(
        (file.values[columns] * factors[:, None]).astype(np.float32), file.grid, str(path)
    )


def read_scalar_or_alm(path: Path, assume: Conventions) -> SkyMap | np.ndarray:
    """A scalar map, or equatorial coefficients if the file is in HEALPix's alm format."""
    with blaming(path), open_fits(path) as hdus:
        table = hdus[-1]
        if table.is_image or not table.columns[0].name.upper().startswith("INDEX"):
            return read_scalar_map(path, assume)
        index, real, imaginary = (np.asarray(table.data.field(k)).ravel() for k in range(3))
        ell = np.floor(np.sqrt(index - 1)).astype(int)
        m = index - 1 - ell * (ell + 1)
        if m.min() < 0 or not np.isfinite([real, imaginary]).all():
            raise InputError("it holds NaN or negative m. Write it with healpy.write_alm.")
        alm = np.zeros(alm_size(ell.max()), dtype=np.complex64)
        alm[hp.Alm.getidx(ell.max(), ell, m)] = real + 1j * imaginary
        frame = assume.settle("frame", table.header.get("COORDSYS"), str(path))
    return change_frame(alm, frame, "equatorial")


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """A FITS file, gzipped or not, in which any fault becomes an InputError."""
    content = read_bytes(path)
    if not content.startswith(b"SIMPLE"):
        raise InputError("this is not a FITS file. Give a HEALPix or CAR file in FITS.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", message="(?s).*(truncated|Error validating header)")
            with fits.open(io.BytesIO(content), lazy_load_hdus=False) as hdus:
                yield hdus
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, Warning, fits.VerifyError) as error:
        raise InputError(
            f"it is truncated or damaged ({' '.join(str(error).split())}). Copy or make it again."
        ) from None


def _read(path: Path, assume: Conventions, *, unbin_car: bool = False) -> _MapFile:
    with open_fits(path) as hdus:
        hdu = next((h for h in hdus if h.data is not None and h.data.size), None)
        if hdu is None:
            raise InputError("it holds no map. Copy or make it again.")
        header = {**hdus[0].header, **hdu.header}
        if not hdu.is_image:
            return _read_healpix(hdu, header, assume, str(path))
        frame = assume.settle("frame", str(header.get("CTYPE1", "")).split("-")[0], str(path))
        values, grid = read_car(_unseen_to_nan(hdu.data), hdu.header, frame, unbin=unbin_car)
        return _MapFile(values, grid, [""] * len(values), [None] * len(values), header)


def _read_healpix(hdu: Any, header: dict[str, Any], assume: Conventions, source: str) -> _MapFile:
    columns = list(hdu.columns)
    explicit = "EXPLICIT" in str(header.get("INDXSCHM")) or columns[0].name.upper() == "PIXEL"
    pixels = hdu.data[columns.pop(0).name].ravel().astype(int) if explicit else None
    values = np.array([_unseen_to_nan(hdu.data[column.name].ravel()) for column in columns])
    nside = int(header.get("NSIDE", 0 if explicit else np.sqrt(values.shape[1] / 12)))
    if not 0 < nside <= 8192 or not (explicit or values.shape[1] == 12 * nside**2):
        raise InputError("its size and NSIDE do not make a HEALPix map. Write it with healpy.")
    if pixels is not None:
        listed, values = values, np.full((len(values), 12 * nside**2), np.nan, values.dtype)
        values[:, pixels] = listed
    if assume.settle("ordering", header.get("ORDERING"), source) == "nested":
        values = values[:, hp.ring2nest(nside, np.arange(values.shape[1]))]
    frame = assume.settle("frame", first_stated(header, "COORDSYS", "COORD"), source)
    names, units = [column.name for column in columns], [column.unit for column in columns]
    return _MapFile(values, Grid.healpix(nside, frame), names, units, header)


def _unseen_to_nan(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.result_type(values.dtype.type, np.float32))
    values[~(np.abs(values) < 1e-3 * abs(hp.UNSEEN))] = np.nan
    return values


def _stokes_columns(names: list[str], *, temperature: bool) -> list[int]:
    """Columns by name where Q and U are named, else by position."""
    wanted = "TQU" if temperature else "QU"
    matches = [_STOKES_NAME.fullmatch(name.upper()) for name in names]
    letters = [(m[1] or m[2]).replace("I", "T") if m else "" for m in matches]
    # healpy calls any three columns T, Q, U, but may call two T, Q: a lone Q means nothing.
    if set(wanted) <= set(letters):
        return [letters.index(letter) for letter in wanted]
    if len(names) < len(wanted):
        layout = "T, Q, U" if temperature else "I, Q, U or Q, U"
        raise InputError(f"it has {len(names)} map(s). Give a file with {layout}.")
    return [0, 1] if len(names) == 2 else [0, 1, 2][-len(wanted) :]
