"""Galactic foregrounds as a Cobaya theory."""

from functools import cached_property
from typing import Any

import numpy as np
from cobaya.theory import Theory

from soblike.errors import InputError, suggestion
from soblike.inference.component import (
    Component,
    add_band_params,
    drop_unused_params,
    name_list,
    reported_by_cobaya,
    require,
)
from soblike.io.dataset import Band
from soblike.model.decorrelation import SCALINGS
from soblike.model.foregrounds import COMPONENTS, SYNCHROTRON_BELOW_GHZ, ForegroundModel, measurable
from soblike.model.jeffreys import MomentErrors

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
    decorrelation: bool | str
    shifts: list[str]

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = None) -> Any:
        options = input_options or {}
        if options.get("jeffreys"):
            for component in COMPONENTS:
                name = f"B_{component}"
                defaults["params"][name] = {
                    "derived": True,
                    "latex": defaults["params"][name]["latex"],
                }
        add_band_params(defaults, options.get("shifts") or [], "shift", r"\delta", centre=0.0)
        switches = _SWITCHES | {"decorrelation": ("Delta_dust", "Delta_sync")}
        return drop_unused_params(defaults, options, switches)

    def initialize(self) -> None:
        with reported_by_cobaya(self.log):
            for switch in _SWITCHES:
                require(isinstance(on := getattr(self, switch), bool), switch, on, "true or false")
            valid = isinstance(lmax := self.moments_lmax, int) and 2 <= lmax <= MAX_MOMENTS_LMAX
            require(valid, "moments_lmax", lmax, f"an integer from 2 to {MAX_MOMENTS_LMAX}")
            require(self.moments or not self.jeffreys, "jeffreys", True, "false, or set moments")
            form = "flat" if self.decorrelation is True else self.decorrelation
            require(
                form in (False, *SCALINGS), "decorrelation", form, f"false, {', '.join(SCALINGS)}"
            )
            self._options: dict[str, Any] = {
                "moments_lmax": self.moments_lmax if self.moments else None,
                "decorrelation": SCALINGS.get(str(form)),
                "shifted": name_list("shifts", self.shifts or []),
            }
        self._bands: list[Band] = []
        self._models: dict[str, ForegroundModel] = {}
        self._whiteners: list[Any] = []

    def must_provide(self, **requirements: Any) -> None:
        """Take ``bb_foregrounds: {name: request}``, with a name for each likelihood.

        A request holds the arguments of `ForegroundModel`, and the likelihood's ``whiten``.
        """
        super().must_provide(**requirements)
        for name, request in (requirements.get("bb_foregrounds") or {}).items():
            arguments = {key: value for key, value in request.items() if key != "whiten"}
            self._models[name] = ForegroundModel(**arguments, **self._options)
            self._bands += request["bands"]
            self._whiteners.append(request["whiten"])

    @cached_property
    def moment_errors(self) -> MomentErrors:
        """σ_B(γ) under the first likelihood."""
        return MomentErrors(next(iter(self._models.values())), self._whiteners[0])

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        names = dict.fromkeys(band.name for band in self._bands)
        with reported_by_cobaya(self.log):
            for name in self._options["shifted"]:
                if name not in names:
                    hint = suggestion(name, names)
                    raise InputError(f"shifts names '{name}', not a band in use. {hint}")
        sampled = provider.model.parameterization.sampled_params()
        if "A_sync" in sampled and not measurable(self._bands)[0]:
            self.mpi_warning(
                "No band is below %d GHz, so synchrotron can stand in for the CMB, and r will "
                "depend on its priors. Fix A_sync, alpha_sync, beta_sync and epsilon_ds.",
                SYNCHROTRON_BELOW_GHZ,
            )

    def calculate(self, state: Any, want_derived: bool = True, **params: float) -> None:
        if self.jeffreys:
            state["derived"] = {
                f"B_{c}": params[f"b_{c}"] * self.moment_errors(c, params[f"gamma_{c}"])
                for c in COMPONENTS
            }
            params |= state["derived"]
        state["bb_foregrounds"] = {name: model(params) for name, model in self._models.items()}

    def get_bb_foregrounds(self, name: str) -> dict[str, np.ndarray]:
        """Bandpowers of each component, shape (n_bins, n_pairs), as requested under ``name``."""
        return self.current_state["bb_foregrounds"][name]
