"""Who bears the cost of a priced block: each zone's consumers, producers, storage and owners of congestion rent.

A party's net cost is what it spends, less what it is paid at its buses' prices. The payments cancel, since the rent of
each branch is its flow times the difference of the prices at its ends. So the net costs add up to the block's cost.
"""

from functools import lru_cache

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
    """Each unit, DC line, project and branch has two ends, which may be one bus. Half of its account goes to each."""

    def __init__(self, operator: Operator) -> None:
        self._operator, study, system = operator, operator.study, operator.system
        grid, devices = study.grid, [system.projects[at] for at in system.devices]
        self._zone, self._zone_count = study.zones.of_bus, len(study.zones.names)
        self._is_on_grid = ~is_behind_converter(grid)
        self._in_zone = np.eye(self._zone_count)[self._zone]
        lines, self._line_ends = grid.dc_lines, system.link_ends[:, : len(grid.dc_lines)]
        self._branch_ends = np.array([grid.from_index, grid.to_index])
        self._device_ends = (
            np.array([(each.buses[0], each.buses[-1]) for each in devices], dtype=np.int64).reshape(-1, 2).T
        )
        has_store = np.isin(np.arange(len(grid.buses)), grid.locate(study.network.storage.bus)) & ~self._is_on_grid
        of_line = np.where(
            lines.is_converter, np.where(has_store[self._line_ends].any(axis=0), STORAGE, PRODUCERS), CONGESTION
        )
        of_device = np.array([PARTIES.index(equations_of(each).PARTY) for each in devices], dtype=np.int64)
        buses, units = np.arange(len(grid.buses)), system.unit_bus
        self._ends = np.hstack([[buses, buses], [units, units], self._line_ends, self._device_ends, self._branch_ends])
        parties = CONSUMERS + 0 * buses, PRODUCERS + 0 * units, of_line, of_device, CONGESTION + 0 * grid.from_index
        self._party = np.concatenate(parties)
        spenders = len(self._party) - len(grid.branches)
        self._spent_in = self._in_zone[self._ends[:, :spenders]].mean(axis=0)
        self._is_link = np.append(
            np.zeros(len(buses) + len(units), dtype=bool), self._party[len(buses) + len(units) : spenders] == CONGESTION
        )
        self._device_columns = lru_cache(maxsize=8)(_device_columns)

    def of(self, future: Future, operated: Operated) -> Accounts:
        """Raises SolveError unless the parties' net costs add up to the verified cost."""
        problem, solved, lost, _, measures = operated
        grid, weight_h, price = problem.topology.grid, problem.hours.weight_h[:, 0], problem.prices_per_mwh(solved)
        given_mw, spent = self._given_and_spent(operated)
        at_ends = price[:, self._ends[:, : given_mw.shape[2]]]
        across = price[:, self._branch_ends[1]] - price[:, self._branch_ends[0]]
        net_cost = weight_h @ np.hstack([spent - (at_ends * given_mw).sum(axis=1), -measures.flow_mw * across])
        cells = (self._zone[self._ends] * len(PARTIES) + self._party).ravel()
        by_party = np.bincount(cells, np.tile(net_cost / 2, 2), self._zone_count * len(PARTIES)).reshape(
            -1, len(PARTIES)
        )
        by_step = weight_h * spent.sum(axis=1)
        if lost and len(lost.step):
            lost_cost = future.lost_load_price * self._operator.lost_mwh(problem, lost)
            by_party[:, CONSUMERS] += lost_cost @ lost.zone_shares(
                solved.verified.schedule.shed_mw.clip(0) @ self._in_zone / grid.base_mva
            )
            by_step += np.bincount(lost.step, lost_cost, len(by_step))
        if abs(by_party.sum() - measures.cost) > resolution(np.abs(net_cost).sum()):
            raise SolveError("the solver's answer fails the independent check: its payments do not cancel")
        link_loss_mw = -given_mw[:, :, self._is_link].sum(axis=1)
        branch_loss_mw = measures.flow_mw**2 * (grid.branches.r_pu / grid.base_mva)
        worth = (link_loss_mw * at_ends[:, :, self._is_link].mean(axis=1)).sum(axis=1)
        worth += (branch_loss_mw * (price[:, self._branch_ends[0]] + across / 2)).sum(axis=1)
        losses_mwh = weight_h @ (link_loss_mw.sum(axis=1) + branch_loss_mw.sum(axis=1))
        adjusted = weight_h @ (
            spent @ self._spent_in - self._net_sales(given_mw, at_ends, solved.verified.schedule.shed_mw)
        )
        return Accounts(by_party.astype(float), adjusted, np.array([losses_mwh, weight_h @ worth]), by_step)

    def _given_and_spent(self, operated: Operated) -> tuple[Floats, Floats]:
        """Of each bus's load, each unit, DC line and project: what it gives by step and end, and its cost an hour."""
        (model, hours), solved = (operated.problem.model, operated.problem.hours), operated.solved
        system, (power_mw, shed_mw, _), (dispatch, offers, _) = model.system, solved.verified.schedule, solved.secure
        grid, costs, units = system.grid, system.costs, len(system.unit_bus)
        offered = power_mw * hours.price
        offered[:, :units] += (hours.min_mw[:, :units] > 0) * (costs.constant * hours.keeps_curve)[:units]
        if len(curved := np.flatnonzero(costs.is_curved & hours.keeps_curve)):
            offered[:, curved] += cost_at(costs.curve[curved], power_mw[:, curved])
        columns, owner, at_ends = self._device_columns(model, self._device_ends.tobytes())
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
        own_mw[:, 1, :buses] = shed_mw.clip(0)
        own_mw[:, 0, :buses] -= own_mw[:, 1, :buses]
        ends = self._ends[:, : own_mw.shape[2]].ravel()
        in_zone, price = self._in_zone[ends] * self._is_on_grid[ends, None], at_ends.reshape(len(own_mw), -1)
        sides_mw = np.maximum([own_mw, -own_mw], 0.0).reshape(2, *price.shape)
        total_mw, worth = sides_mw @ in_zone, (sides_mw * price) @ in_zone
        mean_price, exported_mw = worth / np.maximum(total_mw, 1e-300), total_mw[0] - total_mw[1]
        return exported_mw * np.where(exported_mw > 0, *mean_price)


def _device_columns(model: BlockModel, ends: bytes) -> tuple[Indices, Floats, Floats]:
    """The columns of the projects; by column and project, whose it is; and by end, what each gives there."""
    columns, buses = np.flatnonzero(model.device_of >= 0), np.frombuffer(ends, dtype=np.int64).reshape(2, -1)
    device, injection = model.device_of[columns], model.layout.injection[:, columns].toarray()
    at_ends = injection[buses[:, device], np.arange(len(columns))]
    at_ends[1] *= buses[0, device] != buses[1, device]
    return columns, np.eye(buses.shape[1])[device], at_ends
