"""CAR images as grids of whole rings."""

from typing import Any

import numpy as np
from astropy.wcs import WCS
from scipy import fft

from soblike.errors import InputError
from soblike.sphere.grid import Grid


def check_projection(image: np.ndarray, header: Any) -> None:
    if image.ndim < 2 or not str(header.get("CTYPE1", "")).endswith("CAR"):
        raise InputError("it is an image but not in CAR projection. Give CAR or HEALPix.")


def read_car(image: np.ndarray, header: Any, frame: str, *, unbin: bool) -> tuple[np.ndarray, Grid]:
    """Values, shape (n_components, n_pix), padded with NaN to whole rings, and their grid.

    These are pixell's files, but pixell is not used: it brings numba, with which every
    ``cobaya-run`` spends its first seconds compiling.
    """
    wcs = WCS(header).sub(2)
    if wcs.wcs.crval[1] != 0 or wcs.pixel_scale_matrix[[0, 1], [1, 0]].any():
        raise InputError("its rows are not at constant latitude. Reproject it with CRVAL2 = 0.")
    sky = image.reshape(-1, *image.shape[-2:])
    if unbin:
        sky = np.where(np.isnan(sky), np.nan, _without_pixel_window(np.nan_to_num(sky)))
    step = np.radians(wcs.pixel_scale_matrix.diagonal())
    longitude, latitude = (
        np.radians(wcs.wcs.crval[axis]) + step[axis] * (np.arange(n) + 1 - wcs.wcs.crpix[axis])
        for axis, n in enumerate(image.shape[:-3:-1])
    )
    nphi = round(2 * np.pi / abs(step[0]))
    if abs(nphi * abs(step[0]) / (2 * np.pi) - 1) > 1e-6:
        raise InputError("its pixel width does not divide 360°. Reproject it to one that does.")
    rows, columns = np.argsort(-latitude), np.argsort(longitude)[:nphi]
    values = np.full((len(sky), len(rows), nphi), np.nan, dtype=image.dtype)
    values[..., : len(columns)] = sky[:, rows][..., columns]
    theta = np.clip(np.pi / 2 - latitude[rows], 0, np.pi)
    area = np.sin(theta) * abs(step.prod())
    grid = Grid(theta, np.full(len(rows), longitude.min()), np.full(len(rows), nphi), area, frame)
    return values.reshape(len(sky), -1), grid


def _without_pixel_window(sky: np.ndarray) -> np.ndarray:
    rows, columns = sky.shape[-2:]
    window = np.outer(np.sinc(fft.fftfreq(rows)), np.sinc(fft.rfftfreq(columns)))
    return fft.irfft2(fft.rfft2(sky) / window, (rows, columns))
