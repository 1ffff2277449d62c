"""Tiny input files written from the formats' conventions, independently of soblike's readers.

`Example.expected` is None where the file must be refused. Otherwise it holds, by kind:

stokes     (Q, U) of every observed pixel, in uK_CMB, with the COSMO sign of U
hits       the hit count of every observed pixel
kappa      the value of every pixel, or of every alm coefficient
bandpass   the (lowest, highest) frequency of a flat band, in GHz
sacc       the value of every BB bandpower, in uK_CMB^2

A silent header means uK_CMB, COSMO, RING and GHz, but a CAR map with a STOKES axis is read as
pixell reads it. The SRoll2 and WMAP layouts follow the headers published at
sroll20.ias.u-psud.fr and lambda.gsfc.nasa.gov. The other files imitate a style, not one release.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import healpy as hp
import numpy as np
import sacc
from astropy.io import fits
from astropy.table import Table
from pixell import enmap

NSIDE = 8
NPIX = hp.nside2npix(NSIDE)
UNOBSERVED = np.arange(NPIX) % 4 == 0
IQU = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]
GHZ = np.linspace(80.0, 110.0, 31)
FLAT = np.ones_like(GHZ)
ERROR = np.linspace(0.01, 0.04, GHZ.size)
LIGHT_SPEED = 299.792458  # mm GHz
BANDPOWER = 2e-6  # uK_CMB^2


class Example(NamedTuple):
    name: str
    kind: str
    write: Callable[[Path], None]
    expected: tuple[float, float] | float | None


EXAMPLES: list[Example] = []


def example(kind, expected, *, suffix=".fits"):
    """Add the decorated builder to EXAMPLES, under a file name made from its own."""

    def register(write):
        EXAMPLES.append(Example(write.__name__ + suffix, kind, write, expected))
        return write

    return register


def column(name, value, unit=None, form="E"):
    return fits.Column(name, form, unit=unit, array=np.full(NPIX, value))


def healpix_table(columns, **cards):
    header = dict(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=NSIDE, INDXSCHM="IMPLICIT")
    return fits.BinTableHDU.from_columns(columns, fits.Header(header | cards))


def save(path, *extensions, **primary_cards):
    primary = fits.PrimaryHDU(header=fits.Header(primary_cards))
    fits.HDUList([primary, *extensions]).writeto(path, overwrite=True)


def constant_maps(*values):
    return np.outer(values, np.ones(NPIX))


def save_car(path, values, **cards):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(5))
    planes = np.multiply.outer(values, np.ones(shape))
    enmap.write_fits(str(path), enmap.enmap(planes, wcs), extra=cards)


# HEALPix polarization maps


def planck_frequency_table():
    stokes = {"I_STOKES": 40e-6, "Q_STOKES": 2e-6, "U_STOKES": -3e-6}
    columns = [column(k, np.where(UNOBSERVED, hp.UNSEEN, v), "Kcmb") for k, v in stokes.items()]
    columns.append(column("HITS", np.where(UNOBSERVED, 0, 120), form="J"))
    for i, pair in enumerate(["II", "IQ", "IU", "QQ", "QU", "UU"]):
        columns.append(column(f"{pair}_COV", (5 + i) * 1e-10, "Kcmb^2"))
    return healpix_table(columns, ORDERING="NESTED", POLCCONV="COSMO", BAD_DATA=hp.UNSEEN)


def wmap_tables():
    stokes = healpix_table(
        [
            column("TEMPERATURE", 0.04, "mK"),
            column("Q_POLARISATION", 0.002, "mK,thermodynamic"),
            column("U_POLARISATION", -0.003, "mK,thermodynamic"),
            column("N_OBS", 700, "counts"),
        ],
        ORDERING="NESTED",
        EXTNAME="Stokes Maps",
    )
    weights = {"N_OBS": 700, "QQ": 340, "QU": 15, "UU": 360}
    noise = healpix_table([column(k, v, "counts") for k, v in weights.items()], ORDERING="NESTED")
    return stokes, noise


@example("stokes", (2.0, -3.0))
def planck_frequency_map(path):
    """Planck HFI map from SRoll2: ten columns, Kcmb, NESTED, single-precision BAD_DATA."""
    save(path, planck_frequency_table())


@example("stokes", (2.0, -3.0))
def planck_cmb_inpainted(path):
    """Planck CMB map, with confidence masks and inpainted copies beside the measured maps."""
    columns = []
    for suffix, values in (("", (40, 2, -3)), ("_INP", (50, 6, 7))):
        for letter, value in zip("IQU", values, strict=True):
            columns.append(column(f"{letter}_STOKES{suffix}", value * 1e-6, "K_CMB"))
        columns += [column(f"TMASK{suffix}", 1), column(f"PMASK{suffix}", 1)]
    save(path, healpix_table(columns, ORDERING="NESTED", POLCCONV="COSMO"))


@example("stokes", (2.0, -3.0))
def wmap_band_map(path):
    """WMAP band map: 'mK,thermodynamic', and a second table of noise weights."""
    save(path, *wmap_tables(), TELESCOP="WMAP", STOKES="IQU")


@example("stokes", None)
def wmap_temperature_and_polarized_weights(path):
    """WMAP-style file with a temperature and QQ, QU, UU weights, but no Q or U."""
    temperature = healpix_table([column("TEMPERATURE", 0.04, "mK"), column("N_OBS", 700)])
    save(path, temperature, wmap_tables()[1], TELESCOP="WMAP")


@example("stokes", (2.0, -3.0), suffix=".fits.gz")
def healpy_partial_iau(path):
    """Gzipped healpy partial-sky map: a leading PIXEL column, NESTED and POLCCONV = IAU."""
    maps = constant_maps(40, 2, 3)
    maps[:, UNOBSERVED] = hp.UNSEEN
    cards = [("POLCCONV", "IAU")]
    hp.write_map(
        path, maps, nest=True, partial=True, dtype=np.float32, extra_header=cards, overwrite=True
    )


@example("stokes", None)
def healpy_covariance(path):
    """The six unitless columns II, IQ, IU, QQ, QU, UU that healpy gives a pixel covariance."""
    hp.write_map(path, constant_maps(9, 1, 2, 18, 3, 19), dtype=np.float64, overwrite=True)


@example("stokes", (2.0, -3.0))
def vector_rows_mixed_units(path):
    """HEALPix table with many pixels in each row, as in 1024E files, and a unit per column."""
    columns = [
        fits.Column(name, "256E", unit=unit, array=np.full((NPIX // 256, 256), value))
        for name, unit, value in zip(IQU, ("K", "mK", "uK"), (40e-6, 2e-3, -3), strict=True)
    ]
    save(path, healpix_table(columns))


@example("stokes", (2.0, -3.0))
def scaled_integers(path):
    """FITS table of 16-bit integers with TSCAL and TZERO, and TNULL in unobserved pixels."""
    columns = [
        column(name, np.where(UNOBSERVED, -32768, stored), "uK_CMB", "I")
        for name, stored in zip(IQU, (120, -32, -52), strict=True)
    ]
    save(path, healpix_table(columns))
    with fits.open(path, mode="update") as hdus:
        for i in (1, 2, 3):
            hdus[1].header.update({f"TSCAL{i}": 0.25, f"TZERO{i}": 10.0, f"TNULL{i}": -32768})


@example("stokes", (2.0, -3.0))
def own_bad_data_value(path):
    """HEALPix table whose BAD_DATA sentinel is not the usual -1.6375e30."""
    columns = [
        column(name, np.where(UNOBSERVED, -999.9, value), "uK_CMB")
        for name, value in zip(IQU, (40, 2, -3), strict=True)
    ]
    save(path, healpix_table(columns, BAD_DATA=-999.9))


@example("stokes", (2.0, -3.0))
def convention_in_primary_header(path):
    """HEALPix map that, like WMAP's, describes itself in the primary header: here IAU."""
    columns = [column(k, v, "uK_CMB") for k, v in zip(IQU, (40, 2, 3), strict=True)]
    save(path, healpix_table(columns), POLCCONV="IAU")


