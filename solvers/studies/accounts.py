"""Who bears the cost of a priced block: each zone's consumers, producers, storage and owners of congestion rent.

A party's net cost is what it spends, less what it is paid at its buses' prices. The payments cancel, since the rent of
each branch is its flow times the difference of the prices at its ends. So the net costs add up to the block's cost.
"""

from functools import lru_cache, partial

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.horizon.futures import Future
from ...cases.network.costs import cost_at
from ...cases.network.zones import PARTIES, is_behind_converter
from ..outcome import SolveError, resolution
from ..projects.portfolio import equations_of
from ..security.block_model import BlockModel
from ..security.operator import Operated, Operator
from ..views import Accounts

CONSUMERS, PRODUCERS, STORAGE, CONGESTION = range(len(PARTIES))


class Accountant:
    """Its agents are each bus's load, the units, the network's DC lines and the projects that have setpoints. Each
    agent and each branch has two ends, which may be one bus, and half of its account goes to each."""

    def __init__(self, operator: Operator) -> None:
        self._operator, study, system = operator, operator.study, operator.system
        grid, devices = study.grid, [system.projects[at] for at in system.devices]
        self._is_on_grid, self._in_zone = ~is_behind_converter(grid), np.eye(len(study.zones.names))[study.zones.of_bus]
        buses, units, line_ends = np.arange(len(grid.buses)), system.unit_bus, system.link_ends[:, : len(grid.dc_lines)]
        device_ends = np.array([[each.buses[end] for each in devices] for end in (0, -1)], dtype=np.int64)
        self._ends = np.hstack([[buses, buses], [units, units], line_ends, device_ends])
        self._branch_ends = np.array([grid.from_index, grid.to_index])
        holds_store = np.isin(buses, grid.locate(study.network.storage.bus)) & ~self._is_on_grid
        of_converters = np.where(holds_store[line_ends].any(axis=0), STORAGE, PRODUCERS)
        parties = (
            np.repeat([CONSUMERS, PRODUCERS], [len(buses), len(units)]),
            np.where(grid.dc_lines.is_converter, of_converters, CONGESTION),
            np.array([PARTIES.index(equations_of(each).PARTY) for each in devices], dtype=np.int64),
        )
        self._in_party = np.eye(len(PARTIES))[np.concatenate(parties)]
        self._is_link = np.concatenate(parties) == CONGESTION
        self._agent_in_zone = self._in_zone[self._ends].mean(axis=0)
        self._branch_in_zone = self._in_zone[self._branch_ends].mean(axis=0)
        self._device_columns = lru_cache(maxsize=8)(partial(_device_columns, device_ends))

    def of(self, future: Future, operated: Operated) -> Accounts:
        """Raises SolveError unless the parties' net costs add up to the verified cost."""
        problem, solved, lost, _, measures = operated
        grid, weight_h, price = problem.topology.grid, problem.hours.weight_h[:, 0], problem.prices_per_mwh(solved)
        (given_mw, spent), shed_mw = self._given_and_spent(operated), solved.verified.schedule.shed_mw.clip(0)
        at_ends, at_branch_ends = price[:, self._ends], price[:, self._branch_ends]
        net_cost = weight_h @ (spent - (at_ends * given_mw).sum(axis=1))
        rent = weight_h @ (measures.flow_mw * (at_branch_ends[:, 1] - at_branch_ends[:, 0]))
        by_party, by_step = self._agent_in_zone.T * net_cost @ self._in_party, weight_h * spent.sum(axis=1)
        by_party[:, CONGESTION] -= rent @ self._branch_in_zone
        if lost and len(lost.step):
            lost_cost = future.lost_load_price * self._operator.lost_mwh(problem, lost)
            by_party[:, CONSUMERS] += lost_cost @ lost.zone_shares(shed_mw @ self._in_zone / grid.base_mva)
            by_step += np.bincount(lost.step, lost_cost, len(by_step))
        if not abs(by_party.sum() - measures.cost) <= resolution(np.abs(net_cost).sum()):
            raise SolveError("the solver's answer fails the independent check: its payments do not cancel")
        in_branches_mw = measures.flow_mw**2 * (grid.branches.r_pu / grid.base_mva)
        loss_mw = np.hstack([in_branches_mw, -given_mw[:, :, self._is_link].sum(axis=1)])
        loss_price = np.concatenate([at_branch_ends, at_ends[:, :, self._is_link]], axis=2).mean(axis=1)
        losses = np.sum([loss_mw, loss_mw * loss_price], axis=2) @ weight_h
        adjusted = weight_h @ (spent @ self._agent_in_zone - self._net_sales(given_mw, at_ends, shed_mw))
        return Accounts(by_party, adjusted, losses, by_step)

    def _given_and_spent(self, operated: Operated) -> tuple[Floats, Floats]:
        """What each agent gives, by step and end, and what it spends in an hour, by step."""
        (model, hours), solved = (operated.problem.model, operated.problem.hours), operated.solved
        system, (power_mw, shed_mw, _), (dispatch, offers, _) = model.system, solved.verified.schedule, solved.secure
        grid, costs, units = system.grid, system.costs, len(system.unit_bus)
        offered = power_mw * hours.price
        offered[:, :units] += (hours.min_mw[:, :units] > 0) * (costs.constant * hours.keeps_curve)[:units]
        if len(curved := np.flatnonzero(costs.is_curved & hours.keeps_curve)):
            offered[:, curved] += cost_at(costs.curve[curved], power_mw[:, curved])
        columns, owner, at_ends = self._device_columns(model)
        x, link_mw = dispatch.x[:, columns], power_mw[:, units:]
        by_devices = (offers.cost[:, columns] * x) @ owner / np.maximum(hours.weight_h, 1e-300)
        first = [shed_mw - hours.load_mw - grid.buses.shunt_mw, power_mw[:, :units], -link_mw]
        arriving_mw = link_mw * (1 - grid.dc_lines.loss_share) - grid.dc_lines.loss_mw
        given_mw = np.zeros((len(x), 2, len(self._is_link)))
        given_mw[:, 0] = np.hstack([*first, (x * at_ends[0]) @ owner * grid.base_mva])
        given_mw[:, 1, len(grid.buses) + units :] = np.hstack([arriving_mw, (x * at_ends[1]) @ owner * grid.base_mva])
        return given_mw, np.hstack([shed_mw * hours.shed_price, offered, by_devices])

    def _net_sales(self, given_mw: Floats, at_ends: Floats, shed_mw: Floats) -> Floats:
        """By step and zone, the worth of what it exports, at its generation-weighted price, or of what it imports, at
        its load-weighted price. Load that is shed counts as generation, and half of a DC line's losses as load at each
        end."""
        own_mw, buses = given_mw.copy(), shed_mw.shape[1]
        own_mw[:, :, self._is_link] = own_mw[:, :, self._is_link].mean(axis=1, keepdims=True)
        own_mw[:, 1, :buses] = shed_mw
        own_mw[:, 0, :buses] -= own_mw[:, 1, :buses]
        ends = self._ends.ravel()
        in_zone, price = self._in_zone[ends] * self._is_on_grid[ends, None], at_ends.reshape(len(own_mw), -1)
        sides_mw = np.maximum([own_mw, -own_mw], 0.0).reshape(2, *price.shape)
        total_mw, worth = sides_mw @ in_zone, (sides_mw * price) @ in_zone
        mean_price, exported_mw = worth / np.maximum(total_mw, 1e-300), total_mw[0] - total_mw[1]
        return exported_mw * np.where(exported_mw > 0, *mean_price)


def _device_columns(buses: Indices, model: BlockModel) -> tuple[Indices, Floats, Floats]:
    """The columns of the projects; by column and project, whose it is; and by end, what each gives there."""
    columns = np.flatnonzero(model.device_of >= 0)
    device, injection = model.device_of[columns], model.layout.injection[:, columns].toarray()
    at_ends = injection[buses[:, device], np.arange(len(columns))]
    at_ends[1] *= buses[0, device] != buses[1, device]
    return columns, np.eye(buses.shape[1])[device], at_ends
