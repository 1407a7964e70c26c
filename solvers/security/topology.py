"""The grid with some of its new circuits: its outages, its factors, its independent power flow, and its limits."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.outages import Outage
from ...cases.network.topology import islands_with, topology
from ..checks.dc_power_flow import CorrectedFlows, OutageFlows
from ..conditions import FlowLimits, States, ratings_mva
from ..projects.portfolio import Portfolio
from .block_model import BlockModel
from .dispatch import Dispatch
from .factors import AfterOutage, OutageFactors
from .system import Hours, PowerSystem

MAX_KEPT_OUTAGE_BYTES = 30e6


class Topology:
    def __init__(self, system: PowerSystem, is_built: Flags, model: BlockModel) -> None:
        """`is_built` is by project, and counts for the topological ones only. `model` is that of any block."""
        grid, self._system = system.grid, system
        self.is_closed = np.ones(len(grid.branches), dtype=bool)
        self.is_closed[len(grid.branches) - len(system.circuits) :] = is_built[system.circuits]
        self._is_bridge = np.zeros(len(grid.branches), dtype=bool)
        if system.outages:
            closed = replace(grid, branches=grid.branches.take(self.is_closed))
            self._is_bridge[self.is_closed] = topology(closed).is_bridge
        self._island = islands_with(grid, self.is_closed)
        self.lost_branches = [
            {at: share for at, share in each.lost_shares(grid).items() if self.is_closed[at]} for each in system.outages
        ]
        """By outage, the share that each of them loses."""
        self.is_secured = np.array([self._is_secured(at, each) for at, each in enumerate(system.outages)], dtype=bool)
        """By outage, whether the dispatch could stay as it is after it: no unit is lost, and no power is cut off."""
        has_link = system.links_built(is_built | np.logical_not(system.is_topological))
        losses = [
            lost | {len(grid.branches) + at: 1.0 for at in outage.dc_lines if has_link[at]} if is_secured else {}
            for outage, lost, is_secured in zip(system.outages, self.lost_branches, self.is_secured, strict=True)
        ]
        self.factors = OutageFactors(grid, self.is_closed, losses, model.steered, system.link_ends)
        pattern = model.layout.effects @ np.sin(np.arange(1, model.layout.effects.shape[1] + 1) ** 2.0)
        self._signature = np.diff(self.factors.flows(np.column_stack([0 * pattern, pattern])), axis=1)[:, 0]
        self.power_flows = OutageFlows(grid, self.is_closed, losses, system.link_ends)
        self.after = lru_cache(maxsize=int(MAX_KEPT_OUTAGE_BYTES / 32 / len(grid.buses)))(self._after)
        branches = grid.branches
        self._rating_pu = ratings_mva(grid, emergency=system.emergency_ratings)[..., None] / grid.base_mva
        across_rad = np.radians([branches.angle_min_deg, branches.angle_max_deg]) - np.radians(branches.shift_deg)
        by_angle = np.sort(across_rad / (branches.x_pu * branches.tap), axis=0)
        self._by_angle = np.where(self.is_closed, by_angle, [[-np.inf], [np.inf]])[..., None]
        rated = [(at, each) for at, each in enumerate(system.projects) if each.terms.ACTS_ON == "rating"]
        pairs = [(at, branch) for at, each in rated for branch in each.branches]
        self._project, self._branch = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        """Each pair of a reinforcement and one of its branches."""
        self._followed = sorted({each.terms.followed_profile for _, each in rated} - {""})
        self._added_by_profiles = lru_cache(maxsize=4)(self._added)

    def takes_place(self, is_built: Flags) -> Flags:
        """By outage. One of projects that are not built does not."""
        has_link = self._system.links_built(is_built).tolist()
        return np.array(
            [
                bool(lost or outage.generators) or any(has_link[at] for at in outage.dc_lines)
                for outage, lost in zip(self._system.outages, self.lost_branches, strict=True)
            ],
            dtype=bool,
        )

    def limits(self, size: Floats | Flags, hours: Hours) -> FlowLimits:
        """`size` is by project."""
        rating = self._rating_pu * np.where(np.isinf(self._rating_pu), 1.0, hours.rating_factor)
        added = np.zeros((rating.shape[1], (added_pu := self.added_pu(hours)).shape[1]))
        np.add.at(added, self._branch, added_pu * size[self._project, None])
        return self.within_angles(rating + added)

    def added_pu(self, hours: Hours) -> Floats:
        """By pair of a reinforcement and a branch, and by step, the rating that it adds. One step may stand for all."""
        return hours.added_share * self._added_by_profiles(
            tuple(hours.profiles[name].tobytes() for name in self._followed)
        )

    def within_angles(self, rating_pu: Floats) -> FlowLimits:
        """The angle limits hold in every state."""
        return FlowLimits(np.maximum(-rating_pu, self._by_angle[0]), np.minimum(rating_pu, self._by_angle[1]))

    def savings(self, hours: Hours, limits: Indices, capacity: Floats, price: Floats) -> Floats:
        """By step and project, what a whole further reinforcement would save at the shadow prices of some `limits`:
        rows of step, branch, outage and side. It saves nothing where the angle limit is the one that binds."""
        step, branch, _, side = limits.T
        is_rating = capacity < side * self._by_angle[(side > 0) * 1, branch, 0]
        priced = np.flatnonzero(price * is_rating > 0)
        at, pair = np.nonzero(branch[priced, None] == self._branch)
        at, added_pu = priced[at], self.added_pu(hours)
        savings = np.zeros((len(hours.load_mw), len(self._system.projects)))
        np.add.at(savings, (step[at], self._project[pair]), price[at] * added_pu[pair, step[at] % added_pu.shape[1]])
        return savings

    def gains(self, is_built: Flags, hours: Hours, dispatch: Dispatch, overload_cost: Floats | None) -> Floats:
        """By project, those savings over all steps, at valid shadow prices that promise little of what is not built."""
        if not len(self._project):
            return np.zeros(len(is_built))
        may_rise = np.bincount(self._branch, ~is_built[self._project], len(self.is_closed)) > 0
        price = dispatch.shadow_price_avoiding(may_rise, self._signature, overload_cost)
        return self.savings(hours, dispatch.limits, dispatch.capacity, price).sum(axis=0)

    def reinforcing(self, is_wanted: Flags) -> Flags:
        """From flags whose last axis is the branch, the same by project: whether it reinforces any of them."""
        found = np.zeros((*is_wanted.shape[:-1], len(self._system.projects)), dtype=bool)
        np.logical_or.at(found.T, self._project, is_wanted[..., self._branch].T)
        return found

    def used_share(
        self, is_built: Flags, hours: Hours, flow_pu: Floats, corrected: CorrectedFlows | None, *, intact: bool
    ) -> Floats:
        """By project, how much of a reinforcement the flows would need if it were the only one."""
        share, added_pu = np.zeros(len(is_built)), self.added_pu(hours)
        if len(own := np.flatnonzero(is_built[self._project] & added_pu.any(axis=1))):
            unreinforced = self.limits(np.zeros_like(is_built), hours)
            unreinforced = unreinforced.intact_only() if intact else unreinforced
            excess = self.power_flows.excess_pu(flow_pu, unreinforced, self._branch[own], corrected=corrected)
            needed = np.divide(excess, added_pu[own], out=np.zeros(excess.shape), where=added_pu[own] > 0)
            np.maximum.at(share, self._project[own], np.minimum(needed.max(axis=1), 1.0))
        return share

    def _islands_after(self, outage: int) -> Indices:
        opened = [at for at, share in self.lost_branches[outage].items() if share == 1]
        if len(opened) < 2 and not self._is_bridge[opened].any():
            return self._island
        is_closed = self.is_closed.copy()
        is_closed[opened] = False
        return islands_with(self._system.grid, is_closed)

    def _is_secured(self, at: int, outage: Outage) -> bool:
        island, is_used = self._islands_after(at), self._system.is_used
        start, end = island[self._system.link_ends[:, list(outage.dc_lines)]]
        if outage.generators or (start != end).any():
            return False
        return island is self._island or len(np.unique(island[is_used])) == len(np.unique(self._island[is_used]))

    def _after(self, outage: int) -> AfterOutage:
        return AfterOutage(self.factors, self.lost_branches[outage], self._islands_after(outage))

    def _added(self, profiles: tuple[bytes, ...]) -> Floats:
        grid, followed = self._system.grid, dict(zip(self._followed, map(np.frombuffer, profiles), strict=True))
        added_pu = np.zeros((len(self._project), steps := max(map(len, followed.values()), default=1)))
        if len(added_pu):
            states = States.passive_dc(grid, np.zeros((steps, len(grid.buses))), np.inf, profiles=followed)
            share = np.tile(self.is_closed * 1.0, (steps, 1))
            states = replace(states, conditions=replace(states.conditions, branch_share=share, is_built=self.is_closed))
            for at in np.unique(self._project).tolist():
                added_mva = Portfolio([self._system.projects[at]], states).check(np.ones(1), {}).added_mva
                added_pu[self._project == at] = added_mva[:, self._branch[self._project == at]].T / grid.base_mva
        return added_pu
