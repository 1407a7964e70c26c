"""Seeded appraisals with every type of project, and their optimum from a second formulation.

That formulation is one LP in angles with every step and outage, written from docs/appraisal.md and solved by SciPy.
It reads the study's settings and tables, and uses nothing of `gridworth.solvers`.
"""

import numpy as np
import pandas as pd

from gridworth.workflow import load_study

from dc_reference import LinearProgram
from paper_systems import write_tables

STEPS = 6


def random_network(folder, chance, rating_scale=1.0, **costs):
    """Eight meshed buses with a double circuit, a transformer and a fixed shift, and one bus on a spur."""
    ends = [(at, at % 8 + 1) for at in range(1, 9)] + [(1, 5), (2, 7), (7, 2), (3, 8), (4, 9)]
    count = len(ends)
    write_tables(
        folder / "network",
        buses={"name": range(1, 10), "load_mw": chance.uniform(10, 70, 9), "shunt_mw": np.eye(9)[2]},
        branches={
            "from_bus": [start for start, _ in ends],
            "to_bus": [end for _, end in ends],
            "x_pu": chance.uniform(0.05, 0.3, count),
            "rating_mva": (rating := rating_scale * chance.uniform(45, 120, count)),
            "emergency_rating_mva": rating * chance.uniform(0.95, 1.3, count),
            "tap": np.where(np.arange(count) == 3, 1.04, 1),
            "shift_deg": np.where(np.arange(count) == 5, 1.5, 0),
        },
        generators={
            "name": ["A", "B", "C", "D", "E"],
            "bus": [1, 3, 6, 8, 9],
            "p_max_mw": [300, 200, 150, 100, 80],
            "cost_per_mwh": np.sort(chance.uniform(10, 150, 5)),
            "co2_t_per_mwh": chance.uniform(0, 1, 5),
            **costs,
        },
        renewables={"name": ["wind"], "bus": [5], "capacity_mw": [200], "profile": ["wind"]},
        dc_lines={"from_bus": [2], "to_bus": [6], "p_min_mw": [-10], "p_max_mw": [20], "loss_share": [0.02]},
    )
    write_tables(
        folder,
        profiles={"load": chance.uniform(0.5, 1.2, STEPS), "wind": chance.uniform(0, 1, STEPS)},
        outages={"name": ["pair", "pair", "apart", "apart"], "branch": [10, 11, 1, 12]},
    )


