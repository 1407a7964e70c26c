"""Which inputs drive what local flexibility saves on the 24-bus system of Alvarez et al. Needs ../shared.

    python benchmarks/tso_dso_sweep.py [PART OF A ROW'S NAME ...]

No price can save more resources than a TSO that runs the microgrids itself, so each row gives two savings of that TSO.
The first keeps the lines of case A. The second is a proved bound for any lines: lossless stores without feeders take
the microgrids' place. Only the case A of the data as given is solved exactly. The other searches are cut short, which
makes the bounds looser, and no less valid. The last rows count what is no saving of resources.
"""

import shutil
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from timing import SHARED

# isort: split
from gridworth.solvers.backends.highs import Search
from gridworth.solvers.studies.tso_dso.leader import Decision, Market, expand_alone
from gridworth.solvers.studies.tso_dso.planner import Deal, settle
from gridworth.solvers.studies.tso_dso.prices import answers, lead_at_price
from gridworth.solvers.tasks import WorkerCache
from gridworth.workflow import load_study

from paper_systems import rts24a_study

EXACT, ROUGH = Search(gap=1e-5), Search(gap=0.01, time_limit_s=20)
LONG = Search(gap=0.01, time_limit_s=400)
"""For the peak day, on which the plan decides how much load is shed."""
AS_GIVEN = 0.67, ()
PUBLISHED_CHANGE_MW = 1.85
"""About the paper's mean change of net load at a bus with feeders, from case A to case B."""


def peak_day(read):
    return {name: read(name).drop(range(24)) for name in ("Demand_CaseA", "VariableMaxGeneration")}


def dearer_lines(factor, read):
    lines = read("Network")
    return {"Network": lines.assign(FixedChargeRate=factor * lines.FixedChargeRate)}


def without_the_feeders_load(read):
    return {"Demand_CaseA": read("Demand")}


def with_the_published_change(read):
    whole, rest = read("Demand_CaseA"), read("Demand")
    buses = [bus for bus in whole.columns[3:] if (whole[bus] - rest[bus]).max() > 1]
    return {"Demand_CaseA": whole.assign(**{bus: whole[bus] - PUBLISHED_CHANGE_MW for bus in buses})}


TENFOLD, RESPONSE = {"opentepes.copies": 100}, {"opentepes.demand_response.share": 0.2}
A_DAY_FOR_A_YEAR = (partial(dearer_lines, 364),)
"""The paper's objective, as printed, adds a year's cost of lines to one day's operation."""
RESOURCES = {
    "As given": ({}, ()),
    "Security factor 0.55": ({"security.rating_share": 0.55}, ()),
    "Lines 10 times as dear": ({}, (partial(dearer_lines, 10),)),
    "Lines 364 times as dear": ({}, A_DAY_FOR_A_YEAR),
    "The peak day": ({}, (peak_day,)),
    "A fifth of the microgrids' load shiftable": (RESPONSE, ()),
    "10 times the microgrids": (TENFOLD, ()),
    "10 times, and a fifth shiftable": (TENFOLD | RESPONSE, ()),
    "10 times, on the peak day": (TENFOLD, (peak_day,)),
    "10 times, with lines 364 times as dear": (TENFOLD, A_DAY_FOR_A_YEAR),
    "100 times the microgrids": ({"opentepes.copies": 1000}, ()),
}
PRICE_CAPS = (500, 1000, 1500)
LESS_LOAD = {
    f"Case B with {PUBLISHED_CHANGE_MW} MW less load at each feeder bus": with_the_published_change,
    "Case B on the table Demand, without the feeders' load": without_the_feeders_load,
}


def study_with(keys, edits=()):
    with tempfile.TemporaryDirectory() as folder:
        tables = shutil.copytree(SHARED / "data/rts24a", Path(folder) / "tables")
        for edit in edits:
            for name, table in edit(lambda own: pd.read_csv(tables / f"oT_Data_{own}_RTS24a.csv")).items():
                header = ["" if each.startswith("Unnamed") else each for each in table.columns]
                table.to_csv(tables / f"oT_Data_{name}_RTS24a.csv", index=False, header=header)
        return load_study(rts24a_study(SHARED, Path(folder)), {"network.source": str(tables), **keys})


def idle(study):
    return Market(np.array([each.net_load_kw for each in study.microgrids]))


def planned(study, search):
    return Decision(**expand_alone(WorkerCache(study), idle(study), search))


