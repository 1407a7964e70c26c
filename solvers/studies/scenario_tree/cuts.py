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
from ...backends.linear_model import LinearSolution
from ...projects.portfolio import equations_of
from ...tasks import WorkerCache
from .limits import Limits
from .pricing import device_values
from .subproblem import Subproblem


@dataclass(frozen=True)
class Prices:
    """A solution's shadow prices, by step and asset, for a size of 1."""

    room: Floats
    """What an upgrade or a phase shifter would save in the step."""
    energy: Floats
    """At a device's bus."""
    headroom: Floats
    """Of being able to draw more after an outage, and of being able to draw less: a further first axis."""


def cuts_of(cache: WorkerCache, problem: Subproblem, solution: LinearSolution, limits: Limits, size: Floats) -> Floats:
    """A row for each cut: cost >= row[0] - row[1:] . size."""
    block = problem.block
    is_device = block.study.acts_on("injection")
    prices, absent = _prices(problem, solution, limits), np.flatnonzero(is_device & (size <= 0))
    saving = prices.room.sum(axis=0)
    saving[list(problem.devices)] = -solution.reduced_costs[problem.size]
    saving[absent] = device_values(cache, block, absent, prices.energy[:, absent], prices.headroom[:, :, absent])
    plain = np.append(solution.objective + saving @ size, saving)
    if len(block.study.network.dc_lines):
        return np.array([plain, plain])
    power = block.device_power_pu
    copper_price, congestion = _copper_plate(problem, solution, prices, power)
    cap = np.maximum(congestion + prices.room @ size, 0.0)[:, None]
    spread = prices.energy - copper_price[:, None]
    by_step = prices.room + power * np.maximum(2 * prices.headroom[0] + spread, 2 * prices.headroom[1] - spread)
    capped = np.minimum(by_step, cap).sum(axis=0)
    capped[list(problem.devices)] = saving[list(problem.devices)]
    uniform = np.tile(copper_price[:, None], len(absent))
    capped[absent] += device_values(cache, block, absent, uniform, np.zeros((2, *uniform.shape)))
    return np.array([plain, np.append(plain[0], capped)])


def _prices(problem: Subproblem, solution: LinearSolution, limits: Limits) -> Prices:
    factors, study, steps = problem.factors, problem.block.study, problem.block.steps
    duals = -solution.row_duals[problem.row_count : -1]
    binding, duals = limits.take(np.flatnonzero(duals > 0)), duals[duals > 0]
    by_step = sparse.csr_array((duals, (binding.step, np.arange(len(binding)))), shape=(steps, len(binding)))
    natural = binding.natural_weights(factors)
    buses: Indices = study.sites * study.acts_on("injection")
    relief = binding.store_relief(factors, natural, buses) * problem.every_store
    headroom = np.array([by_step @ np.maximum(relief, 0), by_step @ np.maximum(-relief, 0)])
    return Prices(
        by_step @ binding.room(factors, natural)[1], -solution.row_duals[problem.grid.p_balance[:, buses]], headroom
    )


def _copper_plate(
    problem: Subproblem, solution: LinearSolution, prices: Prices, power: Floats
) -> tuple[Floats, Floats]:
    """By step, the price without a grid, and by how much the step would then be cheaper. In both cases the devices
    that are built trade at their present prices, so that the steps are independent."""
    block, values, built = problem.block, solution.values, list(problem.devices)
    setpoints = {name: values[problem.portfolio.columns[name]] for name in ("taken", "given", "more", "less")}
    study, (load, available) = block.study, block.hourly_pu
    unit_price = block.mwh_a_year * study.time.systems[block.system].price_per_mwh
    shed_price, shed = block.mwh_a_year * study.settings.prices.load_curtailment, np.maximum(values[problem.shed], 0)
    cost = values[problem.output] @ unit_price + shed_price * shed.sum(axis=1)
    cost -= np.sum(prices.energy[:, built] * (setpoints["taken"] - setpoints["given"]), axis=1)
    cost += np.sum(prices.headroom[:, :, built] * [setpoints["more"], setpoints["less"]], axis=(0, 2))
    # Any one price gives a lower bound, by duality. The best is a unit's or a device's.
    tried = np.hstack([np.tile(np.unique(unit_price), (block.steps, 1)), prices.energy[:, built]]).clip(0, shed_price)
    demand = load.sum(axis=1) + study.network.buses.shunt_mw.sum() / study.network.base_mva
    floors = []
    for price in tried.T[:, :, None]:
        profit = np.maximum((price - unit_price) * available, (price - unit_price) * block.min_output_pu).sum(axis=1)
        floors.append(
            price[:, 0] * demand - profit - np.sum(power[:, built] * abs(prices.energy[:, built] - price), axis=1)
        )
    # Shedding beside shiftable demand ties the two by a further row, so such a step is not capped.
    moves_load = np.array([equations_of(device).MOVES_LOAD for device in problem.portfolio.projects], dtype=bool)
    is_tied = (moves_load & (setpoints["given"] >= (load - shed)[:, study.sites[built]] - 1e-9)).any(axis=1)
    return tried[np.arange(block.steps), np.argmax(floors, axis=0)], np.where(
        is_tied, np.inf, cost - np.max(floors, axis=0)
    )