def random_appraisal(folder, seed, **keys):
    chance = np.random.default_rng(seed)
    random_network(folder, chance)

    def pick(*choices):
        return choices[chance.integers(len(choices))]

    if seed % 3 == 0:
        store = {"bus": [7], "power_mw": [15], "energy_mwh": [20], "inflow_mw": [6], "profile": ["wind"]}
        write_tables(folder / "network", storage=store | {"standing_loss_per_h": [0.02], "cost_per_mwh": [3]})
    new_end = pick(3, 4, 5, 9)
    options = [
        {"type": "circuit", "from_bus": 1, "to_bus": new_end, "x_pu": 0.1, "rating_mva": pick(15, 90)},
        {"type": "reinforcement", "corridor": pick([1, 2], [2, 7], [1, 8], [4, 5], [1, new_end]), "max_mva": 30},
        {"type": "phase-shifter", "corridor": pick([5, 1], [2, 7], [new_end, 1]), "max_angle_deg": 4},
        {"type": "dc-line", "from_bus": 3, "to_bus": 5, "rating_mw": 25, "loss_share": pick(0, 0.03)},
        {"type": "storage", "bus": 5, "power_mw": 30, "energy_mwh": 40, "charge_efficiency": pick(0.9, 1)},
        {"type": "flexibility", "bus": pick(2, 4), "max_mw": 20, "activation_cost": 90},
        {"type": "shiftable-demand", "bus": pick(2, 4), "share": 0.3, "window_steps": 2, "activation_cost": 4},
    ]
    chosen = [options[0], *(options[1 + (seed + step) % 6] for step in (0, 1, 3))]
    merges = seed % 4 == 1
    settings = {
        "network.merge_parallel_circuits": merges,
        "profiles": {"table": "profiles.csv", "load": "load", "block_steps": pick(3, 6), "step_h": pick(1, 2)},
        "prices": {"load_curtailment": 2000, "co2_per_t": pick(0, 50)},
        "security": {"contingencies": "n-1", "emergency_ratings": pick(False, True)}
        | ({} if merges else pick({}, {"outage_table": "outages.csv"})),
        "options": [each | {"name": each["type"], "capital_cost": chance.uniform(0, 3e7)} for each in chosen],
    }
    (folder / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network"\n')
    return load_study(folder / "study.toml", settings | keys)


def yearly_cost(study, folder, coalition):
    settings, table = study.settings, pd.read_csv(folder / "profiles.csv")
    built, length = (
        [each for at, each in enumerate(study.options) if coalition >> at & 1],
        settings.profiles.block_steps,
    )
    blocks = (table[first : first + length] for first in range(0, STEPS, length))
    return 8760 / STEPS * sum(_block_cost(study, built, block) for block in blocks)


def _block_cost(study, built, block):
    lp, grid, prices, step_h = LinearProgram(), study.grid, study.settings.prices, study.settings.profiles.step_h
    units, links, steps = grid.generators, grid.dc_lines, range(len(block))
    load_mw = np.outer(block.load, grid.buses.load_mw)
    supply = [[[] for _ in grid.buses.name] for _ in steps]

    def inject(step, bus, low, high, cost=0.0, sign=1.0):
        supply[step][bus].append((column := lp.variable(low, high, cost), sign))
        return column

    def store(bus, power_mw, energy_mwh, charging=1.0, discharging=1.0, inflow_mw=0.0, loss=0.0, price=0.0):
        level = [lp.variable(0, energy_mwh) for _ in steps]
        for step in steps:
            taken, given = inject(step, bus, 0, power_mw, sign=-1.0), inject(step, bus, 0, power_mw, price)
            gain = [
                (taken, charging),
                (given, -1 / discharging),
                (lp.variable(0, inflow_mw * block.wind.iloc[step]), 1),
            ]
            kept = [(level[step], -1), (level[step - 1], (1 - loss) ** step_h)]
            lp.add("eq", kept + [(column, step_h * factor) for column, factor in gain], 0)

    shed = [
        [inject(step, bus, 0, mw, prices.load_curtailment) for bus, mw in enumerate(load_mw[step])] for step in steps
    ]
    steer = [{} for _ in steps]
    for step in steps:
        for at, bus in enumerate(grid.generator_index):
            inject(
                step,
                bus,
                0,
                units.p_max_mw[at],
                units.cost[at].polynomial[1] + prices.co2_per_t * units.co2_t_per_mwh[at],
            )
        inject(step, grid.renewable_index[0], 0, grid.renewables.capacity_mw[0] * block.wind.iloc[step])
        sent = inject(step, grid.bus_index[links.from_bus[0]], links.p_min_mw[0], links.p_max_mw[0], sign=-1.0)
        supply[step][grid.bus_index[links.to_bus[0]]].append((sent, 1 - links.loss_share[0]))
    if len(own := grid.storage):
        store(
            6,
            own.power_mw[0],
            own.energy_mwh[0],
            1,
            1,
            own.inflow_mw[0],
            own.standing_loss_per_h[0],
            own.cost_per_mwh[0],
        )
    for option in built:
        terms, bus = option.terms, option.buses[0]
        if terms.type == "storage":
            store(bus, terms.power_mw, terms.energy_mwh, terms.charge_efficiency, terms.discharge_efficiency)
        windows = {}
        for step in steps:
            if terms.type == "dc-line":
                for start, end in (option.buses, option.buses[::-1]):
                    supply[step][end].append((inject(step, start, 0, terms.rating_mw, sign=-1.0), 1 - terms.loss_share))
            elif terms.type == "flexibility":
                for sign in (1.0, -1.0):
                    inject(step, bus, 0, terms.max_mw, terms.activation_cost, sign)
            elif terms.type == "shiftable-demand":
                dropped = inject(step, bus, 0, terms.share * load_mw[step, bus], terms.activation_cost)
                added = inject(step, bus, 0, terms.share * load_mw[step, bus], sign=-1.0)
                windows.setdefault(step // terms.window_steps, []).extend([(dropped, 1), (added, -1)])
                lp.add("ub", [(dropped, 1), (shed[step][bus], 1)], load_mw[step, bus])
            elif terms.type == "phase-shifter":
                angle = lp.variable(-np.radians(terms.max_angle_deg), np.radians(terms.max_angle_deg))
                steer[step] = {at: [(angle, 1 if grid.from_index[at] == bus else -1)] for at in option.branches}
        for window in windows.values():
            lp.add("eq", window, 0)
    for step in steps:
        for outage in (None, *study.outages):
            _add_state(lp, study, built, outage, supply[step], steer[step], load_mw[step] + grid.buses.shunt_mw)
    return lp.minimum()


def _add_state(lp, study, built, outage, supply, steer, demand_mw):
    grid, branches = study.grid, study.grid.branches
    is_there = np.isin(branches.name, [*study.network.branches.name, *(each.name for each in built)])
    lost = np.bincount(np.array(outage.branches if outage else (), dtype=int), minlength=len(branches))
    if outage and not (lost * is_there).any():
        return
    share, rating_mw = is_there * (1 - lost / branches.circuits), branches.rating_mva
    if outage and study.settings.security.emergency_ratings:
        rating_mw = np.where(np.isnan(branches.emergency_rating_mva), rating_mw, branches.emergency_rating_mva)
    rating_mw = share * rating_mw
    for option in built:
        if option.terms.type == "reinforcement" and (own := [at for at in option.branches if share[at]]):
            rating_mw[own] += option.terms.max_mva * branches.rating_mva[own] / branches.rating_mva[own].sum()
    angle, balance = [lp.variable(0, 0), *(lp.variable() for _ in supply[1:])], [list(each) for each in supply]
    for at in np.flatnonzero(share):
        (start, end), flow = grid.ends_of(at), lp.variable(-rating_mw[at], rating_mw[at])
        rad_per_mw = branches.x_pu[at] * branches.tap[at] / share[at] / grid.base_mva
        across = [(angle[start], 1), (angle[end], -1), *steer.get(at, [])]
        lp.add("eq", [*across, (flow, -rad_per_mw)], np.radians(branches.shift_deg[at]))
        balance[start].append((flow, -1))
        balance[end].append((flow, 1))
    for terms, mw in zip(balance, demand_mw, strict=True):
        lp.add("eq", terms, mw)
