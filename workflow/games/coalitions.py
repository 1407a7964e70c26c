"""The coalitions that a method needs, as numbered rows. The empty one comes first, and the grand one last."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from ...cases.arrays import Flags, Indices


class Coalitions(ABC):
    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __contains__(self, coalition: int) -> bool: ...

    @abstractmethod
    def coalition(self, row: int) -> int: ...

    @abstractmethod
    def row(self, coalition: int) -> int: ...

    @abstractmethod
    def members(self, rows: Indices) -> Flags:
        """By row and player."""

    @abstractmethod
    def rows_between(self, required: int, allowed: int) -> Indices:
        """The rows whose coalitions hold `required` and lie within `allowed`."""

    @abstractmethod
    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        """Blocks of (smaller, larger) rows, each smaller coalition lying inside its larger one."""

    @abstractmethod
    def neighbours(self, row: int) -> Indices: ...


class Lattice(Coalitions):
    """Every coalition of some of a game's players. Bit k of a row's number stands for `players[k]`."""

    def __init__(self, players: tuple[int, ...]) -> None:
        self.players = players
        self.bits = 1 << np.arange(len(players), dtype=np.int64)
        self._is_identity = players == tuple(range(len(players)))

    def __len__(self) -> int:
        return 1 << len(self.players)

    def __contains__(self, coalition: int) -> bool:
        return self.coalition(self.row(coalition)) == coalition

    def coalition(self, row: int) -> int:
        if self._is_identity:
            return row
        return sum(1 << player for bit, player in enumerate(self.players) if row >> bit & 1)

    def row(self, coalition: int) -> int:
        """Members that do not play in this lattice are ignored."""
        if self._is_identity:
            return coalition & len(self) - 1
        return sum(1 << bit for bit, player in enumerate(self.players) if coalition >> player & 1)

    def members(self, rows: Indices) -> Flags:
        return rows[:, None] & self.bits > 0

    def rows_between(self, required: int, allowed: int) -> Indices:
        first = self.row(required)
        if self.coalition(first) != required:
            return np.zeros(0, dtype=np.int64)
        rows = np.array([first])
        for bit in self.bits[self.bits & self.row(allowed) & ~first > 0]:
            rows = np.concatenate([rows, rows | bit])
        return rows

    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        for bit in self.bits:
            halves = np.arange(len(self)).reshape(-1, 2, bit)
            yield halves[:, 0].ravel(), halves[:, 1].ravel()

    def neighbours(self, row: int) -> Indices:
        return row ^ self.bits


class CoalitionList(Coalitions):
    """Some coalitions, in the order of their bit masks."""

    def __init__(self, coalitions: Sequence[int], player_count: int) -> None:
        self._coalitions, self._player_count = sorted(set(coalitions)), player_count
        self._rows = {coalition: row for row, coalition in enumerate(self._coalitions)}
        self._members = unpack_masks(self._coalitions, player_count)

    def __len__(self) -> int:
        return len(self._coalitions)

    def __contains__(self, coalition: int) -> bool:
        return coalition in self._rows

    def coalition(self, row: int) -> int:
        return self._coalitions[row]

    def row(self, coalition: int) -> int:
        return self._rows[coalition]

    def members(self, rows: Indices) -> Flags:
        return self._members[rows]

    def rows_between(self, required: int, allowed: int) -> Indices:
        needed, may_join = unpack_masks([required, allowed], self._player_count)
        return np.flatnonzero(self._members[:, needed].all(axis=1) & ~self._members[:, ~may_join].any(axis=1))

    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        """Sampled coalitions seldom lie inside each other, so each is compared with those of the screening."""
        everyone = self._coalitions[-1]
        for coalition in (0, *(1 << player for player in range(self._player_count))):
            if coalition in self._rows:
                above = self.rows_between(coalition, everyone)
                yield np.full(len(above), self._rows[coalition]), above
            if everyone ^ coalition in self._rows:
                below = self.rows_between(0, everyone ^ coalition)
                yield below, np.full(len(below), self._rows[everyone ^ coalition])

    def neighbours(self, row: int) -> Indices:
        """The listed coalitions that differ by one player, and the empty and the grand one."""
        near = (self._coalitions[row] ^ 1 << player for player in range(self._player_count))
        return np.array([0, len(self) - 1, *(self._rows[each] for each in near if each in self._rows)])


def unpack_masks(masks: list[int], player_count: int) -> Flags:
    width = -(-player_count // 8)
    packed = np.frombuffer(b"".join(mask.to_bytes(width, "little") for mask in masks), dtype=np.uint8)
    return np.unpackbits(packed.reshape(len(masks), width), axis=1, count=player_count, bitorder="little").astype(bool)


def pack_masks(members: Flags) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(members, axis=1, bitorder="little")]
