"""Two Benders cuts from one block's optimum: the plain one, and one that is capped hour by hour.

The plain cut promises that an upgrade of 200 MW saves 200 times the shadow price, even where 10 MW end the
congestion. But no hour can cost less than it would on a copper plate. At binary sizes, each asset's promise for an
hour can therefore be capped at that hour's congestion cost, which makes the cut far stronger. It is weaker only for
stores and shiftable demand that are not built, whose earnings it must bound for any mix of the two sets of prices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ....cases.arrays import Floats, Indices
from ....cases.studies.scenario_tree.study import links_steps
from ...projects.portfolio import equations_of
from ...tasks import WorkerCache
from .pricing import device_values
from .subproblem import Secured, Subproblem

MAX_TRIED_PRICES = 64


@dataclass(frozen=True)
class Prices:
    """A solution's shadow prices, by step and asset, for a size of 1."""

    room: Floats
    """What an upgrade or a phase shifter would save in the step, and what any asset would of its lost load."""
    energy: Floats
    """At a device's bus."""
    headroom: Floats
    """Of being able to draw more after an outage, and of being able to draw less: a further first axis."""


def cuts_of(cache: WorkerCache, problem: Subproblem, found: Secured, size: Floats) -> Floats:
    """A row for each cut: cost >= row[0] - row[1:] . size, at whole sizes."""
    premium = found.premium * size
    return _convex_cuts(cache, problem, found, size) - np.append(premium.sum(), premium)


def _convex_cuts(cache: WorkerCache, problem: Subproblem, found: Secured, size: Floats) -> Floats:
    """They hold wherever the caps on the shortfalls are no higher than here."""
    block, solution = problem.block, found.solution
    is_device = block.study.acts_on("injection")
    prices, absent = _prices(problem, found), np.flatnonzero(is_device & (size <= 0))
    by_trade = np.zeros(len(size))
    by_trade[list(problem.devices)] = -solution.reduced_costs[problem.size]
    by_trade[absent] = device_values(cache, block, absent, prices.energy[:, absent], prices.headroom[:, :, absent])
    saving = prices.room.sum(axis=0) + by_trade
    plain = np.append(solution.objective + saving @ size, saving)
    if len(block.study.network.dc_lines) or links_steps(block.study.network):
        return np.array([plain, plain])
    power = block.device_power_pu
    copper_price, congestion = _copper_plate(problem, found, prices, power)
    cap = np.maximum(congestion + prices.room @ size, 0.0)[:, None]
    spread = prices.energy - copper_price[:, None]
    by_step = prices.room + power * np.maximum(2 * prices.headroom[0] + spread, 2 * prices.headroom[1] - spread)
    capped = np.minimum(by_step, cap).sum(axis=0)
    capped[list(problem.devices)] = (np.minimum(prices.room, cap).sum(axis=0) + by_trade)[list(problem.devices)]
    uniform = np.tile(copper_price[:, None], len(absent))
    capped[absent] += device_values(cache, block, absent, uniform, np.zeros((2, *uniform.shape)))
    return np.array([plain, np.append(plain[0], capped)])


def _prices(problem: Subproblem, found: Secured) -> Prices:
    factors, study, steps = problem.factors, problem.block.study, problem.block.steps
    solution, limits, duals = found.solution, found.limits, found.limit_duals
    binding, duals = limits.take(np.flatnonzero(duals > 0)), duals[duals > 0]
    by_step = sparse.csr_array((duals, (binding.step, np.arange(len(binding)))), shape=(steps, len(binding)))
    natural = binding.natural_weights(factors)
    buses: Indices = study.sites * study.acts_on("injection")
    relief = binding.store_relief(factors, natural, buses) * problem.every_store
    headroom = np.array([by_step @ np.maximum(relief, 0), by_step @ np.maximum(-relief, 0)])
    return Prices(
        by_step @ binding.room(factors, natural)[1] + found.lost_load_saving,
        -solution.row_duals[problem.grid.p_balance[:, buses]],
        headroom,
    )


def _copper_plate(problem: Subproblem, found: Secured, prices: Prices, power: Floats) -> tuple[Floats, Floats]:
    """By step, the price without a grid, and by how much the step would then be cheaper. In both cases the devices
    that are built trade at their present prices, so that the steps are independent."""
    block, values, built, dispatch = problem.block, found.solution.values, list(problem.devices), problem.dispatch
    setpoints = {name: values[problem.portfolio.columns[name]] for name in ("taken", "given", "more", "less")}
    study, units, mwh, base_mva = block.study, block.units, block.mwh_a_year, block.study.network.base_mva
    load, shed = block.load_mw / base_mva, np.maximum(values[dispatch.shed], 0)
    unit_price, shed_price = mwh[:, None] * units.piece_price, mwh * study.lost_load_price
    cost = block.hours * units.cost_per_h(values[dispatch.supplied.output] * base_mva).sum(axis=1)
    cost += shed_price * shed.sum(axis=1) + mwh * study.overload_price * values[dispatch.overload].sum(axis=1)
    cost += values[problem.lost] * np.append(problem.model.form.cost, 0.0)[problem.lost]
    # The caps tie the steps too, so each step pays their shadow prices.
    shed_cap, way_cap = np.maximum(-found.solution.reduced_costs[dispatch.shortfalls], 0.0)[:, None] * block.step_weight
    cost += shed_cap * shed.sum(axis=1) + way_cap * values[dispatch.supplied.gave_way].sum(axis=1)
    cost -= np.sum(prices.energy[:, built] * (setpoints["taken"] - setpoints["given"]), axis=1)
    cost += np.sum(prices.headroom[:, :, built] * [setpoints["more"], setpoints["less"]], axis=(0, 2))
    # Any one price gives a lower bound, by duality. The best is a unit's or a device's.
    tried = np.hstack([shed_price[:, None], _spread_prices(unit_price), prices.energy[:, built]]).clip(
        0, shed_price[:, None]
    )
    demand = load.sum(axis=1) + study.network.buses.shunt_mw.sum() / base_mva
    lowest, highest = (units.by_piece(mw) / base_mva for mw in (np.minimum(units.min_mw, 0), units.max_mw))
    held = units.by_piece(units.must_run_mw) / base_mva
    floors = []
    for price in tried.T[:, :, None]:
        margin = price - unit_price
        profit = np.maximum(margin * highest, margin * lowest) - np.clip(-margin, 0, way_cap[:, None]) * held
        trade = np.sum(power[:, built] * abs(prices.energy[:, built] - price), axis=1)
        floors.append(price[:, 0] * demand - profit.sum(axis=1) - trade)
    # Shedding beside shiftable demand ties the two by a further row, so such a step is not capped.
    moves_load = np.array([equations_of(device).MOVES_LOAD for device in problem.portfolio.projects], dtype=bool)
    is_tied = (moves_load & (setpoints["given"] >= (load - shed)[:, study.sites[built]] - 1e-9)).any(axis=1)
    return tried[np.arange(block.steps), np.argmax(floors, axis=0)], np.where(
        is_tied, np.inf, cost - np.max(floors, axis=0)
    )


def _spread_prices(unit_price: Floats) -> Floats:
    """By step, the distinct prices of the units' pieces, or an even choice of them if there are many."""
    ranked = np.unique(np.sort(unit_price, axis=1), axis=1)
    return ranked[:, :: -(-ranked.shape[1] // MAX_TRIED_PRICES) or 1]