@example("stokes", (2.0, -3.0))
def errors_before_values(path):
    """Table saved by hand in which each error column comes before its Stokes parameter."""
    values = {"Q_ERR": 5, "Q_STOKES": 2, "U_ERR": 6, "U_STOKES": -3}
    save(path, healpix_table([column(k, v, "uK_CMB") for k, v in values.items()]))


@example("stokes", None)
def polarized_intensity_and_angle(path):
    """Three HEALPix columns that hold intensity, polarized intensity and angle."""
    columns = [column("I", 40, "uK_CMB"), column("P", 3.6, "uK_CMB"), column("PSI", 28, "deg")]
    save(path, healpix_table(columns))


# CAR polarization maps


@example("stokes", (2.0, -3.0))
def act_iau(path):
    """ACT-style IQU cube in the IAU convention, under pixell's second spelling, POLCONV."""
    save_car(path, [40, 2, 3], CTYPE3="STOKES", POLCONV="IAU", BUNIT="uK")


@example("stokes", (2.0, -3.0))
def car_cosmo_kelvin(path):
    """A pixell cube in kelvin whose POLCCONV = COSMO overrides the IAU default of STOKES."""
    save_car(path, [40e-6, 2e-6, -3e-6], CTYPE3="STOKES", POLCCONV="COSMO", BUNIT="K")


