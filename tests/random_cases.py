"""Seeded small studies of the three kinds of plan, and a DC power flow that shares no code with gridworth."""

import numpy as np
import pandas as pd

from gridworth.workflow import load_study

from paper_systems import write_tables

RING = [(1, 2), (2, 3), (3, 4), (4, 1), (1, 3), (3, 1)]


def study_in(folder, kind, **keys):
    (folder / "study.toml").write_text(
        f'kind = "{kind}"\nnetwork.source = "network"\nprofiles.table = "profiles.csv"\n'
    )
    return load_study(folder / "study.toml", keys)


def write_ring(folder, random, steps, rating_mva):
    """Four buses with a double chord, a tap, a fixed shift, wind at bus 1 and dear units near the load."""
    write_tables(
        folder / "network",
        buses={"name": [1, 2, 3, 4], "load_mw": [0, *random.uniform(50, 150, 3)]},
        branches={
            "from_bus": [start for start, _ in RING],
            "to_bus": [end for _, end in RING],
            "x_pu": random.uniform(0.05, 0.3, 6),
            "rating_mva": (rating := random.uniform(*rating_mva, 6)),
            "emergency_rating_mva": rating * 1.1,
            "tap": [1, 1.05, 1, 1, 1, 1],
            "shift_deg": [0, 0, 1, 0, 0, 0],
        },
        generators={
            "bus": [1, 2, 3, 4],
            "p_max_mw": [150, 100, 150, 80],
            "cost_per_mwh": np.sort(random.uniform(10, 150, 4)),
        },
        renewables={"name": ["wind"], "bus": [1], "capacity_mw": [100]},
    )
    series = {"load": (0.5, 1), "wind": (0, 1), "spot": (20, 200)}
    write_tables(folder, profiles={name: random.uniform(*limits, steps) for name, limits in series.items()})


def random_tree(folder, seed, **keys):
    random = np.random.default_rng(seed)
    write_ring(folder, random, 6, (40, 110))

    def option(name, kind, cost, **more):
        more |= {"corrective": True} if kind in ("phase-shifter", "storage") else {}
        return {"name": f"{name} ", "type": kind, "cost_per_year": cost * random.uniform(0.3, 2), **more}

    def some(choices, count):
        return random.choice(choices, count, replace=False).tolist()

    share, efficiency = random.uniform(0.2, 0.8), float(random.choice([1.0, 0.9]))
    settings = {
        "economics": {"discount_rate": 0.05, "payment": "year-start"},
        "one_per_site": True,
        "security.contingencies": "n-1",
        "epoch_years": [3, 5, 4],
        "profiles.load": "load",
        "profiles.renewables": "wind",
        "profiles.step_h": 2,
        "security.emergency_ratings": bool(seed % 2),
        "prices.load_curtailment": 1000,
        "solve.gap": 1e-7,
        "blocks": [
            {"name": "a", "steps": 4, "repeats": 800},
            {"name": "b", "first_step": 5, "steps": 2, "repeats": 590},
        ],
        "nodes": [
            {"name": "root"},
            {
                "name": "up",
                "parent": "root",
                "probability": share,
                "capacity_mw": {"wind": 400},
                "option_cost_scale": {"S": 0.7},
            },
            {"name": "end", "parent": "root", "probability": 1 - share, "load_scale": 1.1},
            {"name": "on", "parent": "up", "cost_per_mwh": {"generator-2": 170}},
        ],
        "options": [
            option("A", "reinforcement", 1e6, max_mva=40, build_epochs=1, branch=some(range(1, 7), 2)),
            option("B", "reinforcement", 2e6, max_mva=120, build_epochs=seed % 3, branch=some(range(1, 7), 2)),
            option("P", "phase-shifter", 1e6, max_angle_deg=8, branch=some(range(1, 7), 2)),
            option(
                "S",
                "storage",
                3e6,
                power_mw=30,
                energy_mwh=90,
                charge_efficiency=efficiency,
                bus=some(range(1, 5), 2),
            ),
            option(
                "D", "shiftable-demand", 5e5, share=0.2, window_steps=3, activation_cost=5, bus=some(range(2, 5), 1)
            ),
        ],
    }
    return study_in(folder, "scenario-tree", **settings | keys)


