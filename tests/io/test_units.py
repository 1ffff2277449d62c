import numpy as np
import pytest

from soblike import InputError
from soblike.io.units import Temperature, map_unit, to_gigahertz


@pytest.mark.parametrize(
    ("text", "microkelvin", "kind"),
    [
        ("K", 1e6, None),
        ("Kelvin", 1e6, None),
        ("KCMB", 1e6, "CMB"),
        ("K(CMB)", 1e6, "CMB"),
        ("K_thermo", 1e6, "CMB"),
        ("MK", 1e3, None),
        ("mK, thermodynamic", 1e3, "CMB"),
        ("millikelvin antenna", 1e3, "RJ"),
        ("muK_RJ", 1, "RJ"),
        ("micro K", 1, None),
        ("[µK]", 1, None),
        (r"$\mu$K$_{\rm CMB}$", 1, "CMB"),
        (r"$\mu\mathrm{K}$", 1, None),
        ("10**-6 K", 1, None),
        ("10**(-3) K_CMB", 1e3, "CMB"),
        ("10^-6 K", 1, None),
        ("1e-6 K", 1, None),
        ("2.7255 K", 2.7255e6, None),
        ("nK", 1e-3, None),
    ],
)
def test_temperatures(text, microkelvin, kind):
    assert map_unit(text) == Temperature(microkelvin, kind)


@pytest.mark.parametrize(
    "text",
    ["K_CMB^2", "(K_CMB)^2", "uK2", "μK²", "1/K", "MJy/sr", "K km/s", "uK arcmin", "pW", "0 K"],
)
def test_other_units_are_no_temperature(text):
    with pytest.raises(InputError, match="its unit"):
        map_unit(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("HZ", 1.5e11),
        ("MHz", 1.5e5),
        ("thz", 0.15),
        ("cm^-1", 5.003461),
        ("cm-1", 5.003461),
        ("cm⁻¹", 5.003461),
        ("icm", 5.003461),
        ("mm", 1.998616),
        ("microns", 1998.616),
    ],
)
def test_frequencies(text, value):
    assert to_gigahertz(np.array([value]), text) == pytest.approx(150, rel=1e-6)