@cache
def case_a(rating_share, edits):
    """The microgrids' number and flexibility do not change it, as the buses' whole load is given."""
    study = study_with({"security.rating_share": rating_share}, edits)
    if (rating_share, edits) == AS_GIVEN:
        return planned(study, EXACT)
    found = improved(study, planned(study, ROUGH))
    if peak_day in edits:
        print(f"Before the long search, the best plan for the peak day costs {found.cost / 1e6:.2f} million.")
        return Decision(**lead_at_price(WorkerCache(study), idle(study), 0.0, [], LONG, found.is_built, False))
    return found


def improved(study, found):
    """From the better of this plan and all lines, it adds or drops single lines for as long as that pays."""
    worker = WorkerCache(study)

    def with_cost(is_built):
        return settle(worker, Deal(idle(study)), is_built, 0.0, False).total_cost, is_built

    best, before = min(map(with_cost, (found.is_built, [True] * len(study.options)))), None
    while best != before:
        before = best
        for line in range(len(study.options)):
            best = min(best, with_cost([own != (at == line) for at, own in enumerate(best[1])]))
    return replace(found, cost=best[0], is_built=best[1])


def ideal_stores(study):
    """Options without cost, which can do all that each feeder's batteries and demand response can."""
    stores = []
    for at, feeder in enumerate(study.feeders):
        own, mw_per_kw = [each for each in study.microgrids if each.feeder == at], feeder.copies / 1000
        site = {"type": "storage", "bus": str(study.network.buses.name[feeder.grid_bus])}
        power_mw = mw_per_kw * sum(max(each.battery.max_kw) for each in own)
        energy_mwh = mw_per_kw * sum(
            each.battery.capacity_kwh * (each.battery.max_level - each.battery.min_level) for each in own
        )
        stores.append(site | {"name": f"batteries {at}", "power_mw": power_mw, "energy_mwh": energy_mwh})
        if moved_mw := mw_per_kw * sum(each.max_moved_kw for each in own):
            stores.append(site | {"name": f"load {at}", "power_mw": moved_mw, "energy_mwh": 24 * moved_mw})
    return stores


def led_cost(study, is_built, price=None):
    """With these lines. Without a price the TSO runs the microgrids, and with one they answer the capacity product."""
    worker, everyone = WorkerCache(study), tuple(range(len(study.microgrids)))
    market = replace(idle(study), followers=everyone, product="capacity")
    if price is None:
        faces = [(own.alone[1].lower, own.reach) for own in (market.follower(study, at) for at in everyone)]
    else:
        faces = [answers(worker, market, at, [price]).faces[0] for at in everyone]
    return lead_at_price(worker, market, price or 0.0, faces, EXACT, is_built, True)["cost"]


def print_resources(name, keys, edits):
    began, study = time.process_time(), study_with(keys, edits)
    without = case_a(study.settings.security.rating_share, edits)
    ideal = planned(study_with(keys | {"options": ideal_stores(study)}, edits), ROUGH)
    shed_mwh = settle(WorkerCache(study), Deal(idle(study)), without.is_built, 0.0, False).details["shed_a_year"]
    cells = [
        f"{without.cost / 1e6:.2f} (gap {1 - without.lower_bound / without.cost:.1%})",
        f"{shed_mwh / study.day.repeats:.0f}",
        f"{1 - led_cost(study, without.is_built) / without.cost:.2%}",
        f"{1 - ideal.lower_bound / without.cost:.1%}",
    ]
    print(f"| {name} | {' | '.join(cells)} | {time.process_time() - began:.0f} |", flush=True)


def print_others():
    without = case_a(*AS_GIVEN)
    print("| With the lines of case A | The TSO's cost falls by |")
    for cap in PRICE_CAPS:
        cost = led_cost(study_with({"flexibility.capacity_limit_share": 0}), without.is_built, cap)
        print(f"| A capacity limit of 0, at {cap} EUR/MWh | {1 - cost / without.cost:.1%} |", flush=True)
    for name, edit in LESS_LOAD.items():
        print(f"| {name} | {1 - led_cost(study_with({}, [edit]), without.is_built) / without.cost:.1%} |", flush=True)


def is_wanted(name):
    return any(part in name for part in sys.argv[1:] or [""])


if __name__ == "__main__":
    print("| Inputs | Case A, million EUR a year | Shed, MWh a day | Saving with its lines | At most | CPU, s |")
    for row in filter(is_wanted, RESOURCES):
        print_resources(row, *RESOURCES[row])
    if is_wanted("transfers"):
        print_others()
