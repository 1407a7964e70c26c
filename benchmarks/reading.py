"""How the time to read a study grows, from a usual size to ten times that."""

import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import timing  # noqa: F401 (it finds the tests' helpers)

# isort: split
from gridworth.workflow import load_study

from paper_systems import write_tables

FLEXIBILITY = {"name": "F", "type": "flexibility", "bus": 1, "max_mw": 1}
INVESTMENT = 'kind = "investment"\nobjective = "curtailment"\ngame.method = "screen"\n'


def ring(count):
    buses = np.arange(1, count + 1)
    return {
        "buses": {"name": buses, "load_mw": 1.5},
        "branches": {"from_bus": buses, "to_bus": np.roll(buses, 1), "x_pu": 0.01, "rating_mva": 100},
        "generators": {"bus": buses[::5], "p_max_mw": 50},
    }


def study_of(folder, source, more=""):
    (folder / "study.toml").write_text(
        f'{INVESTMENT}network.source = "{source}"\nsecurity.contingencies = "n-1"\n{more}'
    )
    return folder / "study.toml", {} if more else {"options": [FLEXIBILITY]}


def csv_network(folder, count):
    write_tables(folder / "network", **ring(count))
    return study_of(folder, "network")


def workbook_network(folder, count):
    with pd.ExcelWriter(folder / "network.xlsx", engine=openpyxl.__name__) as book:
        for name, columns in ring(count).items():
            pd.DataFrame(columns).to_excel(book, sheet_name=name, index=False)
    return study_of(folder, "network.xlsx")


def matpower_case(folder, count):
    buses = "".join(f"{bus} 1 1.5 0 0 0 1 1 0 230 1 1.1 0.9;\n" for bus in range(1, count + 1))
    branches = "".join(f"{bus} {bus % count + 1} 0 0.01 0 100 0 0 0 0 1;\n" for bus in range(1, count + 1))
    (folder / "case.m").write_text(
        f"mpc.baseMVA = 100;\nmpc.bus = [{buses}];\nmpc.gen = [1 0 0 9 -9 1 100 1 1e6 0];\nmpc.branch = [{branches}];"
    )
    return study_of(folder, "case.m")


def raw_file(folder, count):
    buses = range(1, count + 1)
    sections = [
        [f"{bus},'B{bus}',230.0,{3 if bus == 1 else 1},1,1,1,1.0,0.0" for bus in buses],
        [f"{bus},'1',1,1,1,1.5,0.0,0,0,0,0,1,1,0" for bus in buses],
        [],
        ["1,'1',0.0,0.0,9.0,-9.0,1.0,0,100.0,0,1,0,0,1,1,100.0,1000000.0,0.0,1,1.0"],
        [f"{bus},{bus % count + 1},'1',0.0,0.01,0.0,100.0,0.0,0.0,0,0,0,0,1,1,0.0,1,1.0" for bus in buses],
    ]
    rows = [row for section in sections for row in (*section, "0 /")]
    (folder / "grid.raw").write_text("\n".join(["0, 100.0, 33, 0, 0, 50.0 /", "A ring", "", *rows, "Q", ""]))
    return study_of(folder, "grid.raw")


def con_file(folder, count):
    (folder / "list.con").write_text(
        "".join(f"CONTINGENCY c{bus}\nOPEN LINE FROM BUS {bus} TO BUS {bus + 1}\nEND\n" for bus in range(1, count))
    )
    study, overrides = matpower_case(folder, count)
    return study, overrides | {"security.contingencies": "none", "security.outage_table": "list.con"}


def listed_options(folder, count):
    write_tables(folder / "network", **ring(1000))
    return study_of(
        folder,
        "network",
        "".join(
            f'[[options]]\nname = "F{at}"\ntype = "flexibility"\nbus = {at % 1000 + 1}\nmax_mw = 1\n'
            for at in range(count)
        ),
    )


def scenario_table(folder, count):
    write_tables(folder, scenarios={"load_factor": np.linspace(0.5, 1, count)})
    return "five-bus", {"scenarios.table": str(folder / "scenarios.csv")}


def profile_table(folder, count):
    write_tables(
        folder,
        profiles=dict(
            zip(["load", "wind", *"abcdefgh"], np.random.default_rng(0).random((10, count)).round(4), strict=True)
        ),
    )
    return "tree-small", {"profiles.table": str(folder / "profiles.csv")}


def seconds(write, count):
    with tempfile.TemporaryDirectory() as folder:
        arguments, tries = write(Path(folder), count), []
        for _ in range(3):
            began = time.process_time()
            load_study(*arguments)
            tries.append(time.process_time() - began)
    return min(tries)


if __name__ == "__main__":
    sizes = {
        csv_network: 3000,
        workbook_network: 3000,
        matpower_case: 3000,
        raw_file: 3000,
        con_file: 3000,
        listed_options: 1000,
        scenario_table: 8760,
        profile_table: 8760,
    }
    for write, usual in sizes.items():
        small_s, large_s = seconds(write, usual), seconds(write, 10 * usual)
        print(f"{write.__name__}, {usual} rows: {small_s:.2f} s, then {large_s:.2f} s ({large_s / small_s:.1f} times)")
