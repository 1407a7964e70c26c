"""How the time and memory to read a study grow, from a usual size to ten times that, and RAW beside a release."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd

import timing  # noqa: F401 (it finds the tests' helpers)

# isort: split
from paper_systems import write_tables
from raw_files import line, machine, raw_text

FLEXIBILITY = {"name": "F", "type": "flexibility", "bus": 1, "max_mw": 1}
INVESTMENT = 'kind = "investment"\nobjective = "curtailment"\ngame.method = "screen"\n'
MAX_GROWTH = 15
MEASURE = """
import json, re, sys, time, tracemalloc
from gridworth.workflow import load_study

arguments, tries = json.loads(sys.argv[1]), []
for _ in range(4):
    began = time.process_time()
    load_study(*arguments)
    tries.append(time.process_time() - began)
process_mb = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
tracemalloc.start()
load_study(*arguments)
print(json.dumps([tries[0], min(tries[1:]), tracemalloc.get_traced_memory()[1] / 1e6, process_mb]))
"""


class Measured(NamedTuple):
    first_cpu_s: float
    """With the import of any library that the format needs."""
    cpu_s: float
    allocated_mb: float
    """The peak of what Python and NumPy allocate for one read."""
    process_mb: float
    """The peak of the whole process, which also counts the memory of other libraries."""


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
    """Every tenth branch is a transformer."""
    buses = range(1, count + 1)
    ends = [(bus, bus % count + 1) for bus in buses]
    winding = "1.0,0.0,0.0,100.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0"
    text = raw_text(
        bus=[f"{bus},'B{bus}',230.0,{3 if bus == 1 else 2 if bus % 5 == 1 else 1},1,1,1,1.0,0.0" for bus in buses],
        load=[f"{bus},'1',1,1,1,1.5,0.0,0,0,0,0,1,1,0" for bus in buses],
        generator=[machine(bus, 50, more=",1,1.0") for bus in buses[::5]],
        branch=[f"{line(start, end, x_pu=0.01)},1,0.0,1,1.0" for start, end in ends if start % 10],
        transformer=[
            f"{start},{end},0,'1',1,1,1,0.0,0.0,2,'',1,1,1.0\n0.0,0.01,100.0\n{winding}\n1.0,0.0"
            for start, end in ends[9::10]
        ],
    )
    (folder / "grid.raw").write_text(text)
    return study_of(folder, "grid.raw")


def pypsa_folder(folder, count):
    import pypsa

    network, names = pypsa.Network(), np.arange(1, count + 1).astype(str)
    network.add("Bus", names, v_nom=230)
    network.add("Line", np.char.add("L", names), bus0=names, bus1=np.roll(names, 1), x=5.0, s_nom=100)
    network.add("Load", names, bus=names, p_set=1.5)
    network.add("Generator", names[::5], bus=names[::5], p_nom=50)
    network.export_to_csv_folder(folder / "grid")
    return study_of(folder, "grid")


def pandapower_file(folder, count):
    import pandapower

    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, count, 230, name=np.arange(1, count + 1).astype(str))
    pandapower.create_lines_from_parameters(net, buses, np.roll(buses, 1), 1.0, 0.0, 5.0, 0.0, 0.25)
    pandapower.create_loads(net, buses, 1.5)
    pandapower.create_gens(net, buses[5::5], 7.5, min_p_mw=0, max_p_mw=50)
    pandapower.create_ext_grid(net, 0)
    pandapower.to_json(net, folder / "grid.json")
    return study_of(folder, "grid.json")


def ucte_file(folder, count):
    nodes = [f"F{at:05}11" for at in range(count)]
    limits = "".join(f" {value:7.1f}" for value in (0, -50, 50, -50))
    rows = ["##C 2007.05.01", "##N", "##ZFR"]
    for at, node in enumerate(nodes):
        kind = 0 if at % 5 else 2 if at else 3
        rows.append(f"{node}{'':14}0 {kind}  400.0     1.5     0.0     0.0     0.0{limits if kind else ''}")
    rows += ["##L", *(f"{node} {nodes[at - 1]} 1 0 0.1000 10.000 0.000000   1000" for at, node in enumerate(nodes))]
    (folder / "grid.uct").write_text("\n".join([*rows, ""]))
    study, _ = study_of(folder, "grid.uct")
    return study, {"options": [FLEXIBILITY | {"bus": nodes[0]}]}


def converted_by_powsybl(folder, count):
    import pypowsybl

    _, overrides = ucte_file(folder, count)
    return pypowsybl.network.load(folder / "grid.uct"), overrides


def xiidm_file(folder, count):
    network, overrides = converted_by_powsybl(folder, count)
    network.save(folder / "grid.xiidm", "XIIDM")
    return study_of(folder, "grid.xiidm")[0], overrides


def cgmes_archive(folder, count):
    network, overrides = converted_by_powsybl(folder, count)
    (folder / "grid.zip").write_bytes(network.save_to_binary_buffer("CGMES").getbuffer())
    return study_of(folder, "grid.zip")[0], overrides


def con_file(folder, count):
    (folder / "list.con").write_text(
        "".join(f"CONTINGENCY c{bus}\nOPEN LINE FROM BUS {bus} TO BUS {bus + 1}\nEND\n" for bus in range(1, count))
    )
    study, overrides = raw_file(folder, count)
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
            zip(
                ["load", "wind", *(f"site_{letter}" for letter in "stuvwxyz")],
                np.random.default_rng(0).random((10, count)).round(4),
                strict=True,
            )
        ),
    )
    return "tree-small", {"profiles.table": str(folder / "profiles.csv")}


def measured(write, count, python=sys.executable):
    """In a process of its own. Another Python must find its own gridworth."""
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH" or python == sys.executable}
    with tempfile.TemporaryDirectory() as folder:
        arguments = json.dumps(write(Path(folder), count), default=str)
        printed = subprocess.check_output([python, "-c", MEASURE, arguments], cwd=folder, env=environment)
    return Measured(*json.loads(printed.splitlines()[-1]))


def at_most(ratio, target):
    return f"{ratio:.2f} times (at most {target}: {'met' if ratio <= target else 'MISSED'})"


if __name__ == "__main__":
    networks = (csv_network, workbook_network, matpower_case, raw_file, con_file, pypsa_folder, pandapower_file)
    sizes = dict.fromkeys((*networks, ucte_file, xiidm_file), 3000)
    sizes |= {cgmes_archive: 300, listed_options: 1000, scenario_table: 8760, profile_table: 8760}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="PYTHON", help="the Python of another release, with pypowsybl")
    parser.add_argument("--only", nargs="*", choices=[write.__name__ for write in sizes], help="these inputs alone")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every size")
    options = parser.parse_args()
    for write, usual in sizes.items():
        if options.only is None or write.__name__ in options.only:
            count = round(usual * options.scale)
            small, large = measured(write, count), measured(write, 10 * count)
            print(f"{write.__name__}, {count:,} rows and ten times as many")
            for label, key in (("CPU s", "cpu_s"), ("allocated MB", "allocated_mb"), ("process MB", "process_mb")):
                before, after = getattr(small, key), getattr(large, key)
                print(f"  {label}: {before:.2f} and {after:.2f}, {at_most(after / before, MAX_GROWTH)}", flush=True)
    if options.release:
        count = round(sizes[raw_file] * options.scale)
        ours, theirs = measured(raw_file, count), measured(raw_file, count, options.release)
        print(f"A RAW file of {count:,} buses, here and in the release")
        for label, key in (("first read, CPU s", "first_cpu_s"), ("later reads, CPU s", "cpu_s")):
            own, other = getattr(ours, key), getattr(theirs, key)
            print(f"  {label}: {own:.2f} and {other:.2f}, {at_most(own / other, 1)}")
