"""Recompute the Planck 2018 spectra that soblike ships."""

import camb
import numpy as np

from soblike.arrays import dl_factor
from soblike.model.cmb import PLANCK_2018, PLANCK_2018_TABLE, run_camb

LMAX = 6143

np.savetxt(
    PLANCK_2018_TABLE,
    np.column_stack([np.arange(LMAX + 1), (run_camb({}, lmax=LMAX).rows * dl_factor(LMAX)).T]),
    fmt="%.7g",
    header=f"CAMB {camb.__version__} for {PLANCK_2018}\n"
    "l, then l(l+1)C_l/2pi of: TT EE BB TE (uK^2) unlensed, lensed, and tensor "
    "(r = 1, nt = 0); convergence",
)
