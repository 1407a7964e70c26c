"""One step of a coalition's dispatch in full: its flows, prices and shedding."""

from dataclasses import replace

import numpy as np

from ....cases.arrays import Floats
from ...checks.dc_power_flow import DcGrid
from ...network.outage_factors import INTACT as NO_OUTAGE
from ...operation.preventive.dispatch import Dispatch
from ...operation.preventive.views import outage_views, rating_price
from ...operation.views import INTACT, Prices, StateView, dc_angles
from .solver import AppraisalSolver, BlockProblem


def step_views(solver: AppraisalSolver, coalition: int, part: int, row: int | None, named: str) -> list[StateView]:
    """Without a `row` of the profiles, the step of this part in which congestion costs most. Generators have moved from
    the dispatch without projects."""
    blocks = solver.parts[part].blocks
    at = next((at for at, block in enumerate(blocks) if block.rows.start <= (row or 0) < block.rows.stop), 0)
    (problem, _), (bare, _) = (solver.problems(each, None, part)[at] for each in (coalition, 0))
    dispatch, verified = problem.solve(None)
    study, grid, model = solver.study, solver.study.grid, problem.model
    rent = np.bincount(dispatch.limits[:, 0], dispatch.shadow_price * dispatch.capacity, len(dispatch.x))
    step = int(rent.argmax()) if row is None else row - blocks[at].rows.start
    schedule, before = model.schedule(dispatch.x), bare.model.schedule(bare.solve(None)[0].x)
    effects = model.portfolio.check(problem.is_built[model.devices] * 1.0, schedule.setpoints)
    flows, units = DcGrid(grid, share := problem.topology.is_closed * 1.0), len(grid.generators)
    capacity_mva = problem.limits.upper[..., min(step, problem.limits.upper.shape[2] - 1)] * grid.base_mva
    after_mva = np.tile(capacity_mva[1], (len(study.outages), 1))
    for where, extra_pu in problem.limits.extra.items():
        after_mva[where] += extra_pu * grid.base_mva
    is_own, scenario = dispatch.limits[:, 0] == step, study.futures[solver.parts[part].scenario]
    limits, price = dispatch.limits[is_own, 1:3], dispatch.shadow_price[is_own] / grid.base_mva
    injection_mw = flows.leaving @ verified.flows.flow_pu[:, step] * grid.base_mva
    intact = StateView(
        grid,
        "dc",
        INTACT,
        f"step {blocks[at].rows.start + step + 1}" + f" of {scenario.name}" * (len(study.futures) > 1),
        float(problem.hours.weight_h[step, 0]),
        np.ones(len(grid.buses)),
        dc_angles(flows, injection_mw, effects.steer_rad[step]),
        problem.hours.load_mw[step],
        schedule.shed_mw[step],
        schedule.output_mw[step, :units] + 0j,
        np.ones(units, dtype=bool),
        before.output_mw[step, :units],
        share,
        effects.steer_rad[step],
        capacity_mva[0],
        Prices(_nodal_prices(problem, dispatch, step, flows), 0 * share, np.zeros(len(grid.buses))),
    )
    intact = replace(intact, prices=intact.prices._replace(rating=rating_price(intact, limits, price, NO_OUTAGE)))
    return [intact, *outage_views(intact, study.outages, after_mva, limits, price, named)]


def _nodal_prices(problem: BlockProblem, dispatch: Dispatch, step: int, flows: DcGrid) -> Floats:
    """The limits' prices give the differences within each island, and the units' reduced costs give its level."""
    base_mva, model, by_flow = flows.network.base_mva, problem.model, np.zeros(len(flows.is_closed))
    for (own_step, branch, outage, side), price in zip(dispatch.limits.tolist(), dispatch.shadow_price, strict=True):
        if own_step == step and price:
            by_flow += side * price * problem.topology.factors.weights(branch, outage)
    relative = -flows.angle_rad((flows.leaving @ (flows.mw_per_rad * by_flow))[:, None])[:, 0]
    columns, buses = np.append(model.output, model.shed), np.append(problem.study.supply.bus, model.loaded)
    known = (model.offers(problem.hours, problem.is_built).cost - dispatch.reduced_costs)[step, columns]
    level = np.full(flows.island.max() + 1, np.nan)
    level[flows.island[buses]] = known - relative[buses]
    return (relative + level[flows.island]) / base_mva
