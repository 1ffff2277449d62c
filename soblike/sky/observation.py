"""What a telescope makes of a sky: beams, and noise that follows the hits."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from soblike.arrays import safe_ratio
from soblike.sky.random import Realisation
from soblike.sphere.alm import change_frame, gaussian_alm
from soblike.sphere.batched import BatchedSynthesis, tables_fit
from soblike.sphere.grid import Grid, SkyMap
from soblike.survey.footprint import depth_on
from soblike.survey.observation import Observation
from soblike.survey.processing import Processing, as_complex_maps, in_batches


def noise_scale(depth: np.ndarray) -> np.ndarray:
    """1/√depth in single precision, and zero outside the footprint."""
    return (np.where(depth > 0, depth, np.inf) ** -0.5).astype(np.float32)


class SatObserver:
    """Makes Q + iU maps in μK_CMB on the rings of a footprint, from skies up to ``lmax``.

    One that will be ``reused`` many times may take longer to set up. With a ``processing``, its
    maps have been through that.
    """

    def __init__(
        self,
        footprint: SkyMap,
        sphere: Grid,
        lmax: int,
        *,
        reused: bool = False,
        processing: Processing | None = None,
    ) -> None:
        depth = depth_on(footprint, sphere)
        self.sphere, (self.grid, self.pixels) = sphere, sphere.covering(depth)
        self.observed = depth[self.pixels] > 0
        if processing is not None:
            self.grid, self.pixels, self.observed = (
                processing.grid,
                processing.pixels,
                processing.kept,
            )
        self.processing, self._lmax, self._reused = processing, lmax, reused
        self._noise_scale = cache(lambda own: noise_scale(depth_on(own, sphere)[self.pixels]))

    def maps(self, skies: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """The map of each set of E and B coefficients, shape (2, n_alm)."""
        return self.processed(self._synthesis(skies))

    def processed(self, maps: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        if self.processing is None:
            yield from maps
            return
        for batch in in_batches(maps):
            yield from as_complex_maps(self.processing.observed(batch))

    def noise(
        self, observations: Sequence[Observation], realisation: Realisation
    ) -> Iterator[np.ndarray]:
        """The noise of each split of each band."""
        alms, scales = [], []
        for band in observations:
            for number, split in enumerate(band.splits):
                rng = realisation.stream("sat noise", band.name, number)
                before_cut = safe_ratio(split.noise, band.filter.kept_modes)
                e_and_b = gaussian_alm(rng, np.array([before_cut, before_cut]))
                alms.append(band.filter.without_lost_modes(e_and_b))
                scales.append(self._noise_scale(split.depth))
        maps = zip(self._synthesis(alms), scales, strict=True)
        return self.processed(noise * scale for noise, scale in maps)

    def _synthesis(self, skies: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        skies = [change_frame(sky, "equatorial", self.grid.frame) for sky in skies]
        if skies and self._reused and tables_fit(self.grid, self._lmax, count=2):
            return self._batched(skies)
        return (self.grid.complex_synthesis(sky.astype(np.complex64), 2) for sky in skies)

    @cached_property
    def _batched(self) -> BatchedSynthesis:
        return BatchedSynthesis(self.grid, self._lmax)
