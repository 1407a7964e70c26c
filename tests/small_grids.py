"""Tiny grids in other tools' forms, and what a study makes of them. A plant feeds a town over a line of 80 MVA."""

import numpy as np

from gridworth.workflow import load_study

from support import investment_solver

IDLE_OPTION = {"name": "F", "type": "flexibility", "bus": "all", "max_mw": 1}


def study_of(folder, source, **keys):
    """A DC study of curtailment, unless `keys` say otherwise. In their names, __ stands for a dot."""
    (folder / "study.toml").write_text(f'kind = "investment"\nmodel = "dc"\nnetwork.source = "{source}"\n')
    usual = {
        "objective": "curtailment",
        "options": [IDLE_OPTION],
        "game.method": "plan",
        "security.contingencies": "none",
    }
    return load_study(folder / "study.toml", usual | {key.replace("__", "."): value for key, value in keys.items()})


def optimum(study):
    """Without options."""
    outcome = investment_solver(study, plain=True).solve(0, None)
    assert outcome.failure is None, outcome.failure
    return outcome.objective


def notes_of(study):
    return " ".join(study.notes)


def matpower_case(folder, more="", **fields):
    """The town takes 130 MW, and has a dear unit of 20 MW."""
    case = {
        "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], [2, 1, 130, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]],
        "gen": [[1, 0, 0, 200, -200, 1, 100, 1, 300, 0], [2, 0, 0, 0, 0, 1, 100, 1, 20, 0]],
        "branch": [[1, 2, 0, 0.05, 0, 80, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, 2, 12, 0], [2, 0, 0, 2, 70, 0]],
    }
    for name, change in fields.items():
        if isinstance(change, dict):
            for (row, column), value in change.items():
                case[name][row][column] = value
        else:
            case[name] = change
    lines = {name: ";\n".join(" ".join(map(str, row)) for row in rows) for name, rows in case.items()}
    matrices = (f"mpc.{name} = [\n{text}\n];\n" for name, text in lines.items())
    (folder / "case.m").write_text("function mpc = town\nmpc.baseMVA = 100;\n" + "".join(matrices) + more)
    return "case.m"


def pypsa_town(**line):
    import pypsa

    n = pypsa.Network()
    n.add("Bus", ["plant", "town"], v_nom=110)
    n.add("Line", "main", **{"bus0": "plant", "bus1": "town", "x": 6.0, "s_nom": 80} | line)
    n.add("Generator", "coal", bus="plant", p_nom=300, marginal_cost=12)
    n.add("Load", "homes", bus="town", p_set=130)
    return n


def pandapower_town(x_ohm=6.05, r_ohm=0.0, **line):
    """On 100 MVA, 121 ohms are 1 p.u."""
    import pandapower

    net = pandapower.create_empty_network(sn_mva=100)
    pandapower.create_buses(net, 2, 110, name=["plant", "town"], min_vm_pu=0.96, max_vm_pu=1.06)
    current_ka = line.pop("mva", 80) / 110 / np.sqrt(3)
    pandapower.create_line_from_parameters(net, 0, 1, 1, r_ohm, x_ohm, 0, current_ka, max_loading_percent=100, **line)
    pandapower.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=300, controllable=True)
    pandapower.create_load(net, 1, 130)
    return net


def saved(folder, network):
    if hasattr(network, "export_to_netcdf"):
        network.export_to_csv_folder(folder / "grid")
        return "grid"
    import pandapower

    pandapower.to_json(network, folder / "grid.json")
    return "grid.json"
