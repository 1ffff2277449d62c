"""Pure-B bandpowers of 25 fields at nside 512, all pairs: soblike against NaMaster.

Usage: python benchmarks/spectra.py [N]. NaMaster is timed on N fields (default 25) and scaled
up, as its cost is the same for each. Its coupling matrices are not counted; soblike's are.
"""

import resource
import sys
import time
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from soblike.pipeline.config import Config
from soblike.pipeline.experiment import Experiment
from soblike.pipeline.parallel import Team
from soblike.pipeline.simulation import Simulator
from soblike.sphere.grid import Grid


def time_namaster(mask: np.ndarray, maps: list[np.ndarray], count: int, **options: Any) -> float:
    import pymaster as nmt

    start = time.perf_counter()
    fields = [
        nmt.NmtField(mask, [m.real, m.imag], purify_b=True, lite=True, **options)
        for m in maps[:count]
    ]
    made = time.perf_counter()
    pairs = [nmt.compute_coupled_cell(*p) for p in combinations_with_replacement(fields, 2)]
    all_pairs = len(maps) * (len(maps) + 1) / 2
    return (made - start) * len(maps) / count + (time.perf_counter() - made) * all_pairs / len(
        pairs
    )


def main() -> None:
    threads = Team().threads
    config = Config.model_validate({"sat": {"nside": 512}, "template": {"source": "gaussian"}})
    experiment, sphere = Experiment(config), Grid.healpix(512)
    simulator = Simulator(experiment, reused=False)
    whole = simulator.observer.grid.on_whole_sphere
    maps = [whole(stokes, fill=0) for _, stokes in simulator.maps(0, config.sky)]

    start = time.perf_counter()
    alms = experiment.engines[0].purifier(sphere)(maps)
    experiment.bandpowers(experiment.map_spectra(alms[None]))
    ours = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{len(maps)} fields, {threads} threads\nsoblike {ours:26.1f} s, {memory:.2f} GB")

    mask, count = experiment.weights.on(sphere), int(sys.argv[1]) if sys.argv[1:] else 25
    reduced = {"lmax": 450, "lmax_mask": 450, "n_iter": 0, "n_iter_mask": 0}
    for label, options in (("reduced", reduced), ("defaults", {})):
        theirs = time_namaster(mask, maps, count, **options)
        print(f"NaMaster, {label:<16}{theirs:8.1f} s, {theirs / ours:.1f} times longer")


if __name__ == "__main__":
    main()
