"""How a plan operates the grid: as the kernel does, or by departing from a market's schedule."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.horizon.futures import Future
from ....cases.horizon.year import Block
from ....cases.network.costs import CostCurve, cost_at
from ....cases.studies.expansion.study import ExpansionStudy
from ....cases.studies.study import Study
from ...checks.dc_power_flow import DcPowerFlow, dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...security import operator as kernel
from ...security.system import Hours, PowerSystem
from ...tasks import WorkerCache

CHORD_ERROR = 2.5e-5
"""How far a chord may lie above a quadratic cost, as a share of the top marginal price times the unit's range."""
FAR_RATIO = 1.1
"""Beyond the whole system's load, each chord ends this many times as far out as it begins."""


class Scheduled(NamedTuple):
    """By step."""

    output_mw: Floats
    min_mw: Floats
    """By unit, its least output, which even the schedule may fall short of."""
    export_mw: Floats
    load_mw: Floats
    """By bus, with the exports."""
    rating_factor: Floats
    """By existing branch, where the network's ratings vary."""


def operator_of(cache: WorkerCache) -> kernel.Operator:
    study = cache.study
    return cache.kept(
        "the plan's operator", lambda: kernel.Operator(study, plain=False, hours_of=hours_of, system=system_of(study))
    )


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
    scheduled = _scheduled(study, system, future, block, hours)
    output_mw, load_mw = scheduled.output_mw, scheduled.load_mw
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


def scheduled_flow(
    study: ExpansionStudy, system: PowerSystem, future: Future, block: Block
) -> tuple[Scheduled, DcPowerFlow]:
    """The schedule, and its flows in the grid as it stands."""
    network, found = (
        study.network,
        _scheduled(study, system, future, block, kernel.hours_of(study, system, future, block)),
    )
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
        curves = _straight_curves(system, hours, float(np.abs(future.year.system.load_mw).sum()))
        output_mw = _merit_order(demand_mw, hours, curves, schedule.is_renewable, exports=len(exits) > 0)
        export_mw = np.maximum(output_mw.sum(axis=1) - demand_mw, 0.0)
    np.add.at(load_mw.T, exits, export_mw / max(len(exits), 1))
    rating_factor = future.year.own("rating", study.network.branches.name, block.rows, 1.0)
    return Scheduled(output_mw, hours.min_mw[:, : len(study.supply)], export_mw, load_mw, rating_factor)


def _straight_curves(system: PowerSystem, hours: Hours, peak_mw: float) -> list[CostCurve]:
    """By unit, the curved part of its cost in straight pieces."""
    units, curves = system.grid.generators, [CostCurve()] * len(system.unit_bus)
    for at in np.flatnonzero((system.costs.is_curved & hours.keeps_curve)[: len(units)]):
        max_mw = max(units.p_max_mw[at], hours.max_mw[:, at].max())
        curves[at] = linearised(system.costs.curve[at], min(units.p_min_mw[at], 0.0), max_mw, peak_mw)
    return curves


def linearised(curve: CostCurve, min_mw: float, max_mw: float, load_mw: float) -> CostCurve:
    """The curve over this range, as one price or as points. `load_mw` is the system's peak, which no power is likely
    to pass."""
    if not curve.is_curved or max_mw <= min_mw:
        return CostCurve((curve.at(0.0), curve.mean_slope(min_mw, max_mw)))
    if curve.points:
        return CostCurve.through((mw, curve.at(mw)) for mw, _ in curve.points)
    low, high = np.clip([-load_mw, load_mw], min_mw, max_mw).tolist()
    slopes = [curve.mean_slope(mw - 1e-3, mw + 1e-3) for mw in (low, high)]
    rise = abs(slopes[1] - slopes[0]) / max(*map(abs, slopes), 1e-12)
    count = math.ceil(math.sqrt((curve.degree - 1) * rise / (8 * CHORD_ERROR)))
    outputs = {min_mw, max_mw, *np.linspace(low, high, count + 1).tolist()}
    for near, far in ((low, min_mw), (high, max_mw)):
        if near and far / near > 1:
            outputs.update(np.geomspace(near, far, math.ceil(math.log(far / near, FAR_RATIO)) + 1)[1:-1].tolist())
    return CostCurve.through((mw, curve.at(mw)) for mw in sorted(outputs))


def _merit_order(
    demand_mw: Floats, hours: Hours, curves: Sequence[CostCurve], is_renewable: Flags, *, exports: bool
) -> Floats:
    """Least outputs first, then renewables, and then the cheapest. If a surplus can be exported, the first two run in
    full. Otherwise the dearest least outputs give way where the demand cannot take them."""
    pieces: list[tuple[int, float, float, float]] = []
    for at, curve in enumerate(curves):
        kinks = [mw for mw, _ in curve.points[1:-1]]
        slopes = [slope for slope, _ in curve.segments] or [curve.mean_slope(0.0, 1.0)]
        pieces += zip([at] * len(slopes), [-np.inf, *kinks], [*kinks, np.inf], slopes, strict=True)
    unit, start_mw, end_mw, slope = np.array(pieces).T
    price = slope + hours.price[:, owner := unit.astype(np.int64)]

    def by_piece(power_mw: Floats) -> Floats:
        """Each piece's part of the way from 0 to its unit's power."""
        return np.clip(power_mw[:, owner], start_mw, end_mw) - np.clip(0.0, start_mw, end_mw)

    piece_mw, held_mw = by_piece(np.minimum(hours.max_mw, 0.0)), by_piece(np.maximum(hours.min_mw, 0.0))
    spare_mw = by_piece(np.maximum(hours.max_mw, 0.0)) - held_mw
    free_mw = spare_mw * is_renewable[owner]
    for offered_mw, is_all_run in ((held_mw, exports), (free_mw, exports), (spare_mw - free_mw, False)):
        piece_mw += offered_mw if is_all_run else _cheapest(demand_mw - piece_mw.sum(axis=1), offered_mw, price)
    return np.add.reduceat(piece_mw, np.searchsorted(owner, np.arange(len(curves))), axis=1)


def _cheapest(wanted_mw: Floats, offered_mw: Floats, price: Floats) -> Floats:
    """By step and offer, what is taken. Ties are shared by size."""
    order = np.argsort(price, axis=1)
    is_short = np.take_along_axis(offered_mw, order, axis=1).cumsum(axis=1) < wanted_mw[:, None]
    last = np.minimum(is_short.sum(axis=1, keepdims=True), price.shape[1] - 1)
    marginal = np.take_along_axis(price, np.take_along_axis(order, last, axis=1), axis=1)
    below_mw, tied_mw = offered_mw * (price < marginal), offered_mw * (price == marginal)
    share = (wanted_mw - below_mw.sum(axis=1)) / np.maximum(tied_mw.sum(axis=1), 1e-200)
    return below_mw + tied_mw * np.clip(share, 0.0, 1.0)[:, None]
