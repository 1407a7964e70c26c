"""How a plan operates the grid: as the kernel does, or by departing from a market's schedule."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.horizon.futures import Future
from ....cases.horizon.offers import Offers, linearised
from ....cases.horizon.year import Block
from ....cases.network.costs import CostCurve, cost_at
from ....cases.studies.expansion.study import ExpansionStudy
from ....cases.studies.study import Study
from ...checks.dc_power_flow import DcPowerFlow, dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...security import operator as kernel
from ...security.system import Hours, PowerSystem
from ...tasks import WorkerCache


class Scheduled(NamedTuple):
    """By step."""

    output_mw: Floats
    export_mw: Floats
    load_mw: Floats
    """By bus, with the exports."""
    rating_factor: Floats
    """By existing branch, where the network's ratings vary."""


def operator_of(cache: WorkerCache) -> kernel.Operator:
    def build() -> kernel.Operator:
        operator = kernel.Operator(cache.study, plain=False, hours_of=hours_of)
        operator.system = system_of(cache.study)
        return operator

    return cache.kept("the plan's operator", build)


def system_of(study: ExpansionStudy) -> PowerSystem:
    """A schedule sheds no load, and only redispatch can make a least output give way."""
    system, scope = kernel.power_system(study), study.scope
    if study.schedule is None:
        return system
    may_shed = np.full(len(system.may_shed), scope.slack_price > 0)
    return replace(system, may_shed=may_shed, may_give_way=system.may_give_way & scope.redispatches)


def hours_of(study: Study, system: PowerSystem, future: Future, block: Block) -> Hours:
    """With a schedule, less fuel is refunded, less renewable output is compensated, and the schedule itself is free.
    It has each DC line at the network's set point, from which every plan may move it."""
    assert isinstance(study, ExpansionStudy)
    hours, schedule, scope = kernel.hours_of(study, system, future, block), study.schedule, study.scope
    if schedule is None:
        return hours
    output_mw, _, load_mw, _ = _scheduled(study, system, future, block, hours)
    min_mw, max_mw, price, units = hours.min_mw.copy(), hours.max_mw.copy(), hours.price.copy(), len(study.supply)
    if scope.redispatches:
        min_mw[:, :units] = np.minimum(min_mw[:, :units], output_mw)
        max_mw[:, :units] = np.where(schedule.is_renewable, output_mw, np.maximum(max_mw[:, :units], output_mw))
        price[:, :units] -= schedule.curtailment_price(study, future) * schedule.is_renewable
    else:
        min_mw[:, :units], max_mw[:, :units] = np.minimum(output_mw, 0.0 if scope.slack_price else np.inf), output_mw
        price[:, :units] -= scope.slack_price
    power_mw = np.hstack([output_mw, np.tile(study.network.dc_lines.p_mw, (len(output_mw), 1))])
    curved = np.flatnonzero(system.costs.is_curved & hours.keeps_curve)
    cost_per_h = (power_mw * price).sum(axis=1) + cost_at(system.costs.curve[curved], power_mw[:, curved]).sum(axis=1)
    return replace(
        hours,
        load_mw=load_mw,
        min_mw=min_mw,
        max_mw=max_mw,
        price=price,
        fixed_cost_per_h=-cost_per_h,
        shed_price=scope.slack_price * np.where(load_mw >= 0, 1.0, -1.0),
    )


def scheduled_flow(study: ExpansionStudy, system: PowerSystem, future: Future, block: Block) -> tuple[Scheduled, DcPowerFlow]:
    """The schedule, and its flows in the grid as it stands."""
    network, found = study.network, _scheduled(study, system, future, block, kernel.hours_of(study, system, future, block))
    injection_mw = fixed_injection_mw(network, found.load_mw, np.tile(network.dc_lines.p_mw, (block.steps, 1)))
    return found, dc_power_flow(network, injection_mw + summed_by_bus(network, study.supply.bus, found.output_mw).real)


def _scheduled(study: ExpansionStudy, system: PowerSystem, future: Future, block: Block, hours: Hours) -> Scheduled:
    """`hours` are the kernel's own."""
    schedule = study.schedule
    assert schedule is not None
    exits, load_mw = schedule.export_buses, hours.load_mw.copy()
    if (fixed_mw := schedule.fixed_mw(study, future, block.rows)) is not None:
        output_mw, export_mw = fixed_mw[:, :-1], fixed_mw[:, -1]
    else:
        demand_mw = load_mw.sum(axis=1) + schedule.own_use_mw
        offers = _offers(system, hours, float(np.abs(future.year.system.load_mw).sum()))
        output_mw = merit_order(demand_mw, offers, schedule.is_renewable, exports=len(exits) > 0)
        export_mw = np.maximum(output_mw.sum(axis=1) - demand_mw, 0.0)
    np.add.at(load_mw.T, exits, export_mw / max(len(exits), 1))
    rating_factor = future.year.own("rating", study.network.branches.name, block.rows, 1.0)
    return Scheduled(output_mw, export_mw, load_mw, rating_factor)


def _offers(system: PowerSystem, hours: Hours, peak_mw: float) -> Offers:
    """Of the units, with curved costs in straight pieces."""
    units = len(system.unit_bus)
    min_mw, max_mw, curves = hours.min_mw[:, :units], hours.max_mw[:, :units], np.full(units, CostCurve())
    for at in np.flatnonzero((system.costs.is_curved & hours.keeps_curve)[:units]):
        generators = system.grid.generators
        top_mw = max(generators.p_max_mw[at], max_mw[:, at].max())
        curves[at] = linearised(system.costs.curve[at], min(generators.p_min_mw[at], 0.0), top_mw, peak_mw)
    return Offers(min_mw, max_mw, hours.price[:, :units], curves)


def merit_order(demand_mw: Floats, units: Offers, is_renewable: Flags, *, exports: bool) -> Floats:
    """Least outputs first, then renewables, and then the cheapest. If a surplus can be exported, the first two run in
    full. Otherwise the dearest least outputs give way where the demand cannot take them."""
    owner, price = units.pieces.owner, units.piece_price
    drawn_mw = units.by_piece(np.minimum(units.max_mw, 0.0))
    held_mw, max_mw = units.by_piece(units.must_run_mw), units.by_piece(np.maximum(units.max_mw, 0.0))
    free_mw = (max_mw - held_mw) * is_renewable[owner]
    piece_mw = drawn_mw
    for offered_mw, is_all_run in ((held_mw, exports), (free_mw, exports), (max_mw - held_mw - free_mw, False)):
        piece_mw = piece_mw + (
            offered_mw if is_all_run else _cheapest(demand_mw - piece_mw.sum(axis=1), offered_mw, price)
        )
    return np.add.reduceat(piece_mw, np.searchsorted(owner, np.arange(len(is_renewable))), axis=1)


def _cheapest(wanted_mw: Floats, offered_mw: Floats, price: Floats) -> Floats:
    """By step and offer, what is taken. Ties are shared by size."""
    order = np.argsort(price, axis=1)
    is_short = np.take_along_axis(offered_mw, order, axis=1).cumsum(axis=1) < wanted_mw[:, None]
    last = np.minimum(is_short.sum(axis=1, keepdims=True), price.shape[1] - 1)
    marginal = np.take_along_axis(price, np.take_along_axis(order, last, axis=1), axis=1)
    below_mw, tied_mw = offered_mw * (price < marginal), offered_mw * (price == marginal)
    share = (wanted_mw - below_mw.sum(axis=1)) / np.maximum(tied_mw.sum(axis=1), 1e-200)
    return below_mw + tied_mw * np.clip(share, 0.0, 1.0)[:, None]
