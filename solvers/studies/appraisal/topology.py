"""The grid with some of its new circuits: its factors, its independent power flow, and its flow limits."""

from collections import defaultdict

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.appraisal.study import AppraisalStudy
from ...checks.outage_flows import OutageFlows
from ...conditions import FlowLimits, States, ratings_mva
from ...network.outage_factors import INTACT, OutageFactors
from ...operation.preventive.dispatch import Dispatch
from ...projects.portfolio import Portfolio


class Topology:
    def __init__(self, study: AppraisalStudy, is_built: Flags, steered: Indices) -> None:
        """`is_built` is by project."""
        grid, self._project_count = study.grid, len(study.projects)
        self.is_closed = np.append(np.ones(len(study.network.branches), dtype=bool), is_built[study.can_harm])
        self.factors = OutageFactors(grid, self.is_closed, study.outages, steered)
        self.power_flows = OutageFlows(grid, self.is_closed, study.outages)
        self._rating_pu = (
            ratings_mva(grid, emergency=study.settings.security.emergency_ratings)[..., None] / grid.base_mva
        )
        entries = np.array(_added_ratings(study, self.is_closed)).reshape(-1, 4)
        (self._project, self._branch, self._outage), self._added_pu = entries[:, :3].T.astype(np.int64), entries[:, 3]

    def limits(self, is_built: Flags, rating_factor: Floats) -> FlowLimits:
        added, is_general = self._added_pu * is_built[self._project], self._outage == INTACT
        upper = np.multiply(self._rating_pu, np.where(np.isinf(self._rating_pu), 1.0, rating_factor))
        upper += np.bincount(self._branch, added * is_general, upper.shape[1])[:, None]
        extra: dict[tuple[int, int], float] = defaultdict(float)
        for at in np.flatnonzero(added * ~is_general).tolist():
            extra[int(self._outage[at]), int(self._branch[at])] += added[at]
        return FlowLimits(-upper, upper, extra)

    def gains(self, is_built: Flags, dispatch: Dispatch) -> Floats:
        """By project, what a reinforcement would save at the dispatch's shadow prices."""
        may_rise = np.bincount(self._branch, ~is_built[self._project], len(self.is_closed)) > 0
        shadow_price = dispatch.shadow_price_avoiding(may_rise)
        branch, outage = dispatch.limits[shadow_price > 0, 1:3].T[..., None]
        applies = (branch == self._branch) & ((outage == self._outage) | (self._outage == INTACT))
        gains = np.bincount(
            self._project, shadow_price[shadow_price > 0] @ applies * self._added_pu, self._project_count
        )
        return gains.astype(float)

    def used_share(self, is_built: Flags, flow_pu: Floats, rating_factor: Floats) -> Floats:
        """By project, how much of a reinforcement the flows would need if it were the only one."""
        share = np.zeros(self._project_count)
        if len(own := np.flatnonzero(is_built[self._project] & (self._outage == INTACT))):
            unreinforced = self.limits(np.zeros_like(is_built), rating_factor)
            excess = self.power_flows.excess_pu(flow_pu, unreinforced, self._branch[own]).max(axis=1)
            np.maximum.at(share, self._project[own], np.minimum(excess / self._added_pu[own], 1.0))
        return share


def _added_ratings(study: AppraisalStudy, is_closed: Flags) -> list[tuple[int, int, int, float]]:
    """Rows of a project, a branch, an outage and a rating. With INTACT it holds in every state. Where an outage takes
    one of a corridor's circuits, the others get more besides."""
    grid, entries, losing = study.grid, [], defaultdict(set)
    for at, outage in enumerate(study.outages):
        for branch in outage.branches:
            losing[branch].add(at)
    for at, project in enumerate(study.projects):
        if project.terms.ACTS_ON != "rating":
            continue
        own = list(project.branches)
        outages = sorted(set().union(*(losing[each] for each in own))) if grid.branches.circuits[own].sum() > 1 else []
        states = States.passive_dc(grid, np.zeros((1 + len(outages), len(grid.buses))), np.inf)
        share = states.conditions.branch_share
        for state, outage_at in enumerate(outages, start=1):
            lost = study.outages[outage_at].lost_shares(grid)
            share[state, list(lost)] -= list(lost.values())
        share *= is_closed
        added = Portfolio([project], states).check(np.ones(1), {}).added_mva[:, own] / grid.base_mva
        added /= np.maximum(share[:, own], 1e-300)
        added[1:] -= added[0]
        entries += [
            (at, own[column], [INTACT, *outages][row], added[row, column]) for row, column in np.argwhere(added > 1e-12)
        ]
    return entries
