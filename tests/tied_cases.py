"""Seeded appraisals in round numbers, whose optima are full of ties, with three zones and every type of project."""

import numpy as np

from gridworth.workflow import load_study

from paper_systems import write_tables


def tied_appraisal(folder, seed, **keys):
    """A ring with a chord, a double circuit and a spur, and an island on a DC line. Bus 2 is empty."""
    chance = np.random.default_rng([seed, 27])

    def pick(*choices, count=None):
        return choices[chance.integers(len(choices))] if count is None else chance.choice(choices, count)

    ends = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (1, 4), (1, 4), (5, 6)]
    write_tables(
        folder / "network",
        buses={
            "name": range(1, 8),
            "area": ["west", "west", "east", "east", "south", "west", "south"],
            "load_mw": pick(0, 50, 50, 100, count=7) * (np.arange(7) != 1) + 50 * (np.arange(7) == 3),
        },
        branches={
            "from_bus": [start for start, _ in ends],
            "to_bus": [end for _, end in ends],
            "r_pu": 0.01,
            "x_pu": pick(0.1, 0.1, 0.2, count=8),
            "rating_mva": [pick(50, 100)] * 2 + list(pick(50, 50, 100, 150, count=6)),
        },
        generators={
            "name": list("ABCDEF"),
            "bus": [1, 1, 3, 5, 6, 7],
            "p_max_mw": (max_mw := pick(50, 100, 150, count=6)),
            "p_min_mw": max_mw * pick([0] * 6, [0] * 6, [1, 0, 0, 0, 0.5, 0]),
            "cost_per_mwh": pick(10, 10, 20, 50, count=6),
        },
        renewables={"name": ["near", "far"], "bus": [3, 6], "capacity_mw": 100, "profile": "wind"},
        dc_lines={"from_bus": [4], "to_bus": [7], "p_min_mw": [-50], "p_max_mw": [50]},
    )
    write_tables(folder, profiles={"load": pick(0.5, 1, 1, 1.5, count=4), "wind": pick(0, 0.5, 1, count=4)})
    acts = {"corrective": seed % 5 == 4}
    options = [
        {"type": "reinforcement", "corridor": pick([1, 2], [2, 3], [1, 4], [5, 6]), "max_mva": 50},
        {"type": "storage", "bus": pick(3, 4), "power_mw": 50, "energy_mwh": 50, "charge_efficiency": pick(1, 0.8)},
        {"type": "phase-shifter", "corridor": [4, 5], "max_angle_deg": 5} | acts,
        {"type": "dc-line", "from_bus": 1, "to_bus": pick(3, 7), "rating_mw": 50, "loss_share": pick(0, 0, 0.02)},
        {"type": "generator", "bus": pick(2, 4), "capacity_mw": 50, "cost_per_mwh": pick(10, 50)},
        {"type": "flexibility", "bus": 4, "max_mw": 25, "activation_cost": 50},
        {"type": "circuit", "from_bus": 3, "to_bus": 6, "x_pu": 0.1, "rating_mva": 50},
        {"type": "shiftable-demand", "bus": 4, "share": 0.5, "window_steps": 2},
    ]
    security = pick({"contingencies": "none"}, {}, {"generator_outages": ["A", "F"]}, {"shedding": "preventive"})
    settings = {
        "profiles": {"table": "profiles.csv", "load": "load", "block_steps": pick(2, 4)},
        "prices.load_curtailment": 1000,
        "security": {"contingencies": "n-1", "contingency_weight": 0.02} | security,
        "options": [{"name": options[at]["type"]} | options[at] for at in sorted(chance.permutation(8)[:4])],
    }
    (folder / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network"\n')
    return load_study(folder / "study.toml", settings | keys)
