"""One step of a block in full: its flows, prices and shedding, in the intact grid and after the outages that matter."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from ...cases.arrays import Floats
from ..checks.dc_power_flow import DcGrid
from ..views import INTACT, ShadowPrices, StateView, dc_angles
from .block import BlockProblem, Solved, deliveries_mw
from .emergency import NOISE_PU
from .factors import INTACT as NO_OUTAGE
from .lost_load import Found, OutageStates, insecure_states
from .witness import Witness, WitnessCheck


def step_views(
    block: BlockProblem,
    solved: Solved,
    step: int,
    when: str,
    before_mw: Floats,
    named: str,
    weights: Floats | None,
    only: Container[int] | None = None,
) -> list[StateView]:
    """The outages are the `named` one, and those after which a limit binds or load is lost. `weights` are by outage,
    if lost load counts. The generators have moved from `before_mw`. With `only`, it is just those outages."""
    system, grid, (power_mw, shed_mw, _) = block.model.system, block.topology.grid, solved.verified.schedule
    dispatch, units, steer_rad = (
        block.priced_in_money(solved),
        len(grid.generators),
        solved.verified.effects.steer_rad[step],
    )
    assert solved.priced
    flows = DcGrid(grid, share := block.topology.is_closed * 1.0)
    capacity_mva = block.limits.upper[..., min(step, block.limits.upper.shape[2] - 1)] * grid.base_mva
    is_own = dispatch.limits[:, 0] == step
    (branch, state), price = dispatch.limits[is_own, 1:3].T, np.maximum(dispatch.shadow_price[is_own], 0.0)

    def rating_price(outage: int) -> Floats:
        return np.bincount(branch, price * (state == outage), len(share)) / grid.base_mva

    injection_mw = flows.leaving @ solved.verified.flows.flow_pu[: len(share), step] * grid.base_mva
    intact = StateView(
        grid,
        "dc",
        INTACT,
        when,
        float(block.hours.weight_h[step, 0]),
        np.ones(len(grid.buses)),
        dc_angles(flows, injection_mw, steer_rad),
        block.hours.load_mw[step],
        shed_mw[step],
        power_mw[step, :units] + 0j,
        np.ones(units, dtype=bool),
        before_mw[:units],
        share,
        steer_rad,
        capacity_mva[0],
        ShadowPrices(solved.priced.bus_price[step] / grid.base_mva, rating_price(NO_OUTAGE), np.zeros(len(grid.buses))),
    )
    steering = solved.priced.limits
    binding = set(steering.limits[(steering.limits[:, 0] == step) & (steering.shadow_price > 0), 2].tolist())
    views, emergency = [intact], OutageStates(block, solved.secure.dispatch.x)
    is_insecure, takes_place = insecure_states(block, solved)[:, step], block.topology.takes_place(block.is_built)
    for at in (each for each in np.flatnonzero(takes_place).tolist() if only is None or each in only):
        outage, is_secured = system.outages[at], block.topology.is_secured[at]
        is_named = only is not None or (bool(named) and named in outage.name)
        if is_insecure[at] and (weights is not None or is_named):
            found = emergency.solve(at, np.array([step]))
            if found.lost_pu[0] > emergency.threshold_pu[step] + NOISE_PU or (is_named and not is_secured):
                weight = 1.0 if weights is None else float(weights[at])
                views.append(_emergency_view(block, intact, found, capacity_mva[1], weight))
                continue
        if is_secured and (is_named or at in binding):
            moved_mw, steered_rad, delivered_mw = _after_actions(block, solved, step, at)
            sent_mw, lost = np.zeros(len(grid.buses)), list(outage.dc_lines)
            np.add.at(sent_mw, system.link_ends[:, lost], [delivered_mw[lost], -delivered_mw[lost]])
            angle_rad = dc_angles(flows, injection_mw + sent_mw + moved_mw, steered_rad)
            rerouted = replace(intact, angle_rad=angle_rad, steer_rad=steered_rad)
            views.append(rerouted.after(outage, capacity_mva[1], rating_price(at)))
    return views


def _after_actions(block: BlockProblem, solved: Solved, step: int, outage: int) -> tuple[Floats, Floats, Floats]:
    """What each bus injects more after the outage, in MW, by how many radians each branch is then steered, and what
    each DC line is set to deliver."""
    system, (power_mw, _, setpoints) = block.model.system, solved.verified.schedule
    after = before = solved.verified.effects
    if corrections := solved.secure.dispatch.corrections:
        states = list(block.model.corrected(setpoints, corrections))
        setpoints = next((each for is_own, each in states if outage in corrections.outage[is_own]), states[0][1])
        after = block.model.portfolio.check(block.size[block.model.system.devices], setpoints)
    delivered_mw = deliveries_mw(system, power_mw[:, len(system.unit_bus) :], setpoints)
    return (after.injection_mva - before.injection_mva).real[step], after.steer_rad[step], delivered_mw[step]


def _emergency_view(
    block: BlockProblem, intact: StateView, found: Found[Witness], capacity_mva: Floats, weight: float
) -> StateView:
    """The units of a bus share its supply in proportion to what they have."""
    system, witness, grid = block.model.system, found.witness, intact.network
    outage, remaining, units = system.outages[witness.outage], np.ones(len(grid.branches)), len(system.unit_bus)
    lost = block.topology.lost_branches[witness.outage]
    remaining[list(lost)] -= list(lost.values())
    is_on = ~np.isin(np.arange(units), outage.generators)
    ranges_mw = (
        np.where(
            witness.supply_mw[0, system.unit_bus] < 0,
            *np.clip(
                [-block.hours.min_mw[witness.steps[0], :units], block.hours.max_mw[witness.steps[0], :units]], 0.0, 1e9
            ),
        )
        * is_on
    )
    by_bus_mw = np.bincount(system.unit_bus, ranges_mw, len(grid.buses))
    output_mw = (witness.supply_mw[0] / np.maximum(by_bus_mw, 1e-9))[system.unit_bus] * ranges_mw
    [injection_mw], [steer_rad] = WitnessCheck(block).effects(witness)
    share, weight = intact.branch_share * remaining, intact.weight * weight
    price = np.max(block.hours.shed_price) * weight / np.maximum(remaining, 1e-9)
    return replace(
        intact,
        outage=outage.name,
        weight=weight,
        angle_rad=dc_angles(DcGrid(grid, share), injection_mw, steer_rad),
        shed_mw=witness.shed_mw[0],
        generation_mva=output_mw[: len(grid.generators)] + 0j,
        generator_on=is_on[: len(grid.generators)],
        before_mw=intact.generation_mva.real,
        branch_share=share,
        steer_rad=steer_rad,
        capacity_mva=capacity_mva * np.where(remaining > 0, remaining, 1.0),
        prices=intact.prices._replace(
            load=np.full(len(grid.buses), np.nan),
            rating=np.bincount(found.limits[:, 1], found.shadow_price, len(share)) * price,
        ),
    )
