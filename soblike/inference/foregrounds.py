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

MAX_MOMENTS_LMAX = 6000
_SWITCHES = {
    "moments": ("B_dust", "gamma_dust", "B_sync", "gamma_sync"),
    "curvature": ("curv_dust", "curv_sync"),
}


class Foregrounds(Component, Theory):
    r"""
    $B$-mode spectra of Galactic dust and synchrotron, integrated over bandpasses, with an
    optional moment expansion \cite{Hertig:2024}.
    """

    moments: bool
    moments_lmax: int
    curvature: bool

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = None) -> Any:
        return drop_unused_params(defaults, input_options or {}, _SWITCHES)

    def initialize(self) -> None:
        with reported_by_cobaya(self.log):
            for switch in _SWITCHES:
                require(isinstance(on := getattr(self, switch), bool), switch, on, "true or false")
            valid = isinstance(lmax := self.moments_lmax, int) and 2 <= lmax <= MAX_MOMENTS_LMAX
            require(valid, "moments_lmax", lmax, f"an integer from 2 to {MAX_MOMENTS_LMAX}")
        self._models: dict[str, ForegroundModel] = {}

    def must_provide(self, **requirements: Any) -> None:
        """Take ``bb_foregrounds: {name: arguments of ForegroundModel}``, a name a likelihood."""
        super().must_provide(**requirements)
        moments_lmax = self.moments_lmax if self.moments else None
        for name, request in (requirements.get("bb_foregrounds") or {}).items():
            self._models[name] = ForegroundModel(**request, moments_lmax=moments_lmax)

    def calculate(self, state: Any, want_derived: bool = True, **params: float) -> None:
        state["bb_foregrounds"] = {name: model(params) for name, model in self._models.items()}

    def get_bb_foregrounds(self, name: str) -> dict[str, np.ndarray]:
        """Bandpowers of each component, shape (n_bins, n_pairs), as requested under ``name``."""
        return self.current_state["bb_foregrounds"][name]
