"""One of the plans that a study compares, and the investment side of its problem."""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...modelling.program import ABSENT, Program
from ...projects.ownership import orders, place_exclusion, place_ownership


@dataclass(frozen=True)
class Variant:
    probability: Floats
    """By node. A deterministic plan has 1 on its path and 0 elsewhere."""
    is_allowed: Flags
    """By asset."""
    root_order: Flags | None = None
    """By asset, if the first decision is fixed."""

    def weights(self, study: TreeStudy) -> Floats:
        """By node, how much a cost in each of its years counts."""
        return self.probability * study.tree.years_value

    def order_prices(self, study: TreeStudy) -> Floats:
        """By node and asset. An order is paid for in every year from then on."""
        return study.tree.order_prices(self.probability, 0.0, study.cost_per_year)

    def investment_cost(self, study: TreeStudy, is_owned: Flags) -> float:
        return float(self.order_prices(study)[orders(study.tree.parent, is_owned)].sum())

    def place(self, program: Program, study: TreeStudy) -> Indices:
        """The binaries "owned", by node and asset."""
        most = np.tile(self.is_allowed, (len(study.tree), 1))
        least = np.zeros_like(most)
        if self.root_order is not None:
            least[0] = most[0] = self.root_order
        owned = place_ownership(program, study.tree.parent, self.order_prices(study), least, most)
        place_exclusion(program, owned[study.tree.leaves], exclusive_sites(study))
        return owned

    def fitted(self, study: TreeStudy, is_owned: Flags) -> Flags:
        """Another variant's plan, changed as little as this one demands. Off its nodes, nothing is ordered."""
        ordered = orders(study.tree.parent, is_owned) & self.is_allowed & (self.probability > 0)[:, None]
        if self.root_order is not None:
            sites, later = exclusive_sites(study), np.flatnonzero((study.tree.parent == 0) & (self.probability > 0))
            ordered[later] |= ordered[0]
            ordered &= ~np.isin(sites, sites[self.root_order])
            ordered[0] = self.root_order
        for node in range(1, len(ordered)):
            ordered[node] |= ordered[study.tree.parent[node]]
        return ordered


def exclusive_sites(study: TreeStudy) -> Indices:
    """A path has at most one asset of each type at a site."""
    types = np.unique([asset.option.type for asset in study.assets], return_inverse=True)[1]
    return types * (study.sites.max(initial=0) + 1) + study.sites


def service_columns(study: TreeStudy, owned: Indices) -> Indices:
    """By node and asset, the binary that says whether it is in service."""
    return np.where(study.ordered_at >= 0, np.take_along_axis(owned, study.ordered_at, axis=0), ABSENT)


def in_service(study: TreeStudy, owned: Floats | Flags) -> Floats:
    return np.take_along_axis(owned.astype(float), study.ordered_at, axis=0) * (study.ordered_at >= 0) + 0.0
