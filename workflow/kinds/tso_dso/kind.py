"""Local flexibility in transmission planning: the cases side by side, and the game among the microgrids."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.studies.tso_dso.study import TsoDsoStudy, load_tso_dso
from ...games.game import Quantity
from ...store.plans import PlanLayout, Variable
from . import drawings, report

if TYPE_CHECKING:
    from ...runs.run import Run

TITLES = {
    "no-batteries": "Without batteries",
    "tso-led": "The TSO buys flexibility",
    "microgrids-alone": "The microgrids act alone",
    "dso-led": "Each DSO buys flexibility",
}
PRODUCTS = {"capacity": " as a capacity limit", "baseline": " against a baseline", None: ""}

load = load_tso_dso
findings, tables, figures = report.findings, report.tables, drawings.figures


def describe(study: TsoDsoStudy) -> dict[str, Any]:
    copies = [study.feeders[each.feeder].copies for each in study.microgrids]
    capacities_kwh = [each.battery.capacity_kwh if each.battery else 0.0 for each in study.microgrids]
    return {
        "method": study.settings.solve.method,
        "steps": study.day.steps,
        "options": len(study.options),
        "feeders": sum(feeder.copies for feeder in study.feeders),
        "microgrids": sum(copies),
        "distinct_microgrids": len({each.twin_key for each in study.microgrids}),
        "battery_mwh": float(np.dot(copies, capacities_kwh)) / 1000,
        "demand_response_mw": float(np.dot(copies, [each.max_moved_kw for each in study.microgrids])) / 1000 or None,
        "plans": list(study.plans),
        "players": list(study.players) or None,
    }


def values_are(_study: dict[str, Any]) -> str:
    return "Each cost includes that of the new projects. The batteries exist already, so their own cost is not counted."


def solve(study: TsoDsoStudy, run: "Run") -> None:
    from ....solvers.studies.tso_dso.planner import CoalitionPlanner, find_plan, study_habits
    from ...runs.plans import PlanRunner, PlanSearch
    from ...store.plans import record_name

    plans, layout, limits = PlanRunner(run, study), _layout(study), study.settings.solve
    plans.announce(layout)
    habits = plans.prepare("Solving each distinct microgrid", study_habits(study))
    everyone = np.ones(len(study.microgrids), dtype=bool)

    def search(name: str) -> PlanSearch:
        # What a time limit has cut short is not worth keeping.
        keep_as = None if limits.time_limit_s else record_name("price", name, limits.gap)
        return lambda _: find_plan(study, habits, *study.plans[name], everyone, keep_as)

    plans.find({name: search(name) for name in study.plans})
    plans.play(
        f"Game among the batteries: {layout.main}",
        Quantity("TSO's cost", layout.units),
        partial(CoalitionPlanner, habits=habits),
        metrics={"resource-cost": Quantity("resource cost", layout.units)},
        metric="resource-cost",
        is_monotone=False,
    )


def _layout(study: TsoDsoStudy) -> PlanLayout:
    currency = study.settings.currency
    yearly = f"{currency}/year"
    titles = {name: TITLES[case] + PRODUCTS[product] for name, (case, product) in study.plans.items()}
    if report.REFERENCE in titles and any(each.demand_response for each in study.microgrids):
        titles[report.REFERENCE] += " and demand response"
    labels: dict[str, list[Any]] = {
        "hour": (np.arange(study.day.steps) * study.step_h).tolist(),
        "bus": study.network.buses.name.tolist(),
        "option": [option.name for option in study.options],
        "feeder": [feeder.name for feeder in study.feeders],
        "microgrid": [microgrid.name for microgrid in study.microgrids],
    }
    by_hour, by_microgrid, by_feeder = ("microgrid", "hour"), ("microgrid",), ("feeder",)
    variables = {
        "built": Variable(("option",), "1", "1 if it is built"),
        "investment_cost": Variable((), yearly, "cost of what is built"),
        "operating_cost": Variable((), yearly, "cost of operation and of lost load"),
        "resource_cost": Variable((), yearly, "projects, operation and moved load, without transfers and penalties"),
        "expected_lost_load_cost": Variable((), yearly, "of the load that outages lose"),
        "expected_overload_penalty": Variable((), yearly, "on overloads after outages"),
        "expected_give_way_penalty": Variable((), yearly, "on least outputs that give way"),
        "tso_payment": Variable((), yearly, "what the TSO pays for flexibility"),
        "shed_a_year": Variable((), "MWh", "load shed in a year"),
        "gave_way_a_year": Variable((), "MWh", "how far least outputs give way in a year"),
        "net_load": Variable(("bus", "hour"), "MW", "load with the feeders"),
        "price": Variable(by_feeder, f"{currency}/MWh", "flexibility price"),
        "export_price": Variable(by_feeder, f"{currency}/MWh", "price of more export, under the baseline product"),
        "peak_cost": Variable(by_feeder, yearly, "the DSO's peak charge, for all copies"),
        "flexibility": Variable(by_hour, "kW", "what one copy is paid for; below 0 it pays"),
        "net_import": Variable(by_hour, "kW", "what one copy draws from its feeder"),
        "moved_load": Variable(by_hour, "kW", "what one copy's demand response adds to its load"),
        "battery_power": Variable(by_hour, "kW", "what one copy's battery takes"),
        "battery_level": Variable(by_hour, "1", "at the end of the step"),
        "bill": Variable(by_microgrid, yearly, "energy bill, for all copies"),
        "activation_cost": Variable(by_microgrid, yearly, "what moving its load costs it, for all copies"),
        "payment": Variable(by_microgrid, yearly, "income from flexibility, for all copies"),
    }
    facts = {
        "feeder_of": [microgrid.feeder for microgrid in study.microgrids],
        "feeder_buses": [feeder.grid_bus for feeder in study.feeders],
        "sites": {option.name: list(option.buses) for option in study.options},
        "mva_km": {
            option.name: option.terms.size * option.terms.length_km if option.terms.length_km else None
            for option in study.options
            if len(option.buses) == 2 and option.terms.SIZE[1] in ("MVA", "MW")
        },
        "is_in_window": study.is_in_window.tolist(),
        "step_h": study.step_h,
        "spot": study.microgrids[0].spot_per_mwh.tolist(),
    }
    return PlanLayout(titles, next(iter(titles)), yearly, labels, variables, facts)