def awkward_tree(folder, seed, **keys):
    """A random tree with a town on one line, another behind a chain of weak ones, DC lines within and between islands,
    a store, a unit with a curved cost, and a dear one that must run where the grid cannot always take it."""
    settings = random_tree(folder, seed).settings.model_dump(exclude_unset=True)
    random, network = np.random.default_rng([seed, 1]), folder / "network"
    old = {name: pd.read_csv(network / f"{name}.csv") for name in ("buses", "branches", "generators")}
    new = {
        "buses": {"name": [5, 6, 7], "load_mw": [random.uniform(20, 60), random.uniform(60, 110), 30]},
        "branches": {
            "from_bus": [2, 4, 4],
            "to_bus": [5, 6, 6],
            "x_pu": 0.1,
            "rating_mva": random.uniform(25, 45, 3),
        },
        "generators": {
            "bus": [5, 7, 3],
            "p_min_mw": [random.uniform(40, 90), 0, 10],
            "p_max_mw": [90, 15, 120],
            "cost_per_mwh": [160, 90, 20],
            "cost_per_mw2h": [0, 0, 0.01],
        },
    }
    tables = {name: pd.concat([old[name], pd.DataFrame(new[name])]) for name in old}
    links = {
        "from_bus": [1, 3],
        "to_bus": [4, 7],
        "p_min_mw": -40,
        "p_max_mw": 40,
        "loss_share": [0.02, 0],
        "loss_mw": 0,
    }
    write_tables(network, **tables, **({"dc_lines": links} if seed % 2 else {}))
    if seed % 3 == 0:
        write_tables(network, storage={"bus": [6], "power_mw": 15, "energy_mwh": 40, "charge_efficiency": 0.9})
    spur = {"name": "C ", "type": "reinforcement", "max_mva": 30, "branch": [7, 8, 9]}
    options = [*settings["options"][1:], spur | {"cost_per_year": random.uniform(2e5, 3e6)}]
    options[2]["bus"] = [int(options[2]["bus"][0]), 6]
    changes = {"options": options, "prices.overload": random.uniform(200, 1500), "security.contingency_weight": 0.01}
    return load_study(folder / "study.toml", settings | changes | keys)


def random_stages(folder, seed, **keys):
    random = np.random.default_rng(seed)
    write_ring(folder, random, 2, (50, 110))
    pairs = [(1, 2), (1, 3), (1, 4), (2, 4)]
    shifter = {"capital_cost_per_circuit": 3e6, "capital_cost_per_mw": 3e4, "max_angle_deg": 20}
    write_tables(
        folder,
        candidates={
            "name": [f"new {start}-{end}" for start, end in pairs],
            "type": "circuit",
            "from_bus": [start for start, _ in pairs],
            "to_bus": [end for _, end in pairs],
            "x_pu": random.uniform(0.05, 0.2, 4),
            "rating_mva": 250,
            "capital_cost": random.uniform(2e7, 6e7, 4),
            "count": [2, 1, 1, 1],
        },
    )
    settings = {
        "economics": {"discount_rate": 0.04, "upkeep_share": 0.008, "payment": "year-start"},
        "perpetual": True,
        "security.rating_share": 0.8,
        "schedule": {},
        "profiles.load": "load",
        "profiles.renewables": "wind",
        "snapshots": {"steps": [1, 2], "weights_h": [300, 500]},
        "stages": [{"year": 2030}, {"year": 2035, "renewable_scale": 3, "load_scale": 1.15}],
        "option_table": "candidates.csv",
        "options": [{"name": "PS ", "type": "phase-shifter", "corridor": [[1, 3], [2, 3]], **shifter}],
        "solve.gap": 1e-7,
    }
    return study_in(folder, "multi-stage", **settings | keys)


def random_feeders(folder, seed, **keys):
    random = np.random.default_rng(seed)
    write_ring(folder, random, 4, (30, 70))
    circuit = {"type": "circuit", "from_bus": 1, "x_pu": 0.1, "rating_mva": 80}
    options = [
        circuit | {"name": f"to {bus}", "to_bus": bus, "cost_per_year": random.uniform(1e6, 8e6)} for bus in (3, 4)
    ]
    write_tables(
        folder,
        feeder={
            "from_bus": ["s", "a"],
            "to_bus": ["a", "b"],
            "r_pu": [1, 2],
            "x_pu": [1, 1],
            "load_kw": [300, 200],
            "load_kvar": 50,
        },
    )

    def microgrid(name):
        battery = {
            "capacity_kwh": random.uniform(2000, 5000),
            "power_kw": random.uniform(150, 350),
            "charge_efficiency": 0.9,
        }
        return {
            "name": f"m{name}",
            "feeder": name,
            "bus": "b",
            "load_kw": random.uniform(300, 600),
            "pv_kw": 300,
            "battery": battery,
        }

    settings = {
        "profiles": {"table": "profiles.csv", "load": "load", "renewables": "wind", "step_h": 6},
        "options": options,
        "prices": {"spot": "spot", "import_tariff": 20 * (seed % 2), "peak_per_kw": random.uniform(0.2, 1.5)},
        "flexibility": {"window_h": [6, 18], "price_cap": 150, "capacity_limit_share": random.uniform(0.3, 0.8)},
        "feeders": [
            {"name": name, "bus": bus, "copies": 30, "table": "feeder.csv"} for name, bus in (("x", 3), ("y", 4))
        ],
        "microgrids": [microgrid("x"), microgrid("y")],
        "solve.gap": 1e-7,
    }
    return study_in(folder, "tso-dso", **settings | keys)


def dc_flows_mw(start, end, x_pu, injection_mw, shift_rad=0.0):
    """By state and branch, on a base of 100 MVA."""
    incidence = np.zeros((len(start), injection_mw.shape[-1]))
    incidence[np.arange(len(start)), start], incidence[np.arange(len(start)), end] = 1, -1
    driven = 100 / x_pu * shift_rad + np.zeros((len(injection_mw), 1))
    angle = (injection_mw - driven @ incidence) @ np.linalg.pinv(incidence.T @ (100 / x_pu[:, None] * incidence))
    return angle @ incidence.T * 100 / x_pu + driven
