"""The binding list: limits that a dispatch must keep so that corrective action can secure it.

Weights w on the branches give, for one step and state, the limit

    w . flow  <=  |w| . (rating + overload)  +  the most that the phase shifters and the stores can take off w . flow

Only an outage's state may have an overload. The limit holds for every secure dispatch, whatever is built, and all such
limits together are also enough. So an outage needs no variables of its own. Most limits weigh a single branch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ....cases.arrays import Array, Floats, Indices
from ...network.factors import Factors


@dataclass(frozen=True)
class Limits:
    step: Indices
    state: Indices
    weights: Any
    """Sparse, by limit and branch."""
    pivot: Floats
    """By limit and island. Stores whose distribution factor lies above it draw more, and the others less. Their
    changes cancel, so any value gives a valid limit."""
    idle_solves: Indices
    """For how many solves each has not been binding."""

    @classmethod
    def none(cls, factors: Factors) -> "Limits":
        nothing = np.zeros(0, dtype=np.int64)
        weights = sparse.csr_array((0, len(factors.fixed_flow)))
        return cls(nothing, nothing, weights, np.zeros((0, factors.island.max() + 1)), nothing)

    def __len__(self) -> int:
        return len(self.step)

    def take(self, rows: Array) -> "Limits":
        return Limits(self.step[rows], self.state[rows], self.weights[rows], self.pivot[rows], self.idle_solves[rows])

    def joined(self, other: "Limits") -> "Limits":
        step, state, pivot, idle_solves = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("step", "state", "pivot", "idle_solves")
        )
        return Limits(step, state, sparse.vstack([self.weights, other.weights], format="csr"), pivot, idle_solves)

    def patterns(self) -> "Limits":
        """One for each state and set of weights on several branches."""
        several = np.flatnonzero(np.diff(self.weights.indptr) > 1)
        rows = np.column_stack([self.state[several], self.weights[several].toarray().round(7) + 0.0])
        return self.take(several[list({row.tobytes(): at for at, row in enumerate(rows)}.values())])

    def as_json(self) -> dict[str, Any]:
        columns = {"step": self.step, "state": self.state, "pivot": self.pivot, "starts": self.weights.indptr}
        columns |= {"branches": self.weights.indices, "weights": self.weights.data}
        return {name: values.tolist() for name, values in columns.items()}

    @classmethod
    def from_json(cls, data: dict[str, Any], branch_count: int) -> "Limits":
        step, state = np.array(data["step"]), np.array(data["state"])
        weights = sparse.csr_array((data["weights"], data["branches"], data["starts"]), shape=(len(step), branch_count))
        return cls(step, state, weights, np.array(data["pivot"]), np.zeros_like(step))

    def natural_weights(self, factors: Factors) -> Any:
        """The same sums, as weights on the natural flows."""
        entries = self.weights.tocoo()
        state = self.state[entries.row]
        shares = entries.data[:, None] * factors.lodf[state, entries.col]
        places = np.repeat(entries.row, shares.shape[1]), factors.lost[state].ravel()
        return self.weights + sparse.csr_array((shares.ravel(), places), shape=entries.shape)

    def room(self, factors: Factors, natural: Any) -> tuple[Floats, Floats]:
        """Each limit's right side with nothing built and no overload, and what each asset adds to it."""
        entries = abs(self.weights).tocoo()
        at = self.state[entries.row], entries.col
        rated = np.bincount(entries.row, entries.data * factors.rating[at], len(self))
        left = sparse.csr_array((entries.data * factors.share[at], (entries.row, entries.col)), shape=entries.shape)
        by_asset = np.abs(natural @ factors.psdf) @ factors.steering_range + left @ factors.added_rating
        return rated - natural @ factors.fixed_flow, by_asset

    def store_relief(self, factors: Factors, natural: Any, buses: Indices) -> Floats:
        """By limit and bus, what is taken off for each unit that a store there draws more after the outage."""
        relief = natural @ factors.ptdf[:, buses] - self.pivot[:, factors.island[buses]]
        return np.where((self.state[:, None] > 0) & (np.abs(relief) > 1e-9), relief, 0.0)
