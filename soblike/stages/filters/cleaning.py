"""Cleaning maps of the E-modes that their holes and their observation matrix leak into B."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice

import numpy as np
from tqdm import tqdm

from soblike.errors import InputError
from soblike.runtime.team import Team
from soblike.spectra.filtering.cleaning import MAX_ITERATIONS, NOISE_ITERATIONS, TOLERANCE, Cleaner
from soblike.sphere.alm import filtered
from soblike.sphere.grid import SkyMap
from soblike.stages.sat.estimator import SourcePurifier
from soblike.stages.sat.sources import MapSource, Stream
from soblike.survey.processing import Processing, as_complex_maps, in_batches

log = logging.getLogger(__name__)

Processings = Sequence[Processing | None]


@dataclass(frozen=True, eq=False)
class Cleaning:
    """The cleaner of each `Processing`. Maps without one pass as they are.

    ``e_scales`` are the functions of ℓ that give E-modes the response of the cleaned B-modes.
    """

    cleaners: Mapping[Processing, Cleaner]
    e_scales: Mapping[Processing, np.ndarray] = field(default_factory=dict)

    def b_maps(
        self, maps: Iterable[SkyMap], processings: Processings, *, noise_only: bool = False
    ) -> Iterator[SkyMap]:
        """Maps with the B-modes of ``maps``, each of which has been through its processing."""
        return (for_b for _, for_b in self._cleaned(maps, processings, noise_only=noise_only))

    def e_and_b(
        self, purify: SourcePurifier, source: MapSource, processings: Processings
    ) -> np.ndarray:
        """Pure E and pure B of each map, shape (n_engines, n_maps, 2, n_alm)."""
        # The B-modes of a map that is turned by 45° are its E-modes.
        pairs = self._cleaned(source.maps(), processings, noise_only=False)
        both = purify(Stream(m for e, b in pairs for m in (replace(e, values=1j * e.values), b)))
        both = both.reshape(len(both), -1, 2, both.shape[-1])
        for place, processing in enumerate(processings):
            if processing is not None and processing in self.e_scales:
                both[:, place, 0] = filtered(both[:, place, 0], self.e_scales[processing])
        return both

    def _cleaned(
        self, maps: Iterable[SkyMap], processings: Processings, *, noise_only: bool
    ) -> Iterator[tuple[SkyMap, SkyMap]]:
        for processing, members in groupby(zip(maps, processings, strict=True), lambda m: m[1]):
            if processing is None:
                yield from ((sky, sky) for sky, _ in members)
                continue
            cleaner, grid = self.cleaners[processing], processing.grid
            count = min(cleaner.iterations, NOISE_ITERATIONS) if noise_only else cleaner.iterations
            for batch in in_batches(_on_rings(sky, processing) for sky, _ in members):
                for_e, for_b = map(as_complex_maps, cleaner(batch, count))
                yield from (
                    (SkyMap(e, grid), SkyMap(b, grid)) for e, b in zip(for_e, for_b, strict=True)
                )


def converged(cleaners: Mapping[Processing, Cleaner], team: Team) -> Cleaning:
    """Each cleaner with the number of iterations that brings its reference sky to the tolerance."""
    counts = team.from_root(lambda: [_iterations(cleaner) for cleaner in cleaners.values()])
    tuned = zip(cleaners.items(), counts, strict=True)
    return Cleaning({own: replace(cleaner, iterations=count) for (own, cleaner), count in tuned})


def _iterations(cleaner: Cleaner) -> int:
    count, residual = 0, 1.0
    with tqdm(desc="cleaning", unit="iteration") as bar:
        for residual in islice(cleaner.residuals(), MAX_ITERATIONS):
            count += 1
            bar.set_postfix_str(f"residual {residual:.2g} of {TOLERANCE}", refresh=False)
            bar.update()
            if not residual >= TOLERANCE:
                break
    if not np.isfinite(residual):
        raise InputError(
            "the cleaning diverged. Check that the observation matrix is that of the maps."
        )
    if residual >= TOLERANCE:
        log.warning(
            "The cleaning did not converge: its residual is %.2g after %d iterations, where %g is "
            "sought. The leakage that it leaves is measured and subtracted, but raises σ(r).",
            residual,
            count,
            TOLERANCE,
        )
    else:
        log.info("The cleaning converges in %d iterations.", count)
    return count


def _on_rings(sky: SkyMap, processing: Processing) -> np.ndarray:
    if sky.grid.key == processing.grid.key:
        return sky.values
    if sky.grid.key != processing.sphere.key:
        raise InputError(f"{sky.source}: its pixels differ from those of its band. Match them.")
    return sky.values[processing.pixels]