@example("stokes", (2.0, -3.0))
def car_stokes_quv(path):
    """FITS cube whose STOKES axis starts at 2, so that its three planes are Q, U and V."""
    axis = dict(CTYPE3="STOKES", CRPIX3=1.0, CRVAL3=2.0, CDELT3=1.0)
    save_car(path, [2, 3, 7], POLCCONV="IAU", BUNIT="uK", **axis)


@example("stokes", (2.0, -3.0))
def car_radio_cube(path):
    """Radio-style cube with a frequency axis of length one before an IQUV STOKES axis."""
    axes = dict(CTYPE3="FREQ", CRVAL3=93e9, CTYPE4="STOKES", CRPIX4=1.0, CRVAL4=1.0, CDELT4=1.0)
    save_car(path, [[40], [2], [3], [7]], POLCCONV="IAU", BUNIT="uK_CMB", **axes)


@example("stokes", None)
def car_frequency_cube(path):
    """FITS cube whose three planes are frequencies, not Stokes parameters."""
    axis = dict(CTYPE3="FREQ", CUNIT3="Hz", CRPIX3=1.0, CRVAL3=90e9, CDELT3=60e9)
    save_car(path, [40, 50, 60], BUNIT="uK", **axis)


@example("stokes", (2.0, -3.0))
def car_galactic(path):
    """A pixell cube in Galactic coordinates, in mK_CMB."""
    save_car(path, [0.04, 0.002, -0.003], CTYPE1="GLON-CAR", CTYPE2="GLAT-CAR", BUNIT="mK_CMB")


@example("stokes", None)
def car_inverse_variance(path):
    """ACT-style inverse variances of I, Q and U, told from a map only by BUNIT."""
    save_car(path, [0.02, 0.01, 0.011], CTYPE3="STOKES", POLCCONV="COSMO", BUNIT="uK^-2")


# Hit maps


@example("hits", 120)
def planck_hits(path):
    """The HITS column of a Planck HFI map, between the Stokes and covariance columns."""
    save(path, planck_frequency_table())


@example("hits", 700)
def wmap_hits(path):
    """The floating-point N_OBS column of a WMAP band map."""
    save(path, *wmap_tables(), TELESCOP="WMAP", STOKES="IQU")


@example("hits", 40000)
def unsigned_hits(path):
    """Map-maker hit counts as FITS unsigned 16-bit integers, which TZERO offsets."""
    hits = fits.Column("HITS", "I", bzero=32768, array=np.full(NPIX, 40000, dtype=np.uint16))
    save(path, healpix_table([hits], ORDERING="NESTED"))


# Lensing convergence


@example("kappa", 0.25)
def klm_single_precision(path):
    """Convergence coefficients from healpy's write_alm, in single precision."""
    hp.write_alm(path, np.full(hp.Alm.getsize(8), 0.25 + 0j), out_dtype=np.float32, overwrite=True)


@example("kappa", 0.25)
def klm_truncated_in_m(path):
    """Coefficients from write_alm with lmax 9 and mmax 5: 45 rows, as many as lmax 8 has."""
    hp.write_alm(path, np.full(hp.Alm.getsize(9), 0.25 + 0j), mmax=5, overwrite=True)


@example("kappa", 0.25)
def kappa_after_mask(path):
    """HEALPix convergence map whose first column is the analysis mask."""
    save(path, healpix_table([column("MASK", 1), column("KAPPA", 0.25)], ORDERING="NESTED"))


# Bandpasses


@example("bandpass", (80.0, 110.0), suffix=".txt")
def hfi_wavenumbers(path):
    """Text export of a Planck HFI band: inverse centimetres, uncertainties and flags."""
    header = "Planck HFI 100 GHz band\nWAVENUMBER [cm^-1]  TRANSMISSION  UNCERTAINTY  FLAG"
    np.savetxt(path, np.c_[10 * GHZ / LIGHT_SPEED, FLAT, ERROR, 0 * FLAT], header=header)


@example("bandpass", (80.0, 110.0), suffix=".csv")
def indexed_csv(path):
    """CSV export of a Planck band with a row number before the wavenumber."""
    rows = np.c_[1 + np.arange(GHZ.size), 10 * GHZ / LIGHT_SPEED, FLAT, ERROR]
    header = "index,wavenumber_invcm,transmission,uncertainty"
    np.savetxt(path, rows, fmt="%.10g", delimiter=",", header=header, comments="")


