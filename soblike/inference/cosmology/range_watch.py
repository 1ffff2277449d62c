"""Telling a chain that presses on the edge of an emulator's range from one that only tries it."""

import logging
from collections import Counter

from soblike.model.emulator.design import REACH
from soblike.model.emulator.polynomial import Axis

# Any chain proposes a long jump now and then, so only points within a width of the edge count.
# With the edge 2σ from the posterior's centre, they are this share of all.
_PRESSING = 0.02
_WINDOW = 2000


class RangeWatch:
    """Counts the evaluations outside the range, which get zero likelihood, and speaks of them."""

    def __init__(self, log: logging.Logger) -> None:
        self._log, self._count, self._just_outside = log, 0, Counter[Axis]()
        self._outside = 0
        self._loudest, self._has_judged = logging.NOTSET, False
        self._last_warning: str | None = None

    def record(self, exceeded: Axis | None, widths: float) -> None:
        """Count a point, which is so many ``widths`` beyond the range if it has exceeded one."""
        self._count += 1
        if exceeded:
            self._outside += 1
            self._just_outside[exceeded] += widths < 1
            # A single point, or a start outside the range, cannot wait for a whole window.
            mostly_outside = not self._has_judged and 2 * self._outside >= self._count
            level = logging.WARNING if mostly_outside else logging.INFO
            if level > self._loudest:
                self._loudest = level
                self._log.log(
                    level,
                    "A point outside the emulator's range gets zero likelihood. That is harmless "
                    "if a sampler only tried it. %s",
                    _cure(exceeded),
                )
        if self._count == _WINDOW:
            self._judge()

    def close(self) -> None:
        """Judge a short run, or repeat a warning that still holds where it will be seen."""
        if not self._has_judged:
            self._judge()
        elif self._last_warning:
            self._log.warning("%s", self._last_warning)

    def _judge(self) -> None:
        self._last_warning, self._has_judged = None, True
        if self._just_outside.total() > _PRESSING * self._count:
            self._last_warning = (
                f"{self._outside / self._count:.0%} of the last {self._count} points were "
                "outside the emulator's range. Unless the chain is still burning in, the range "
                f"cuts its posterior off. {_cure(self._just_outside.most_common(1)[0][0])}"
            )
            self._log.warning("%s", self._last_warning)
        self._count = self._outside = 0
        self._just_outside.clear()


def _cure(axis: Axis) -> str:
    return (
        f"The range of {axis.name} is {axis.low:.6g} to {axis.high:.6g}, which is {REACH:g} widths "
        "about its ref. Move the refs to the posterior, give soblike.EmulatedCMB "
        f"widths: {{{axis.name}: {2 * axis.width:.2e}}}, or use camb."
    )
