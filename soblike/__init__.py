"""CMB B-mode analysis with delensing, after Hertig et al. 2024.

The names in ``__all__`` are the public interface; the subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from soblike.errors import InputError

if TYPE_CHECKING:
    from soblike.inference.fiducial_cmb import FiducialCMB
    from soblike.inference.fit import best_fit, fisher_errors, model_spectra
    from soblike.inference.foregrounds import Foregrounds
    from soblike.inference.independent_steps import independent_steps
    from soblike.inference.likelihood import BBLikelihood

__version__ = "0.1.0"
__all__ = [
    "BBLikelihood",
    "FiducialCMB",
    "Foregrounds",
    "InputError",
    "best_fit",
    "fisher_errors",
    "independent_steps",
    "model_spectra",
]

# Imported on first use, so that the command line starts without Cobaya.
_MODULES = {
    "BBLikelihood": "likelihood",
    "FiducialCMB": "fiducial_cmb",
    "Foregrounds": "foregrounds",
    "best_fit": "fit",
    "fisher_errors": "fit",
    "independent_steps": "independent_steps",
    "model_spectra": "fit",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'soblike' has no attribute {name!r}")
    return getattr(import_module(f"soblike.inference.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
