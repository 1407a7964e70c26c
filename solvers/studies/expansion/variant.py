"""One of the plans that a study compares, and the investment side of its problem."""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.expansion.study import ExpansionStudy, at_nodes
from ...modelling.program import ABSENT, Program
from ...modelling.rows import add_terms, empty_rows
from ...projects.ownership import orders, place_exclusion, place_order, place_ownership, place_relations
from .risk import Risk


@dataclass(frozen=True)
class Variant:
    probability: Floats
    """By node. A deterministic plan has 1 on its path and 0 elsewhere."""
    is_allowed: Flags
    """By option."""
    settled: Flags | None = None
    """By node and option, what the first few nodes own, if that is fixed."""
    risk: Risk | None = None
    """What it minimises, if not the expected cost."""

    def weights(self, study: ExpansionStudy) -> Floats:
        """By node, how much a year of its operation counts."""
        return self.probability * study.operation_value

    def order_prices(self, study: ExpansionStudy) -> Floats:
        return study.order_prices(self.probability)

    def investment_cost(self, study: ExpansionStudy, is_owned: Flags) -> float:
        return float(self.order_prices(study)[orders(study.tree.parent, is_owned)].sum())

    def place(self, program: Program, study: ExpansionStudy) -> Indices:
        """The binaries "owned", by node and option."""
        upper = np.tile(self.is_allowed, (len(study.tree), 1))
        lower = np.zeros_like(upper)
        if self.settled is not None:
            lower[: len(self.settled)] = upper[: len(self.settled)] = self.settled
        owned = place_ownership(program, study.tree.parent, self.order_prices(study), lower, upper)
        place_exclusion(program, owned[study.tree.leaves], exclusive_sites(study))
        place_order(program, owned, study.options, self.is_allowed)
        place_relations(program, owned, study.relations, study.prerequisite_at)
        return owned

    def fitted(self, study: ExpansionStudy, is_owned: Flags) -> Flags:
        """Another variant's plan, changed as little as this one demands. Off its nodes, nothing is ordered."""
        parent, sites = study.tree.parent, exclusive_sites(study)
        settled = is_owned[:0] if self.settled is None else self.settled
        fitted = is_owned & self.is_allowed & (self.probability > 0)[:, None]
        fitted[: len(settled)] = settled
        for node in range(len(settled), len(fitted)):
            before = fitted[parent[node]] & (parent[node] >= 0)
            fitted[node] = before | (fitted[node] & ~np.isin(sites, sites[before]))
            _drop_forbidden_orders(study, fitted, node, before)
        return fitted


def _drop_forbidden_orders(study: ExpansionStudy, is_owned: Flags, node: int, before: Flags) -> None:
    """In place, those of the node's own that meet an alternative or lack a prerequisite."""
    own, due_at, (dependent, prerequisite) = is_owned[node], study.prerequisite_at[node], study.relations.required.T
    for one, other in study.relations.exclusive:
        if own[one] and own[other]:
            own[one if before[other] else other] = False
    while (lacks := own[dependent] & ~(is_owned[due_at, prerequisite] & (due_at >= 0))).any():
        own[dependent[lacks]] = False


def exclusive_sites(study: ExpansionStudy) -> Indices:
    """By option, a number that it shares with those of which a path may own only one."""
    if not study.settings.one_per_site:
        return np.arange(len(study.options))
    numbers: dict[object, int] = {}
    sites = ((each.terms.type, frozenset(each.branches or each.buses)) for each in study.options)
    return np.array([numbers.setdefault(site, len(numbers)) for site in sites], dtype=np.int64)


def place_service(program: Program, study: ExpansionStudy, owned: Indices) -> Indices:
    """By node and option, the column that says whether it is in service. Until it can retire, it is in `owned`."""
    service = np.where(study.ordered_at >= 0, np.take_along_axis(owned, study.ordered_at, axis=0), ABSENT)
    if (may_retire := study.retired_at >= 0).any():
        entered, retired = service[may_retire], np.take_along_axis(owned, study.retired_at, axis=0)[may_retire]
        service[may_retire] = serving = program.variables(entered.shape, 0.0, 1.0)
        rows = empty_rows(program, 0.0, 0.0, np.zeros(len(serving)))
        add_terms(program, rows, np.array([serving, retired, entered]), [[1.0], [1.0], [-1.0]])
    return service


def in_service(study: ExpansionStudy, owned: Floats | Flags) -> Floats:
    return np.maximum(at_nodes(owned * 1.0, study.ordered_at) - at_nodes(owned * 1.0, study.retired_at), 0.0) + 0.0
