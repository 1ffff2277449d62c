"""One realisation of a configuration, from the unlensed sky to the SAT spectra.

Usage: python benchmarks/template.py CONFIG [NEW_DIR]. It prints the time, its share inside
ducc0, the transforms by kind, and the time as a multiple of one spin-2 synthesis at the LAT's
ℓmax. With NEW_DIR, a later run in that folder reuses the reconstruction.
"""

import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from soblike.pipeline.config import load_config
from soblike.pipeline.parallel import Team
from soblike.pipeline.pipeline import Pipeline
from soblike.sphere.alm import unit_alm
from soblike.sphere.grid import Grid

CALLS: Counter[str] = Counter()
SECONDS: Counter[str] = Counter()


def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = function(*args, **options)
        kind = "scalar" if options.get("spin") == 0 else "spin"
        label = f"{name}, {kind}, ℓmax {options['lmax']}" if "lmax" in options else name
        CALLS[label] += 1
        SECONDS[label] += time.perf_counter() - start  # type: ignore[assignment]
        return result

    return wrapper


def main() -> None:
    config, team = load_config(Path(sys.argv[1])), Team()
    # A realisation's own cost: the weights come from theory, and there is no mean field yet.
    config = config.model_copy(
        update={"tracers": config.tracers.model_copy(update={"weights": "theory"})}
    )
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        pipeline = Pipeline(config, Path(sys.argv[2] if sys.argv[2:] else folder), team)
        stage, simulator = pipeline.stage, pipeline.simulator
        assert stage is not None
        vars(stage)["_mean_field"] = ZeroMeanField()
        # Keeps these templates, made without a mean field, apart from a real run's.
        stage.training = range(0)
        reconstructor = stage.reconstructor
        _ = (
            reconstructor._footprint,
            reconstructor._estimator_grid,
            stage._grid,
            simulator.purifiers,
        )
        _ = stage.setup.design.tracers, pipeline.experiment.decoupling
        _ = reconstructor.sky.missing_bb
        print(f"set-up, once a run: {time.perf_counter() - start:.0f} s")

        transforms = ("synthesis", "adjoint_synthesis", "synthesis_general", "leg2map", "map2leg")
        for module, names in (
            (ducc0.sht, transforms),
            (ducc0.misc, ("get_deflected_angles", "lensing_rotate")),
        ):
            for name in names:
                setattr(module, name, timed(name, getattr(module, name)))
        start = time.perf_counter()
        pipeline.simulated("benchmark", config.sky, range(1, 2))
        total = time.perf_counter() - start

    for label, seconds in SECONDS.most_common():
        print(f"  {CALLS[label]:3d} × {label:<42}{seconds:6.1f} s")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    share = SECONDS.total() / total
    print(f"{total:.0f} s on {team.threads} threads, {share:.0%} in ducc0, {memory:.1f} GB")
    grid, alm = (
        Grid.gauss_legendre(2 * config.lat.lmax),
        unit_alm(np.random.default_rng(0), config.lat.lmax, count=2),
    )
    start = time.perf_counter()
    grid.synthesis(alm, 2)
    baseline = time.perf_counter() - start
    print(f"that is {total / baseline:.1f} spin-2 syntheses of {baseline:.1f} s")


class ZeroMeanField:
    def without(self, member: np.ndarray | None) -> float:
        return 0.0


if __name__ == "__main__":
    main()
