"""What one dispatch hands to the next: where each column rests, and the limits that matter."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from .layout import Layout, LpData

AT_REST, AT_LOWER, AT_UPPER, BASIC = range(4)
IS_SLACK, BINDS, IS_OVERLOADED = range(3)


class Start(NamedTuple):
    status: Array
    is_active: Flags
    """By step and column, whether the LP holds it. The others stay where their status puts them."""
    limits: Indices
    """For each flow limit in the LP: its step, branch, outage and side, and whether it binds or is overloaded."""
    is_slack: Flags
    """For each of the elements' own rows. Empty in a start that has no basis."""

    @classmethod
    def at_rest(cls, shape: tuple[int, ...]) -> "Start":
        status, is_active = np.zeros(shape, dtype=np.uint8), np.zeros(shape, dtype=bool)
        return cls(status, is_active, np.zeros((0, 5), dtype=np.int64), np.zeros(0, dtype=bool))

    def to_arrays(self) -> list[Array]:
        codes = self.status.astype(np.uint8) | self.is_active.astype(np.uint8) << 2
        return [codes.T, self.limits.T.astype(np.int32), self.is_slack]

    @classmethod
    def from_arrays(cls, codes: Array, limits: Array, is_slack: Flags) -> "Start":
        codes = codes.T.copy()
        return cls(codes & 3, codes > 3, limits.T.astype(np.int64), is_slack)

    def resting_point(self, offers: LpData) -> Floats:
        at_bound = np.where(self.status == AT_UPPER, offers.upper, offers.lower)
        is_at_bound = ((self.status == AT_LOWER) | (self.status == AT_UPPER)) & np.isfinite(at_bound)
        return np.where(is_at_bound, at_bound, np.clip(0.0, offers.lower, offers.upper))


def merit_order(layout: Layout, offers: LpData) -> tuple[Array, Floats]:
    """The statuses without any flow limit, and how far each column's cost then lies from the marginal one."""
    is_offered = layout.is_supply & np.isfinite(offers.lower)
    least = np.where(is_offered, offers.lower, 0.0)
    order, steps = np.argsort(offers.cost, axis=1, kind="stable"), np.arange(len(least))[:, None]
    offered = np.cumsum(np.where(is_offered, offers.upper - least, 0.0)[steps, order], axis=1)
    marginal = (offered < (offers.demand.sum(axis=1) - least.sum(axis=1))[:, None]).sum(axis=1)[:, None]
    rank = np.empty_like(order)
    rank[steps, order] = np.arange(order.shape[1])
    price = offers.cost[steps, order[steps, np.minimum(marginal, order.shape[1] - 1)]]
    status = np.where(is_offered, np.where(rank < marginal, AT_UPPER, AT_LOWER), AT_REST)
    return status, np.where(is_offered, np.abs(offers.cost - price) * (rank != marginal), np.inf)


def as_vector(groups: Sequence[Sequence[Array]]) -> Floats:
    """Groups of small arrays of one or two axes, in the form in which the workflow keeps a start."""
    arrays = [each for group in groups for each in group]
    header = [len(groups), *map(len, groups)]
    for each in arrays:
        header += ord(each.dtype.char), each.ndim, *(*each.shape, 1)[:2]
    data = zlib.compress(b"".join(each.tobytes() for each in arrays), 1)
    return np.concatenate([header, np.frombuffer(data + bytes(-len(data) % 8), dtype="<f8")])


def from_vector(vector: Floats) -> list[list[Array]]:
    counts = vector[1 : (first := 1 + int(vector[0]))].astype(int).tolist()
    forms = iter(vector[first : (end := first + 4 * sum(counts))].astype(int).reshape(-1, 4).tolist())
    data, offset, groups = zlib.decompress(vector[end:].astype("<f8").tobytes()), 0, list[list[Array]]()
    for count in counts:
        groups.append([])
        for _, (code, axes, *shape) in zip(range(count), forms, strict=False):
            groups[-1].append(np.frombuffer(data, chr(code), shape[0] * shape[1], offset).reshape(shape[:axes]))
            offset += groups[-1][-1].nbytes
    return groups
