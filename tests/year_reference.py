"""Seeded appraisals with every type of project, and their optimum from a second formulation.

That formulation is one LP in angles with every step and outage, and one more for the load that each of these loses.
It is written from docs/appraisal.md and solved by SciPy.
It reads the study's settings and tables, and uses nothing of `gridworth.solvers`.
"""

from itertools import product

import numpy as np
import pandas as pd

from gridworth.workflow import load_study

from dc_reference import LinearProgram
from paper_systems import write_tables

STEPS = 6
PAPERS_RULES = {"shedding": "preventive", "islanding": "skip", "dc_line_outages": False}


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


def random_appraisal(folder, seed, *, corrective=False, **keys):
    """Every fifth seed has the papers' rules. With `corrective`, most projects act after an outage."""
    chance = np.random.default_rng(seed)

    def pick(*choices):
        return choices[chance.integers(len(choices))]

    limits = {"p_min_mw": pick([0] * 5, [0, 0, 20, 0, 10], [0, 0, 150, 0, 80])}
    limits |= pick({}, {}, dict.fromkeys(("ramp_up_mw", "ramp_down_mw"), (40, 30, 200, 200, 200)))
    random_network(folder, chance, pick(0.6, 1.0, 1.0), **limits)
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
    if corrective:
        wind = {"type": "generator", "bus": pick(4, 9), "capacity_mw": 40, "profile": "wind", "cost_per_mwh": 2}
        gas = {"type": "generator", "bus": pick(2, 9), "capacity_mw": 30, "cost_per_mwh": 60, "co2_t_per_mwh": 0.4}
        store, shifter = (options[at] | {"corrective": True} for at in (4, 2))
        far_store = store | {"name": "far", "bus": pick(2, 7), "discharge_efficiency": pick(0.9, 1)}
        far_shifter = shifter | {
            "name": "near",
            "corridor": pick([3, 4], [6, 7]),
            "corrective": pick(True, True, False),
        }
        other = [wind, options[0], options[1], gas, options[3]][seed // 2 % 5]
        chosen = [other, shifter | {"corridor": pick([5, 1], [2, 7])}, store, far_shifter if seed % 2 else far_store]
        chosen[0] = other | {"corridor": [4, 5]} if other is options[1] else other
    merges = seed % 4 == 1
    settings = {
        "network.merge_parallel_circuits": merges,
        "profiles": {"table": "profiles.csv", "load": "load", "block_steps": pick(3, 6), "step_h": pick(1, 2)},
        "prices": {"load_curtailment": 2000, "co2_per_t": pick(0, 50)},
        "security": {"contingencies": "n-1", "emergency_ratings": pick(False, True)}
        | {"contingency_weight": 0.02, "generator_outages": pick([], ["A", "E"])}
        | (PAPERS_RULES if seed % 5 == 4 else pick({}, {}, {}, {"shedding": "preventive"}))
        | ({} if merges else pick({}, {"outage_table": "outages.csv"})),
        "options": [{"name": each["type"], "capital_cost": chance.uniform(0, 3e7)} | each for each in chosen],
    }
    (folder / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network"\n')
    return load_study(folder / "study.toml", settings | keys)


def conductor_and_booster(seed):
    """Options for those appraisals: a reconductoring, a corrective DC line, and two others that meet them."""
    chance, corridor = np.random.default_rng([seed, 3]), [[1, 2], [2, 7], [1, 8], [4, 5]][seed // 2 % 4]
    link = {"type": "dc-line", "from_bus": 1, "to_bus": 4, "rating_mw": 25, "loss_share": 0.03 * (seed % 3)}
    others = [
        {"type": "circuit", "from_bus": 1, "to_bus": 3, "x_pu": 0.1, "rating_mva": 50},
        {"type": "phase-shifter", "corridor": corridor, "max_angle_deg": 4, "corrective": True},
        {"type": "reinforcement", "corridor": corridor, "max_mva": 10},
        link | {"from_bus": 7, "to_bus": 5, "corrective": seed % 2 == 0},
        {"type": "storage", "bus": 5, "power_mw": 30, "energy_mwh": 40, "corrective": True},
    ]
    conductor = {"type": "reinforcement", "corridor": corridor, "max_mva": 15, "x_pu": chance.uniform(0.03, 0.3)}
    options = conductor, link | {"corrective": True}, others[seed % 5], others[(seed + 1) % 5]
    return [each | {"name": f"option {at}"} for at, each in enumerate(options)]


def yearly_figures(study, folder, coalition):
    """The cost, the energy not served, the shortfall of least outputs, and the mean overload."""
    table, length = pd.read_csv(folder / "profiles.csv"), study.settings.profiles.block_steps or STEPS
    built = [each for at, each in enumerate(study.options) if coalition >> at & 1]
    blocks = (table[first : first + length] for first in range(0, STEPS, length))
    return np.array([8760, 8760, 8760, 1]) / STEPS * sum(_block_figures(study, built, block) for block in blocks)


def _block_figures(study, built, block):
    security, voll = study.settings.security, study.settings.prices.load_curtailment
    outages = [each for each in study.outages if _takes_place(study, built, each)]
    is_ring = any(each.terms.type == "circuit" and 8 in each.buses for each in built)
    spur = None if is_ring else (len(study.network.branches) - 1,)
    secured = [each for each in outages if not each.generators and each.branches != spur]
    if security.shedding == "preventive":
        cost, shed_mw, short_mw, overload_mw = _dispatch(study, built, block, secured, None, None)
    else:
        _, *caps_mw, _ = _dispatch(study, built, block, [], None, None)
        cost, shed_mw, short_mw, overload_mw = _dispatch(study, built, block, secured, voll / 5, caps_mw)
    lost_mw = security.contingency_weight * sum(
        max(_least_lost_mw(study, built, block.iloc[step], outage) - shed_mw[step], 0)
        for step in range(len(block))
        for outage in outages
    )
    return np.array([cost + voll * lost_mw, shed_mw.sum() + lost_mw, short_mw.sum(), overload_mw])


def _takes_place(study, built, outage):
    names = [*study.network.branches.name, *study.network.dc_lines.name, *(each.name for each in built)]
    lost = [*study.grid.branches.name[list(outage.branches)], *(_link_names(study)[at] for at in outage.dc_lines)]
    return bool(outage.generators) or any(name in names for name in lost)


def _link_names(study):
    return [*study.network.dc_lines.name, *(each.name for each in study.options if each.terms.type == "dc-line")]


def _dispatch(study, built, block, outages, overload_price, caps_mw):
    """Its cost, by step what is shed and what falls short, and the sum of the overloads."""
    lp, grid, prices, step_h = LinearProgram(), study.grid, study.settings.prices, study.settings.profiles.step_h
    units, steps, voll = grid.generators, range(len(block)), prices.load_curtailment
    load_mw = np.outer(block.load, grid.buses.load_mw)
    supply, links = [[[] for _ in grid.buses.name] for _ in steps], [_links(lp, study, built) for _ in steps]

    def inject(step, bus, low, high, cost=0.0, sign=1.0):
        supply[step][bus].append((column := lp.variable(low, high, cost), sign))
        return column

    def store(bus, power_mw, energy_mwh, charging=1.0, discharging=1.0, inflow_mw=0.0, loss=0.0, price=0.0):
        level, draws = [lp.variable(0, energy_mwh) for _ in steps], []
        for step in steps:
            taken, given = inject(step, bus, 0, power_mw, sign=-1.0), inject(step, bus, 0, power_mw, price)
            inflow = lp.variable(0, inflow_mw * block.wind.iloc[step])
            gain, kept = [(taken, charging), (given, -1 / discharging), (inflow, 1)], (1 - loss) ** step_h
            lp.add("eq", [(level[step], -1), (level[step - 1], kept), *((at, step_h * by) for at, by in gain)], 0)
            draws.append([(taken, 1), (given, -1)])
        return level, draws

    def corrected(step, outage):
        """The injections and the angles of one state after an outage."""
        at_buses, angles = [list(terms) for terms in supply[step]], {}
        for option in built:
            terms = option.terms
            if terms.type == "phase-shifter":
                angles |= (
                    _steering(lp, grid, option) if terms.corrective else {at: steer[step][at] for at in option.branches}
                )
            elif terms.type == "dc-line" and terms.corrective:
                if _link_names(study).index(option.name) not in outage.dc_lines:
                    forward, backward = (each[1] for each in links[step] if each[0] == option.name)
                    most_mw = (kept := 1 - terms.loss_share) * terms.rating_mw
                    more = [(lp.variable(-most_mw, most_mw), 1), (forward, -kept), (backward, kept)]
                    for bus, sign in zip(option.buses, (-1, 1), strict=True):
                        at_buses[bus] += [(at, sign * by) for at, by in more]
            elif terms.type == "storage" and terms.corrective:
                level, draws = schedules[option.name]
                at_buses[option.buses[0]].append((change := lp.variable(), -1))
                sides = (1, terms.charge_efficiency), (-1, 1 / terms.discharge_efficiency)
                for (sign, per_mw), changed in product(sides, (1, 0)):  # it must also be able to carry on as planned
                    draw = [(at, sign * by) for at, by in [*draws[step], (change, changed)]]
                    lp.add("ub", draw, terms.power_mw)
                    energy = [(level[step - 1], sign), *((at, step_h * per_mw * by) for at, by in draw)]
                    lp.add("ub", energy, terms.energy_mwh * (sign > 0))
        return at_buses, angles

    # Of equally cheap dispatches, the one that sheds earliest.
    shed_price = voll * np.linspace(1, 1 + 1e-6, len(block))
    shed = [[inject(step, bus, 0, mw, shed_price[step]) for bus, mw in enumerate(load_mw[step])] for step in steps]
    unit_price = [each.polynomial[1] for each in units.cost] + prices.co2_per_t * units.co2_t_per_mwh
    give_way_price, short = max(voll, 10 * unit_price.max()), [[] for _ in steps]
    for at, bus in enumerate(grid.generator_index):
        output = [inject(step, bus, 0, units.p_max_mw[at], unit_price[at]) for step in steps]
        for step in steps:
            short[step].append(lp.variable(0, None, give_way_price))
            lp.add("ub", [(output[step], -1), (short[step][-1], -1)], -units.p_min_mw[at])
            if step and np.isfinite(units.ramp_up_mw[at]):
                lp.add("ub", [(output[step], 1), (output[step - 1], -1)], units.ramp_up_mw[at])
                lp.add("ub", [(output[step], -1), (output[step - 1], 1)], units.ramp_down_mw[at])
    for step in steps:
        inject(step, grid.renewable_index[0], 0, grid.renewables.capacity_mw[0] * block.wind.iloc[step])
    if len(own := grid.storage):
        losses = own.inflow_mw[0], own.standing_loss_per_h[0], own.cost_per_mwh[0]
        store(6, own.power_mw[0], own.energy_mwh[0], 1, 1, *losses)
    steer, relief = [{} for _ in steps], [[[(column, 1)] for column in shed[step]] for step in steps]
    schedules = {}
    for option in built:
        terms, bus, windows = option.terms, option.buses[0], {}
        if terms.type == "storage":
            efficiencies = terms.charge_efficiency, terms.discharge_efficiency
            schedules[option.name] = store(bus, terms.power_mw, terms.energy_mwh, *efficiencies)
        for step in steps:
            if terms.type == "flexibility":
                relief[step][bus].append((inject(step, bus, 0, terms.max_mw, terms.activation_cost), 1))
                inject(step, bus, 0, terms.max_mw, terms.activation_cost, -1.0)
            elif terms.type == "shiftable-demand":
                dropped = inject(step, bus, 0, terms.share * load_mw[step, bus], terms.activation_cost)
                added = inject(step, bus, 0, terms.share * load_mw[step, bus], sign=-1.0)
                windows.setdefault(step // terms.window_steps, []).extend([(dropped, 1), (added, -1)])
                relief[step][bus].append((dropped, 1))
            elif terms.type == "phase-shifter":
                steer[step] |= _steering(lp, grid, option)
            elif terms.type == "generator":
                price = terms.cost_per_mwh + prices.co2_per_t * terms.co2_t_per_mwh
                inject(step, bus, 0, terms.capacity_mw * (block.wind.iloc[step] if terms.profile else 1), price)
        for window in windows.values():
            lp.add("eq", window, 0)
    overloads = []
    for step in steps:
        for terms, mw in zip(relief[step], load_mw[step], strict=True):
            lp.add("ub", terms, mw)
        overload = overload_price and [lp.variable(0, None, overload_price) for _ in grid.branches.name]
        overloads += overload or []
        for outage in (None, *outages):
            at_buses, angles = corrected(step, outage) if outage else (supply[step], steer[step])
            at_buses = _with_links(study, at_buses, links[step], outage, is_rerouted=True)
            _add_state(lp, study, built, outage, at_buses, angles, load_mw[step], outage and overload)
    for columns, cap_mw in zip((shed, short), caps_mw or (), strict=False):
        for group in [list(steps)] if study.horizon.links_steps else [[step] for step in steps]:
            lp.add("ub", [(column, 1) for step in group for column in columns[step]], cap_mw[group].sum() + 1e-9)
    total, x = lp.minimum(), lp.values
    shed_mw, short_mw, overload_mw = x[shed].sum(axis=1), x[short].sum(axis=1), x[overloads].sum()
    total -= give_way_price * short_mw.sum() + (overload_price or 0) * overload_mw + (shed_price - voll) @ shed_mw
    return total, shed_mw, short_mw, overload_mw


def _least_lost_mw(study, built, factors, outage):
    lp, grid, step_h, steer = LinearProgram(), study.grid, study.settings.profiles.step_h, {}
    load_mw, stores = factors.load * grid.buses.load_mw, grid.storage
    supply = [[(lp.variable(0, mw, 1.0), 1)] for mw in load_mw]
    relief = [list(terms) for terms in supply]
    for at, bus in enumerate(grid.generator_index):
        supply[bus].append((lp.variable(0, grid.generators.p_max_mw[at] * (at not in outage.generators)), 1))
    supply[grid.renewable_index[0]].append((lp.variable(0, grid.renewables.capacity_mw[0] * factors.wind), 1))
    for mw in np.minimum(stores.power_mw, stores.energy_mwh / step_h):
        supply[6].append((lp.variable(-mw, mw), 1))
    for option in built:
        terms, bus = option.terms, option.buses[0]
        if terms.type == "storage":
            supply[bus].append((lp.variable(-(mw := min(terms.power_mw, terms.energy_mwh / step_h)), mw), 1))
        elif terms.type in ("flexibility", "shiftable-demand"):
            mw = terms.max_mw if terms.type == "flexibility" else terms.share * load_mw[bus]
            supply[bus].append((lp.variable(-mw, mw), 1))
            relief[bus].append(supply[bus][-1])
        elif terms.type == "phase-shifter":
            steer |= _steering(lp, grid, option)
        elif terms.type == "generator":
            supply[bus].append((lp.variable(0, terms.capacity_mw * (factors.wind if terms.profile else 1)), 1))
    for terms, mw in zip(relief, load_mw, strict=True):
        lp.add("ub", terms, mw)
    supply = _with_links(study, supply, _links(lp, study, built), outage, is_rerouted=False)
    _add_state(lp, study, built, outage, supply, steer, load_mw, None)
    return lp.minimum()


def _links(lp, study, built):
    """Each way of each DC line: its name, its column, the buses where it starts and ends, and its efficiency."""
    grid, own = study.grid, study.grid.dc_lines
    ends = grid.bus_index[own.from_bus[0]], grid.bus_index[own.to_bus[0]]
    found = [(own.name[0], lp.variable(own.p_min_mw[0], own.p_max_mw[0]), *ends, 1 - own.loss_share[0])]
    for option in built:
        if option.terms.type == "dc-line":
            for ends in (option.buses, option.buses[::-1]):
                found.append((option.name, lp.variable(0, option.terms.rating_mw), *ends, 1 - option.terms.loss_share))
    return found


def _with_links(study, supply, links, outage, *, is_rerouted):
    """If the power of a line that fails `is_rerouted`, the sending end is left with what would have arrived."""
    supply, lost = (
        [list(terms) for terms in supply],
        [_link_names(study)[at] for at in outage.dc_lines] if outage else [],
    )
    for name, column, start, end, efficiency in links:
        if name not in lost:
            supply[start].append((column, -1))
            supply[end].append((column, efficiency))
        elif is_rerouted:
            supply[start].append((column, efficiency - 1))
    return supply


def _steering(lp, grid, option):
    angle = lp.variable(-np.radians(option.terms.max_angle_deg), np.radians(option.terms.max_angle_deg))
    return {at: [(angle, 1 if grid.from_index[at] == option.buses[0] else -1)] for at in option.branches}


def _add_state(lp, study, built, outage, supply, steer, load_mw, overload):
    grid, branches = study.grid, study.grid.branches
    is_there = np.isin(branches.name, [*study.network.branches.name, *(each.name for each in built)])
    lost = np.bincount(np.array(outage.branches if outage else (), dtype=int), minlength=len(branches))
    share, rating_mw = is_there * (1 - lost / branches.circuits), branches.rating_mva.copy()
    if outage and study.settings.security.emergency_ratings:
        rating_mw = np.where(np.isnan(branches.emergency_rating_mva), rating_mw, branches.emergency_rating_mva)
    x_pu = branches.x_pu.copy()
    for option in built:
        if option.terms.type == "reinforcement" and option.terms.x_pu:
            x_pu[list(option.branches)] = option.terms.x_pu / branches.circuits[list(option.branches)]
        if option.terms.type == "reinforcement" and (own := [at for at in option.branches if is_there[at]]):
            rating_mw[own] += option.terms.max_mva * branches.rating_mva[own] / branches.rating_mva[own].sum()
    angle, balance = [lp.variable(0, 0), *(lp.variable() for _ in supply[1:])], [list(each) for each in supply]
    for at in np.flatnonzero(share):
        (start, end), flow = grid.ends_of(at), lp.variable()
        for side in (1, -1):
            lp.add("ub", [(flow, side), *([(overload[at], -1)] if overload else [])], share[at] * rating_mw[at])
        rad_per_mw = x_pu[at] * branches.tap[at] / share[at] / grid.base_mva
        across = [(angle[start], 1), (angle[end], -1), *steer.get(at, [])]
        lp.add("eq", [*across, (flow, -rad_per_mw)], np.radians(branches.shift_deg[at]))
        balance[start].append((flow, -1))
        balance[end].append((flow, 1))
    for terms, mw in zip(balance, load_mw + grid.buses.shunt_mw, strict=True):
        lp.add("eq", terms, mw)
