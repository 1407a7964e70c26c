"""Plans that guard against the worst scenarios of a tree, in place of minimising the expected cost."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....cases.arrays import Floats, Indices
from ....cases.studies.expansion.study import ExpansionStudy
from ...backends.highs import usual_cost
from ...modelling.program import LinearForm, sparse_rows
from . import tail_mean

EXCESS_PRICE = 100.0
"""In breaking ties, 1 more than the accepted risk counts as this much expected cost."""


class Risk(NamedTuple):
    """The CVaR of the scenarios' costs less their offsets. In a tail no larger than any scenario, that is their
    maximum."""

    tail: float
    """The share of the probability that counts, from the dearest end."""
    offsets: tuple[float, ...]
    """By scenario."""
    accepted: float | None = None
    """With it, the expected cost is minimised among the plans that are no riskier."""

    @staticmethod
    def of_regret(probability: Floats, certain_costs: Floats) -> "Risk":
        """The worst regret plus the expected cost under foresight, so that a gap is a share of a whole cost."""
        return Risk(float(probability.min()), tuple((certain_costs - probability @ certain_costs).tolist()))


@dataclass(frozen=True)
class RiskObjective:
    study: ExpansionStudy
    risk: Risk

    @property
    def _probability(self) -> Floats:
        return self.study.tree.probability[self.study.tree.leaves]

    def measure(self, by_scenario: Floats) -> float:
        return tail_mean(self._probability, by_scenario - self.risk.offsets, self.risk.tail)

    def of(self, owned: Floats, operation: Floats) -> float:
        """`operation` is by node: its present cost, times its probability."""
        tree = self.study.tree
        by_node = np.sum(self.study.payments(owned), axis=(0, 2)) + operation / tree.probability
        by_scenario = tree.is_on_path[tree.leaves] @ by_node
        if self.risk.accepted is None:
            return self.measure(by_scenario)
        excess = max(self.measure(by_scenario) - self.risk.accepted, 0.0)
        return float(self._probability @ by_scenario) + EXCESS_PRICE * excess

    def in_place_of(
        self, form: LinearForm, owned: Indices, operating: Mapping[int, Indices], constants: Floats | float = 0.0
    ) -> LinearForm:
        """The program of the expected cost with this objective, as Rockafellar and Uryasev state it. By node, the
        `operating` columns and the `constants` bear the cost of operation."""
        tree, unit, expected = self.study.tree, usual_cost(form.cost), form.cost
        form, [threshold] = form.with_columns(1, -np.inf, np.inf)
        form, excess = form.with_columns(len(tree.leaves), 0.0, np.inf)
        width, rows, is_on_path = len(form.cost), [], tree.is_on_path[tree.leaves]
        for is_own, own_excess in zip(is_on_path, excess, strict=True):
            row = np.zeros(width)
            row[owned] = self.study.order_prices(is_own + 0.0)
            row[owned[tree.parent[is_own][1:]]] -= row[owned[is_own][1:]]
            for node in np.flatnonzero(is_own).tolist():
                row[operating[node]] = expected[operating[node]] / tree.probability[node]
            row[[threshold, own_excess]] = -unit
            rows.append(sparse.csr_array(row[None] / unit))
        upper = (self.risk.offsets - is_on_path @ (constants / tree.probability)) / unit
        form = form.with_rows(sparse.vstack(rows), -np.inf, upper)
        columns, weights = np.append(threshold, excess), np.append(1.0, self._probability / self.risk.tail)
        if self.risk.accepted is None:
            cost = np.zeros(width)
            cost[columns] = unit * weights
            return replace(form, cost=cost, constant=0.0)
        form, [beyond] = form.with_columns(1, 0.0, np.inf)
        form.cost[beyond] = EXCESS_PRICE * unit
        limit = sparse_rows(width + 1, (np.append(columns, beyond), np.append(weights, -1.0)[None]))
        return form.with_rows(limit, -np.inf, self.risk.accepted / unit)