@example("bandpass", (80.0, 110.0), suffix=".tbl")
def ipac_hertz(path):
    """Simons Observatory-style IPAC table, with Hz stated only in the row of units."""
    names = ["bandpass_frequency", "bandpass_weight"]
    table = Table([GHZ * 1e9, FLAT], names=names, units={names[0]: "Hz"})
    table.write(path, format="ascii.ipac", overwrite=True)


@example("bandpass", (80.0, 110.0), suffix=".txt")
def other_units_in_comments(path):
    """BICEP-style table in GHz, under a long comment that mentions other units in passing."""
    header = (
        "Spectral response of the 3 mm receiver\n"
        "Measured with a spectrometer of resolution 0.03 cm^-1, chopped at 10 Hz\n"
        "\n"
        "Column 1: frequency [GHz]\n"
        "Column 2: response"
    )
    np.savetxt(path, np.c_[GHZ, FLAT], header=header)


@example("bandpass", (80.0, 110.0), suffix=".txt")
def wavelength_microns(path):
    """Filter curve by increasing wavelength in microns, so by decreasing frequency."""
    rows = np.c_[1e3 * LIGHT_SPEED / GHZ[::-1], FLAT]
    np.savetxt(path, rows, header="wavelength (micron)  transmission")


@example("bandpass", (80.0, 110.0), suffix=".csv")
def spreadsheet_megahertz(path):
    """Spreadsheet CSV in MHz, with a byte-order mark, quoted names and CRLF line ends."""
    lines = ['"Frequency (MHz)","Response"', *(f"{1e3 * nu:.0f},1" for nu in GHZ), ""]
    Path(path).write_bytes("\r\n".join(lines).encode("utf-8-sig"))


@example("bandpass", (80.0, 110.0), suffix=".ecsv")
def ecsv_millimetres(path):
    """Astropy ECSV table of wavelengths, with mm stated only in the YAML header."""
    names = ["wavelength", "transmission"]
    table = Table([LIGHT_SPEED / GHZ, FLAT], names=names, units={names[0]: "mm"})
    table.write(path, format="ascii.ecsv", overwrite=True)


# SACC files


def spectra(values, *, nu_scale=1.0, order=slice(None), **units):
    """One band at 93 GHz, with eight constant bandpowers for each data type in `values`."""
    ell = np.arange(121)
    centres = np.arange(34.5, 110, 10)[order]
    weights = (abs(ell[:, None] - centres) < 5) / 10
    data = sacc.Sacc()
    data.add_tracer(
        "NuMap",
        "band1",
        quantity="cmb_polarization",
        spin=2,
        nu=nu_scale * np.array([92.0, 93.0, 94.0]),
        bandpass=np.array([0.0, 1.0, 0.0]),
        ell=ell,
        beam=np.ones(ell.size),
        **units,
    )
    for data_type, value in values.items():
        window = sacc.BandpowerWindow(ell, weights)
        bandpowers = np.full(centres.size, value)
        data.add_ell_cl(data_type, "band1", "band1", centres, bandpowers, window=window)
    data.add_covariance(np.diag((0.1 * data.mean) ** 2))
    return data


@example("sacc", BANDPOWER)
def bbpower_all_polarizations(path):
    """BBPower-style file in which the EE and EB rows come before BB."""
    values = {"cl_ee": 4e-4, "cl_eb": 3e-7, "cl_bb": BANDPOWER}
    spectra(values, nu_unit="GHz", map_unit="uK_CMB").save_fits(str(path), overwrite=True)


@example("sacc", BANDPOWER)
def millikelvin_and_hertz(path):
    """SACC file whose NuMap tracer states map_unit = mK_CMB and nu_unit = Hz."""
    data = spectra({"cl_bb": BANDPOWER * 1e-6}, nu_scale=1e9, nu_unit="Hz", map_unit="mK_CMB")
    data.save_fits(str(path), overwrite=True)


@example("sacc", BANDPOWER, suffix=".hdf5")
def hdf5_descending_bins(path):
    """SACC's HDF5 container, with its default units and the highest multipoles first."""
    spectra({"cl_bb": BANDPOWER}, order=slice(None, None, -1)).save_hdf5(str(path), overwrite=True)


@example("sacc", None)
def no_bb_rows(path):
    """BBPower-style file with EE, EB and BE rows only."""
    values = {"cl_ee": 4e-4, "cl_eb": 3e-7, "cl_be": 3e-7}
    spectra(values, map_unit="uK_CMB").save_fits(str(path), overwrite=True)
