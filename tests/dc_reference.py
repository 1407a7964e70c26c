"""Seeded DC investment studies with every type of option, and their optimum from a second formulation.

That formulation is one LP in flows and angles, written from docs/investment.md and solved by SciPy. It reads the
study's settings and tables, and uses nothing of `gridworth.solvers`.
"""

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.sparse import coo_array

from gridworth.workflow import load_study
from gridworth.workflow.api import from_origin

from paper_systems import write_tables
from support import flexibility, reinforcement


def random_study(folder, seed, min_mw=(0,) * 5, **keys):
    """Nine meshed buses and two on a spur. The seed also chooses the objective and the rules of security."""
    chance = np.random.default_rng(seed)
    ends = [(at, at % 9 + 1) for at in range(1, 10)] + [(1, 5), (2, 7), (3, 8), (7, 2), (4, 10), (10, 11)]
    count = len(ends)
    write_tables(
        folder / "network",
        buses={"name": range(1, 12), "load_mw": chance.uniform(10, 70, 11)},
        branches={
            "from_bus": [start for start, _ in ends],
            "to_bus": [end for _, end in ends],
            "x_pu": chance.uniform(0.05, 0.3, count),
            "rating_mva": (rating := chance.uniform(45, 130, count)),
            "emergency_rating_mva": rating * 1.15,
            "tap": np.where(np.arange(count) == 3, 1.04, 1),
            "shift_deg": np.where(np.arange(count) == 5, 1.5, 0),
        },
        generators={
            "name": ["A", "B", "C", "D", "E"],
            "bus": [1, 3, 6, 8, 11],
            "p_min_mw": min_mw,
            "p_max_mw": [300, 200, 150, 100, 40],
            "cost_per_mwh": np.sort(chance.uniform(10, 150, 5)),
        },
        renewables={"name": ["wind"], "bus": [5], "capacity_mw": [80]},
    )
    write_tables(folder, outages={"name": ["pair", "pair", "mixed"], "branch": [11, 13, 2], "generator": ["", "", "C"]})

    def pick(*choices):
        return choices[chance.integers(len(choices))]

    price = pick(0, 0, 3)
    settings = {
        "objective": ["curtailment", "cost"][seed % 2],
        "scenarios.renewable_factors": pick([0.5], [0.1, 0.9]),
        "prices": {"load_curtailment": 2000, "renewable_curtailment": pick(0, 5)},
        "security": {
            "contingencies": "n-1",
            "contingency_weight": 0.02,
            "emergency_ratings": pick(False, True),
            "generator_outages": pick([], ["B"]),
            "islanding": pick("skip", "shed"),
            "price_corrective_generation": pick(False, True),
            **pick({}, {"outage_table": "outages.csv"}),
            **[{}, {"redispatch_limit_mw": 15}, {"redispatch_limit_mw": 40}][seed // 2 % 3],
        },
        "options": [
            reinforcement("L", *pick((1, 2), (2, 7), (1, 9), (4, 10)), 30, cost=price),
            flexibility("F", pick(2, 4, 9, 10), 20, cost=price, activation_cost=30),
            {
                "name": "new",
                "type": "circuit",
                "from_bus": 1,
                "to_bus": pick(4, 7, 10),
                "x_pu": 0.1,
                "rating_mva": pick(15, 90),
            },
            pick(
                {"name": "link", "type": "dc-line", "from_bus": 3, "to_bus": 9, "rating_mw": 25, "loss_share": 0.03},
                {"name": "shifter", "type": "phase-shifter", "corridor": pick([5, 1], [2, 7]), "max_angle_deg": 4},
            ),
        ],
    }
    (folder / "study.toml").write_text('kind = "investment"\nmodel = "dc"\nnetwork.source = "network"\n')
    return load_study(folder / "study.toml", settings | keys)


def random_year(folder, seed):
    """The grid of `random_study` with angle limits, in two steps of a year, with the types that see the horizon."""
    chance = np.random.default_rng([seed, 1])
    price, sites = [0, 3][seed // 3 % 2], chance.choice([2, 4, 5, 9, 10], 3).tolist()
    unit = {"capacity_mw": 60, "profile": "sun", "cost_per_mwh": 20, "co2_t_per_mwh": 0.2}
    options = [
        reinforcement("rating", *[(1, 2), (2, 7), (1, 9)][seed % 3], 30, cost=price, profile="cold"),
        {"name": "unit", "type": "generator", "bus": sites[0], **unit},
        {"name": "store", "type": "storage", "bus": sites[1], "power_mw": 20, "energy_mwh": 24, "cost_per_mwh": 9},
        {"name": "shift", "type": "shiftable-demand", "bus": sites[2], "share": 0.4, "activation_cost": 25},
        {"name": "shifter", "type": "phase-shifter", "corridor": [5, 1], "max_angle_deg": 4},
    ]
    origin = random_study(folder, seed).origin
    columns = {name: chance.uniform(0.5, 1.1, 2) for name in ("load", "wind", "sun", "cold", "hydro")}
    write_tables(folder, profiles=columns)
    for table, added in {
        "generators": {"profile": ["", "", "hydro", "", ""], "co2_t_per_mwh": [1, 0.4, 0, 0.4, 0.7]},
        "branches": {"angle_min_deg": -6, "angle_max_deg": 7},
    }.items():
        write_tables(folder / "network", **{table: pd.read_csv(folder / f"network/{table}.csv").assign(**added)})
    year = {"profiles": {"table": "profiles.csv", "load": "load", "renewables": "wind", "step_h": 2}, "scenarios": {}}
    return from_origin(origin, year | {"options": options, "prices.co2_per_t": 50})


class LinearProgram:
    def __init__(self):
        self.costs, self.bounds, self.rows = [], [], {"eq": [], "ub": []}

    def variable(self, low=None, high=None, cost=0.0):
        self.costs.append(cost)
        self.bounds.append((low, high))
        return len(self.costs) - 1

    def add(self, kind, terms, side):
        self.rows[kind].append((terms, side))

    def minimum(self):
        sides = {}
        for kind, rows in self.rows.items():
            if not rows:
                continue
            row, column, factor = zip(
                *((at, *term) for at, (terms, _) in enumerate(rows) for term in terms), strict=True
            )
            sides[f"A_{kind}"] = coo_array((factor, (row, column)), shape=(len(rows), len(self.costs)))
            sides[f"b_{kind}"] = [side for _, side in rows]
        result = linprog(self.costs, bounds=self.bounds, **sides)
        assert result.success, result.message
        self.values = result.x
        return result.fun


def dc_optimum(study, coalition):
    settings, grid, lp = study.settings, study.grid, LinearProgram()
    security, branches, is_cost = settings.security, grid.branches, settings.objective == "cost"
    members = [option for at, option in enumerate(study.options) if coalition >> at & 1]
    size = {each.name: lp.variable(0, each.terms.size, is_cost * getattr(each.terms, "cost", 0)) for each in members}
    exists = [at < len(study.network.branches) or name in size for at, name in enumerate(branches.name)]
    dispatch, co2_per_t = {}, settings.prices.co2_per_t
    year = pd.read_csv(study.origin.path.parent / settings.profiles.table) if settings.profiles.table else None

    def factor(profile, state, otherwise=1.0):
        return year[profile][state.scenario] if profile and year is not None else otherwise

    def generate(number, unit, bus, max_mw, price):
        state = study.states[number]
        price *= not state.outage or security.price_corrective_generation
        dispatch[number, unit] = lp.variable(0, max_mw, weight * price)
        balance[bus].append((dispatch[number, unit], 1))
        for sign in (1, -1) if state.outage and security.redispatch_limit_mw is not None else ():
            move = [(dispatch[number, unit], sign), (dispatch[state.intact, unit], -sign)]
            lp.rows["ub"].append((move, security.redispatch_limit_mw))

    for number, state in enumerate(study.states):
        outage, weight = state.outage, is_cost * state.weight
        angle, balance = [lp.variable() for _ in grid.buses.name], [[] for _ in grid.buses.name]
        load_mw = grid.buses.load_mw * factor("load", state)
        shed = [lp.variable(0, mw, weight * settings.prices.load_curtailment if is_cost else 1) for mw in load_mw]
        for terms, column in zip(balance, shed, strict=True):
            terms.append((column, 1))
        demand_mw = load_mw.copy()
        for bus, mw in zip(grid.locate(grid.renewables.bus), grid.renewables.capacity_mw, strict=True):
            available_mw = mw * factor("wind", state, (settings.scenarios.renewable_factors or [1, 1])[state.scenario])
            demand_mw[bus] -= available_mw
            balance[bus].append((lp.variable(0, available_mw, weight * settings.prices.renewable_curtailment), -1))
        for unit, bus in enumerate(grid.generator_index):
            if not (outage and unit in outage.generators):
                units = grid.generators
                price = units.cost[unit].polynomial[1] + co2_per_t * units.co2_t_per_mwh[unit]
                generate(number, unit, bus, units.p_max_mw[unit] * factor(units.profile[unit], state), price)
        closed = [at for at in range(len(branches)) if exists[at] and not (outage and at in outage.branches)]
        added, steer = {at: [] for at in closed}, {at: [] for at in closed}
        for option in members:
            terms, own = option.terms, [at for at in option.branches if at in closed]
            if terms.type == "reinforcement":
                whole_mva = sum(branches.rating_mva[at] for at in option.branches if exists[at])
                for at in own:
                    added[at].append(
                        (size[option.name], -factor(terms.profile, state) * branches.rating_mva[at] / whole_mva)
                    )
            elif terms.type == "phase-shifter":
                setting = lp.variable(-np.radians(terms.max_angle_deg), np.radians(terms.max_angle_deg))
                for at in own:
                    steer[at].append((setting, 1 if grid.from_index[at] == option.buses[0] else -1))
            elif terms.type == "flexibility":
                for sign in (1, -1):
                    balance[option.buses[0]].append(
                        (moved := lp.variable(0, None, weight * terms.activation_cost), sign)
                    )
                    lp.rows["ub"].append(([(moved, 1), (size[option.name], -1)], 0))
            elif terms.type == "generator":
                price = terms.cost_per_mwh + co2_per_t * terms.co2_t_per_mwh
                generate(number, option.name, option.buses[0], terms.capacity_mw * factor(terms.profile, state), price)
            elif terms.type == "storage":
                max_mw = min(terms.power_mw, terms.energy_mwh / settings.profiles.step_h)
                given, taken = lp.variable(0, max_mw, weight * terms.cost_per_mwh), lp.variable(0, max_mw)
                balance[option.buses[0]] += [(given, 1), (taken, -1)]
            elif terms.type == "shiftable-demand":
                max_mw = terms.share * load_mw[bus := option.buses[0]]
                given, taken = lp.variable(0, max_mw, weight * terms.activation_cost), lp.variable(0, max_mw)
                balance[bus] += [(given, 1), (taken, -1)]
                lp.rows["ub"].append(([(given, 1), (shed[bus], 1)], load_mw[bus]))
            elif terms.type == "dc-line" and not (outage and outage.name == option.name):
                for start, end in (option.buses, option.buses[::-1]):
                    balance[start].append((sent := lp.variable(0, terms.rating_mw), -1))
                    balance[end].append((sent, 1 - terms.loss_share))
        for at in closed:
            (start, end), flow = grid.ends_of(at), lp.variable()
            rad_per_mw = branches.x_pu[at] * branches.tap[at] / grid.base_mva
            law = [(angle[start], 1), (angle[end], -1), (flow, -rad_per_mw), *steer[at]]
            lp.rows["eq"].append((law, np.radians(branches.shift_deg[at])))
            balance[start].append((flow, -1))
            balance[end].append((flow, 1))
            for sign, limit_deg in ((1, branches.angle_max_deg[at]), (-1, -branches.angle_min_deg[at])):
                if np.isfinite(limit_deg):
                    lp.rows["ub"].append(([(angle[start], sign), (angle[end], -sign)], np.radians(limit_deg)))
            is_relaxed = outage and security.emergency_ratings and branches.emergency_rating_mva[at] > 0
            rating_mw = (branches.emergency_rating_mva if is_relaxed else branches.rating_mva)[at]
            lp.rows["ub"] += [([(flow, sign), *added[at]], rating_mw) for sign in (1, -1)]
        lp.rows["eq"] += zip(balance, demand_mw, strict=True)
    return lp.minimum()
