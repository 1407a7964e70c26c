"""What one dispatch hands to the next: where each column rests, and the limits that matter."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from .layout import Layout, LpData

AT_REST, AT_LOWER, AT_UPPER, BASIC = range(4)
IS_SLACK, BINDS, IS_OVERLOADED = range(3)


class JointLimits(NamedTuple):
    """Limits on weighted sums of flows, which allow for corrective action."""

    step: Indices
    outage: Indices
    branch: Indices
    weight: Floats
    """These two have a row for each limit, with the largest weight first, and are filled up with weights of 0. A
    weight is negative on a lower limit."""
    pivot: Floats
    """By limit and island. Stores whose distribution factor lies below it draw more, and the others less. Their
    changes cancel, so any value gives a valid limit."""

    def take(self, rows: Array) -> "JointLimits":
        taken = JointLimits._make(each[rows] for each in self)
        width = np.count_nonzero(taken.weight, axis=1).max(initial=1)
        return taken._replace(branch=taken.branch[:, :width], weight=taken.weight[:, :width])

    def joined(self, other: "JointLimits") -> "JointLimits":
        return JointLimits._make(map(stacked, self, other)) if len(other.step) else self

    def members(self) -> tuple[Indices, Indices, Floats]:
        """For each weight: its limit; a row of step, branch, outage and side; and its size."""
        row, place = np.nonzero(self.weight)
        weight = self.weight[row, place]
        members = np.column_stack(
            [self.step[row], self.branch[row, place], self.outage[row], np.where(weight > 0, 1, -1)]
        )
        return row, members, np.abs(weight)

    def keys(self) -> list[bytes]:
        """Equal for equal limits."""
        table = np.column_stack(
            [self.step, self.outage, self.pivot, np.where(self.weight, 4 * self.branch + 2 + self.weight, 0)]
        )
        return [row.tobytes().rstrip(b"\0") for row in table.round(9) + 0.0]

    def patterns(self, min_branches: int = 2) -> "JointLimits":
        """One for each outage and set of weights."""
        several = self.take(np.count_nonzero(self.weight, axis=1) >= min_branches)
        keys = several._replace(step=0 * several.step, pivot=0 * several.pivot).keys()
        return several.take(np.array(list({key: at for at, key in enumerate(keys)}.values()), dtype=np.int64))


def stacked(first: Array, second: Array) -> Array:
    """The rows of both. The shorter ones are filled up with zeros."""
    if first.shape[1:] == second.shape[1:]:
        return np.concatenate([first, second])
    rows = np.zeros((len(first) + len(second), max(first.shape[1], second.shape[1])), dtype=first.dtype)
    rows[: len(first), : first.shape[1]], rows[len(first) :, : second.shape[1]] = first, second
    return rows


class Start(NamedTuple):
    status: Array
    is_active: Flags
    """By step and column, whether the LP holds it. The others stay where their status puts them."""
    limits: Indices
    """For each flow limit in the LP: its step, branch, outage and side, and whether it binds or is overloaded."""
    is_slack: Flags
    """For each of the elements' own rows. Empty in a start that has no basis."""
    joint: JointLimits | None = None
    """The same limits in full, in a study with corrective action."""

    @classmethod
    def at_rest(cls, shape: tuple[int, ...]) -> "Start":
        status, is_active = np.zeros(shape, dtype=np.uint8), np.zeros(shape, dtype=bool)
        return cls(status, is_active, np.zeros((0, 5), dtype=np.int64), np.zeros(0, dtype=bool))

    def to_arrays(self) -> dict[str, Array]:
        codes = self.status.astype(np.uint8) | self.is_active.astype(np.uint8) << 2
        arrays = {"codes": codes.T, "limits": self.limits.T.astype(np.int32), "is_slack": self.is_slack}
        return arrays | (self.joint._asdict() if self.joint else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Start":
        codes, limits = arrays["codes"].T.copy(), arrays["limits"].T.astype(np.int64)
        joint = JointLimits._make(arrays[name] for name in JointLimits._fields) if "pivot" in arrays else None
        return cls(codes & 3, codes > 3, limits, arrays["is_slack"], joint)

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
