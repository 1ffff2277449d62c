"""The SAT bands' bandpasses."""

import logging
from collections.abc import Sequence

from soblike.config.sat import Sat, SatBand
from soblike.io.dataset import Band
from soblike.io.text.bandpass import read_bandpass

log = logging.getLogger(__name__)


def sat_bands(sat: Sat) -> tuple[Band, ...]:
    return tuple(_band(name, settings) for name, settings in sat.bands.items())


def cmb_bands(bands: Sequence[Band]) -> list[Band]:
    """Those that measure the CMB best; all, if none is between 70 and 170 GHz."""
    return [band for band in bands if 70 < band.mean_frequency < 170] or list(bands)


def _band(name: str, settings: SatBand) -> Band:
    if settings.bandpass is not None:
        band = read_bandpass(settings.bandpass, name)
        if settings.frequency and not 0.5 < band.mean_frequency / settings.frequency < 2:
            log.warning(
                "%s: it is centred on %.3g GHz, far from its band's frequency, and is used all the "
                "same. State the table's unit, as in '# frequency [1/cm], transmission'.",
                settings.bandpass,
                band.mean_frequency,
            )
        return band
    assert settings.frequency is not None
    return Band.delta(name, settings.frequency)
