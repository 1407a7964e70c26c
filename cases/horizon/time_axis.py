"""The steps of all futures along one axis, with their real times where the study has them."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from ..arrays import Floats, Indices, Texts
from .futures import Horizon
from .year import Block, Year, own_snapshots

TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?")
MAX_SECONDS = 9e9
"""Either side of 1970, about as far as times in nanoseconds reach."""


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Each future's blocks follow one another in their order. So a row of the profiles that no block has is absent, and
    one that two blocks have stands twice. A future that lacks a leap day ends before the others."""

    horizon: Horizon

    def __len__(self) -> int:
        return max(span.stop for span in self._spans.values())

    def span(self, future: int, block: Block) -> slice:
        """Where a block's steps stand."""
        return self._spans[future, block]

    @cached_property
    def steps(self) -> Indices:
        """Each position's row of the profiles or snapshots, from 1."""
        steps = np.zeros(len(self), dtype=np.int64)
        for (_, block), span in self._spans.items():
            steps[span] = np.arange(block.steps) + block.first_step
        return steps

    @cached_property
    def weight_h(self) -> Floats:
        """By future and position, for how many hours of a year the step stands."""
        weight_h = np.zeros((len(self.horizon.futures), len(self)))
        for (at, block), span in self._spans.items():
            weight_h[at, span] = self.horizon.futures[at].year.weight_h(block)
        return weight_h

    @cached_property
    def block_names(self) -> Texts:
        """By future and position."""
        names = np.full((len(self.horizon.futures), len(self)), "", dtype=object)
        for (at, block), span in self._spans.items():
            names[at, span] = block.name
        return names.astype(str)

    @cached_property
    def seconds(self) -> Floats:
        """By future and position, since 1970. NaN where a step has no real time."""
        seconds = np.full((len(self.horizon.futures), len(self)), np.nan)
        by_row = [_seconds_by_row(future.year) for future in self.horizon.futures]
        for (at, block), span in self._spans.items():
            if (own := by_row[at]) is not None and np.abs(own).max() < MAX_SECONDS:
                seconds[at, span] = own[block.rows]
        return seconds

    @property
    def has_common_times(self) -> bool:
        """Whether each position has one real time in all futures."""
        return bool((self.seconds == self.seconds[0]).all())

    @cached_property
    def _spans(self) -> dict[tuple[int, Block], slice]:
        return {
            (at, block): slice(end - block.steps, end)
            for at, future in enumerate(self.horizon.futures)
            for block, end in zip(future.year.blocks, accumulate(own.steps for own in future.year.blocks), strict=True)
        }


def _seconds_by_row(year: Year) -> Floats | None:
    if not (snapshots := own_snapshots(year.network, year.settings)):
        return year.profiles.calendar.seconds
    if not all(map(TIMESTAMP.fullmatch, snapshots.labels)):
        return None
    try:
        return np.array(snapshots.labels, dtype="datetime64[s]").astype(float)
    except ValueError:  # a snapshot's name may be any text
        return None
