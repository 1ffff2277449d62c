"""Spectra in the forms that Cobaya's ``camb`` returns, and what ``classy`` needs to match it."""

from typing import Any

from soblike.model.seds import T_CMB

# Squared units, relative to μK², under the names that Cobaya's Boltzmann codes use.
UNITS = {"muK2": 1.0, "FIRASmuK2": 1.0, "K2": 1e-12, "FIRASK2": 1e-12, "1": (1e6 * T_CMB) ** -2}
_CLASS_LENSING = {"accurate_lensing": 1, "k_max_tau0_over_l_max": 6}


def make_class_lensing_accurate(theory: Any) -> dict[str, Any]:
    """Give a ``classy`` the settings that its lensing BB needs, and return those that were new.

    With tensor modes, Cobaya turns CLASS's full Limber scheme off. The potential then lacks its
    small scales, and the lensing BB is 4% low. The user's own settings are kept.
    """
    arguments = getattr(theory, "extra_args", None) or {}
    if str(arguments.get("want_lcmb_full_limber")).lower() not in ("no", "n", "false"):
        return {}
    added = {name: value for name, value in _CLASS_LENSING.items() if name not in arguments}
    arguments.update(added)
    return added
