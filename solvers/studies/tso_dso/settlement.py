"""A finished case: checked from the batteries up to the transmission grid, with what each party pays."""

from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import with_binaries_fixed
from ...checks.dc_power_flow import MIN_SHED_MW, dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...checks.plan_supply import gave_way_mw, supply_cost_per_h, supply_excesses_mw
from ...checks.violation import Violation, largest, outside, tolerated
from ...outcome import PlanOutcome
from ...tasks import WorkerCache
from .leader import Leader, Market
from .microgrid import KW_PER_MW
from .verification import check_follower, check_voltages, feeder_flow


@dataclass(frozen=True)
class Deal:
    """What the microgrids with a battery do, by their positions, and at which prices."""

    market: Market
    schedules: dict[int, list[float]] = field(default_factory=dict)
    prices: dict[int, list[float]] = field(default_factory=dict)

    def net_import_kw(self, study: TsoDsoStudy) -> Floats:
        net_import_kw = self.market.net_import_kw.copy()
        for index, values in self.schedules.items():
            net_import_kw[index] = self.market.follower(study, index).net_import_kw(np.array(values))
        return net_import_kw


def settle(cache: WorkerCache, deal: Deal, is_built: list[bool], lower_bound: float, tso_pays: bool) -> PlanOutcome:
    study: TsoDsoStudy = cache.study
    day, net_import_kw = study.day, deal.net_import_kw(study)
    details, violation = _microgrids(study, deal, net_import_kw)
    without_kw = np.array([each.net_load_kw for each in day.microgrids])
    load_mw, peak_costs = day.load_mw.copy(), []
    for at, feeder in enumerate(day.feeders):
        imports_kw = np.array([feeder_flow(study, at, each)[0] for each in (net_import_kw, without_kw)])
        load_mw[:, feeder.grid_bus] += feeder.copies * imports_kw[0] / KW_PER_MW
        peak_costs.append(
            day.days * feeder.copies * (study.settings.prices.peak_per_kw or 0.0) * imports_kw.max(axis=1)
        )
    details["peak_cost"], details["peak_cost_without_batteries"] = np.transpose(peak_costs)
    leader = Leader(study, Market(net_import_kw, give_way_mw=deal.market.give_way_mw))
    grid_details, grid_violation = _transmission(leader, np.array(is_built, dtype=bool), load_mw)
    resource_cost = grid_details["line_cost"] + grid_details["operating_cost"]
    tso_payment = details["payment"].sum() * tso_pays
    details |= grid_details | {"net_load": load_mw.T, "resource_cost": resource_cost, "tso_payment": tso_payment}
    violation_pu = tolerated(max(violation, grid_violation, check_voltages(study, net_import_kw)))
    built = [
        {"asset": circuit.name, "what": f"{circuit.terms.size:g} MW", "cost_per_year": circuit.cost.per_year}
        for circuit in compress(study.circuits, is_built)
    ]
    total = float(resource_cost + tso_payment)
    listed = {name: np.asarray(values).tolist() for name, values in details.items()}
    return PlanOutcome(None, total, min(lower_bound, total), violation_pu, 0.0, built, listed)


def _microgrids(study: TsoDsoStudy, deal: Deal, net_import_kw: Floats) -> tuple[dict[str, Any], Violation]:
    """Money is for a year and all copies, and power for one copy."""
    day, tariffs, window = study.day, study.settings.prices, study.is_in_window
    times = np.array([day.days * day.feeders[each.feeder].copies for each in day.microgrids])
    spot, without_kw = (
        np.array([getattr(each, name) for each in day.microgrids]) for name in ("spot_per_mwh", "net_load_kw")
    )

    def bills(drawn_kw: Floats) -> Floats:
        price = spot + np.where(drawn_kw > 0, tariffs.import_tariff, tariffs.export_bonus)
        return times * study.time.step_h * np.sum(price * drawn_kw, axis=1) / KW_PER_MW

    level, sold_kw, payment = np.full(spot.shape, np.nan), np.zeros(spot.shape), np.zeros(len(spot))
    prices, violations = np.full((2, len(day.feeders)), np.nan), [largest({})]
    for index, schedule in deal.schedules.items():
        follower = deal.market.follower(study, index)
        values = np.array(schedule)
        paid = np.array(deal.prices.get(index, [0.0]))
        violations.append(check_follower(follower, values, paid))
        level[index] = values[follower.alone[0].level[1:]]
        payment[index] = times[index] * follower.payment(values, paid)
        if deal.market.product == "capacity":
            sold_kw[index] = window * (day.microgrids[index].capacity_limit_kw - np.maximum(net_import_kw[index], 0.0))
            prices[0, day.microgrids[index].feeder] = paid[0]
        elif deal.market.product == "baseline":
            sold_kw[index] = window * (deal.market.net_import_kw[index] - net_import_kw[index])
            prices[:, day.microgrids[index].feeder] = paid
    return {
        "price": prices[0],
        "export_price": prices[1],
        "flexibility": sold_kw + 0.0,
        "battery_power": net_import_kw - without_kw,
        "battery_level": level,
        "payment": payment + 0.0,
        "bill": bills(net_import_kw),
        "bill_alone": bills(deal.market.net_import_kw),
        "bill_without_battery": bills(without_kw),
    }, max(violations)


def _transmission(leader: Leader, is_built: Flags, load_mw: Floats) -> tuple[dict[str, Any], Violation]:
    """`load_mw` includes the feeders."""
    study, day, states = leader.study, leader.study.day, leader.portfolio.states
    network, supply = study.network, study.supply
    values = with_binaries_fixed(leader.form, leader.built, is_built).values
    in_mw, own_stores = values * network.base_mva, leader.own_stores.check(values)
    output_mw, flow_mw, shed_mw = in_mw[leader.supplied.output], in_mw[leader.supplied.flow], in_mw[leader.shed]
    injection_mw = fixed_injection_mw(network, load_mw - shed_mw, flow_mw) + own_stores.injection_mva.real
    is_closed = leader.portfolio.check(is_built + 0.0, {}).branch_share[0] > 0
    flow = dc_power_flow(states.network, injection_mw + summed_by_bus(network, supply.bus, output_mw).real, is_closed)
    units, lines, allowed_mw = study.units, study.time.links(), leader.market.give_way_mw
    short_mw = gave_way_mw(units.min_mw, output_mw)
    excesses_mw = supply_excesses_mw(network, units, lines, output_mw, flow_mw) | {
        "a least output": short_mw - (0.0 if allowed_mw is None else allowed_mw),
        "a limit on shedding": outside(shed_mw, 0.0, np.maximum(day.load_mw, 0.0)),
    }
    hours, cost_per_h = study.time.weight_h(), supply_cost_per_h(units, lines, output_mw, flow_mw)
    return {
        "circuits": np.bincount(day.candidates.by_circuit()[0], is_built, len(day.candidates)),
        "line_cost": is_built @ [circuit.cost.per_year for circuit in study.circuits],
        "operating_cost": hours @ (cost_per_h + own_stores.cost_per_h + day.shed_price_per_mwh * shed_mw.sum(axis=1)),
        "shed_a_year": hours @ np.where(shed_mw > MIN_SHED_MW, shed_mw, 0.0).sum(axis=1),
        "gave_way_a_year": hours @ short_mw,
    }, max(
        largest(own_stores.excess_pu),
        flow.violation(states.conditions.rating_mva),
        largest({name: excess / network.base_mva for name, excess in excesses_mw.items()}),
    )
