"""Galactic foregrounds as a Cobaya theory."""

from typing import Any

import numpy as np
from cobaya.theory import Theory

from soblike.inference.component import (
    Component,
    drop_unused_params,
    reported_by_cobaya,
    require,
)
from soblike.model.foregrounds import ForegroundModel
from soblike.model.jeffreys import MOMENT_BOUNDS, MomentErrors

MAX_MOMENTS_LMAX = 6000
_SWITCHES = {
    "moments": ("B_dust", "gamma_dust", "B_sync", "gamma_sync"),
    "jeffreys": ("b_dust", "b_sync"),
    "curvature": ("curv_dust", "curv_sync"),
}


class Foregrounds(Component, Theory):
    r"""
    $B$-mode spectra of Galactic dust and synchrotron, integrated over bandpasses, with an
    optional moment expansion \cite{Hertig:2024}.
    """

    moments: bool
    moments_lmax: int
    jeffreys: bool
    curvature: bool

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = None) -> Any:
        options = input_options or {}
        if options.get("jeffreys"):
            for component in MOMENT_BOUNDS:
                name = f"B_{component}"
                defaults["params"][name] = {
                    "derived": True,
                    "latex": defaults["params"][name]["latex"],
                }
        return drop_unused_params(defaults, options, _SWITCHES)

    def initialize(self) -> None:
        with reported_by_cobaya(self.log):
            for switch in _SWITCHES:
                require(isinstance(on := getattr(self, switch), bool), switch, on, "true or false")
            valid = isinstance(lmax := self.moments_lmax, int) and 2 <= lmax <= MAX_MOMENTS_LMAX
            require(valid, "moments_lmax", lmax, f"an integer from 2 to {MAX_MOMENTS_LMAX}")
            require(self.moments or not self.jeffreys, "jeffreys", True, "false, or set moments")
        self._models: dict[str, ForegroundModel] = {}
        self._moment_errors: MomentErrors | None = None

    def must_provide(self, **requirements: Any) -> None:
        """Take ``bb_foregrounds: {name: request}``, with a name for each likelihood.

        A request holds the arguments of `ForegroundModel`, and the likelihood's ``whiten``.
        """
        super().must_provide(**requirements)
        moments_lmax = self.moments_lmax if self.moments else None
        for name, request in (requirements.get("bb_foregrounds") or {}).items():
            arguments = {key: value for key, value in request.items() if key != "whiten"}
            self._models[name] = model = ForegroundModel(**arguments, moments_lmax=moments_lmax)
            if self.jeffreys and self._moment_errors is None:
                self._moment_errors = MomentErrors(model, request["whiten"])

    def calculate(self, state: Any, want_derived: bool = True, **params: float) -> bool:
        if self._moment_errors is not None:
            for component, (low, high) in MOMENT_BOUNDS.items():
                sigma = self._moment_errors(component, params[f"gamma_{component}"])
                params[f"B_{component}"] = amplitude = params[f"b_{component}"] * sigma
                if not low <= amplitude <= high:
                    return False
            if want_derived:
                state["derived"] = {f"B_{c}": params[f"B_{c}"] for c in MOMENT_BOUNDS}
        state["bb_foregrounds"] = {name: model(params) for name, model in self._models.items()}
        return True

    def get_bb_foregrounds(self, name: str) -> dict[str, np.ndarray]:
        """Bandpowers of each component, shape (n_bins, n_pairs), as requested under ``name``."""
        return self.current_state["bb_foregrounds"][name]
