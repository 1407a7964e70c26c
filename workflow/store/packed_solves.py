"""A game's solves in memory. There may be millions, so each is some eighty bytes until it is asked for."""

import struct
from collections.abc import Sequence
from typing import Any

from ..games.table import Solve
from .starts import Extent


class PackedSolves(Sequence[Solve | None]):
    """By number, with None where a solve was lost."""

    def __init__(self, player_count: int) -> None:
        self._mask_bytes = -(-player_count // 8)
        self._row = struct.Struct(f"<??idddqq3q{f'{self._mask_bytes}s' * 3}")
        self._rows = bytearray()

    def __len__(self) -> int:
        return len(self._rows) // self._row.size

    def __getitem__(self, number: Any) -> Any:
        number = range(len(self))[number]
        row = self._row.unpack_from(self._rows, number * self._row.size)
        is_there, has_failed, part, objective, metric, seconds, source, iterations, _, start_bytes, _, *masks = row
        if not is_there:
            return None
        coalition, required, allowed = (int.from_bytes(mask) for mask in masks)
        found = has_failed, objective, metric, required, allowed
        return Solve(number, part, coalition, *found, source, seconds, start_bytes, iterations)

    def start_of(self, number: int) -> Extent:
        return Extent(*self._row.unpack_from(self._rows, number * self._row.size)[8:11])

    def append(self, solve: Solve, start: Extent) -> None:
        numbers = solve.part, solve.objective, solve.metric, solve.seconds, solve.source, solve.iterations
        masks = (mask.to_bytes(self._mask_bytes) for mask in (solve.coalition, solve.required, solve.allowed))
        self._rows += self._row.pack(True, solve.has_failed, *numbers, *start, *masks)

    def append_lost(self) -> None:
        self._rows += bytes(self._row.size)

    def drop_last_lost(self) -> None:
        while self._rows and self[-1] is None:
            del self._rows[-self._row.size :]
