"""What a map's header, or failing that the configuration, says about its conventions."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from soblike.errors import InputError

log = logging.getLogger(__name__)

_SPELLINGS = {
    "frame": {
        "equatorial": ("C", "Q", "CELESTIAL", "EQUATORIAL", "EQU", "ICRS", "FK5", "RA"),
        "galactic": ("G", "GALACTIC", "GAL", "GLON"),
    },
    "ordering": {"ring": ("RING",), "nested": ("NESTED", "NEST")},
    "polarization": {"COSMO": ("COSMO", "HEALPIX"), "IAU": ("IAU",)},
}
_DEFAULTS = {"frame": "equatorial", "ordering": "ring", "polarization": "COSMO", "unit": "uK_CMB"}
_MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0, "nK": 1e-3}
_SILENT = ("", "UNKNOWN", "NONE", "N/A")


@dataclass(frozen=True)
class Conventions:
    """What to assume where a header is silent; None leaves soblike's own convention."""

    unit: str | None = None
    polarization: str | None = None
    frame: str | None = None
    ordering: str | None = None

    def settle(self, what: str, stated: Any, source: str) -> str:
        """The convention for ``what``, given what the header of ``source`` states."""
        configured = getattr(self, what)
        if str(stated or "").strip().upper() in _SILENT:
            origin = "as configured" if configured else f"set assume.{what} to change that"
            value = configured or _DEFAULTS[what]
            log.info("%s: the header gives no %s; assuming %s (%s).", source, what, value, origin)
            return value
        value = parse_unit(str(stated)) if what == "unit" else _spelled(what, str(stated))
        if what == "unit" and "_" not in value:
            # A bare K, mK or uK leaves open whether it is CMB or Rayleigh-Jeans temperature.
            value += "_" + (configured or _DEFAULTS[what]).partition("_")[2]
            log.info("%s: the header's unit is %s; assuming %s.", source, stated, value)
        if configured not in (None, value):
            log.warning("%s: using the header's %s, %s, not assume.%s.", source, what, value, what)
        return value


def parse_unit(text: str) -> str:
    """A temperature unit spelt as K, mK, uK or nK, followed by _CMB or _RJ if it says so."""
    plain = re.sub(r"[^a-z]|mathrm|rm(?=\W)|text", "", re.sub("[μµ]", "u", text).lower())
    match = re.fullmatch(
        r"(u|mu|micro|m|milli|n|nano|)k(?:elvin)?(cmb|thermo[a-z]*|rj|antenna|)", plain
    )
    if not match:
        raise InputError(f"its unit, '{text}', is not K, mK or uK (CMB or RJ). Convert the map.")
    prefix = {"mu": "u", "micro": "u"}.get(match[1], match[1][:1])
    kind = {"": "", "rj": "_RJ", "antenna": "_RJ"}.get(match[2], "_CMB")
    return f"{prefix}K{kind}"


def microkelvin_cmb(unit: str, cmb_per_rj: float | None) -> float:
    """μK_CMB in one ``unit``, for a band with the given ratio of the two temperatures."""
    scale, _, kind = unit.partition("_")
    if kind != "RJ":
        return _MICROKELVIN[scale]
    if cmb_per_rj is None:
        raise InputError(f"it is in {unit} but has no frequency. Convert it to uK_CMB.")
    return _MICROKELVIN[scale] * cmb_per_rj


def first_stated(header: Mapping[str, Any], *keys: str) -> Any:
    return next((header[key] for key in keys if header.get(key)), None)


def _spelled(what: str, stated: str) -> str:
    for value, spellings in _SPELLINGS[what].items():
        if stated.strip().upper() in spellings:
            return value
    known = " or ".join(_SPELLINGS[what])
    raise InputError(f"its header gives the {what} as '{stated}'. Convert the map to {known}.")
