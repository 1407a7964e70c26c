"""A node on its own, which rents its assets at a yearly price: the Lagrangian relaxation of the tree's ties.

Branch and bound on the whole tree must refute every mix of the nodes' nearly equal choices. A lone node's are few, and
whatever the prices, its lower bound is a cut for the tree: operating cost + prices . size >= bound.
"""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.scenario_tree.study import TreeStudy
from .variant import Variant


@dataclass(frozen=True, eq=False)
class LoneNode:
    system: int
    is_allowed: Flags
    prices: Floats

    @property
    def _key(self) -> tuple[int, bytes, bytes]:
        return self.system, self.is_allowed.tobytes(), self.prices.astype(np.float32).tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LoneNode) and self._key == other._key

    def covers(self, study: TreeStudy, variant: Variant, node: int) -> bool:
        """Whether its bound holds for this node."""
        return self.system == study.tree.system[node] and (self.is_allowed >= may_serve(study, variant)[node]).all()


def may_serve(study: TreeStudy, variant: Variant) -> Flags:
    return variant.is_allowed & (study.ordered_at >= 0)


def rents(study: TreeStudy, variant: Variant, need: Floats) -> Floats:
    """By node and asset, the yearly price of having it in service. What it costs to order at a node, rather than at
    the next ones, is shared among the nodes that this order serves first, by their weight and their `need`."""
    tree, weights, order_price = study.tree, variant.weights(study), variant.order_prices(study)
    nodes, assets = np.nonzero((study.ordered_at >= 0) & (weights > 0)[:, None])
    orders, need_served = study.ordered_at[nodes, assets], np.zeros_like(order_price)
    np.add.at(need_served, (orders, assets), (weights * need)[nodes])
    price = order_price.copy()
    np.subtract.at(price, tree.parent[1:], (order_price * (need_served > 0))[1:])
    rent = np.zeros_like(price)
    rent[nodes, assets] = np.maximum(price[orders, assets], 0.0) * need[nodes] / need_served[orders, assets]
    return rent
