"""What one preventive dispatch hands to the next: where each column rests, and the limits that matter."""

import zlib
from typing import NamedTuple

import numpy as np

from ....cases.arrays import Array, Flags, Floats, Indices
from .layout import Layout, Offers

AT_REST, AT_LOWER, AT_UPPER, BASIC = range(4)
MARK = -4.0
"""The first number of such a start. Those of other solvers begin with another."""


class Start(NamedTuple):
    status: Array
    is_active: Flags
    """By step and column, whether the LP holds it. The others stay where their status puts them."""
    limits: Indices
    """For each flow limit in the LP: its step, branch, outage and side, and whether it binds."""
    is_slack: Flags
    """For each of the elements' own rows. Empty in a cold start."""

    def to_vector(self) -> Floats:
        codes = self.status.astype(np.uint8) | self.is_active.astype(np.uint8) << 2
        packed = zlib.compress(codes.T.tobytes() + self.is_slack.tobytes() + self.limits.T.astype("<i4").tobytes(), 1)
        words = np.frombuffer(packed + bytes(-len(packed) % 8), dtype="<f8")
        return np.concatenate([[MARK, *codes.shape, len(self.is_slack)], words])

    @classmethod
    def from_vector(cls, vector: Floats | None) -> "Start | None":
        if vector is None or vector[0] != MARK:
            return None
        (steps, width, own), data = vector[1:4].astype(int), zlib.decompress(vector[4:].astype("<f8").tobytes())
        codes = np.frombuffer(data, np.uint8, steps * width).reshape(width, steps).T.copy()
        limits = np.frombuffer(data, "<i4", offset=codes.size + own).reshape(5, -1).T.astype(np.int64)
        return cls(codes & 3, codes > 3, limits, np.frombuffer(data, bool, own, codes.size))

    def resting_point(self, offers: Offers) -> Floats:
        at_bound = np.where(self.status == AT_UPPER, offers.upper, offers.lower)
        is_at_bound = ((self.status == AT_LOWER) | (self.status == AT_UPPER)) & np.isfinite(at_bound)
        return np.where(is_at_bound, at_bound, np.clip(0.0, offers.lower, offers.upper))


def merit_order(layout: Layout, offers: Offers) -> tuple[Array, Floats]:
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
