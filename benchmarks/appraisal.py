"""Appraisals over a year, and DC redispatch among many congested branches. Needs ../shared.

appraisal.py year                the exact game of rts-year, beside PyPSA, and on one and two workers
appraisal.py defaults RELEASE    rts-year under the papers' rules and the defaults, beside an install of fd91a02
appraisal.py germany             the German day's exact game, beside one cold coalition
appraisal.py solves              warm solves of rts-year and rts-forty, and the share of HiGHS in them
appraisal.py texas               texas-year
appraisal.py weather             one weather year beside ten
appraisal.py redispatch          the exact game of 20 congested branches on 1,888 buses
"""

import json
import logging
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

from timing import SHARED, WITHOUT_SPLITS, against, timed_run

STUDIES = SHARED / "studies/appraisal"
PYPSA_DAYS = (14, 105, 208, 287)
PAPERS_RULES = {"security.shedding": "preventive", "security.islanding": "skip", "security.dc_line_outages": False}
AS_FLAGS = [*(f"--set={key}={json.dumps(each)}" for key, each in PAPERS_RULES.items()), *WITHOUT_SPLITS]
COLD_SOLVE = """
import json, resource, sys, time
from gridworth.solvers.studies.appraisal import AppraisalSolver
from gridworth.solvers.tasks import WorkerCache
from gridworth.workflow import load_study
study, began = load_study(sys.argv[1], json.loads(sys.argv[2])), time.process_time()
outcome = AppraisalSolver(WorkerCache(study)).solve(0, None, int(sys.argv[3]))
assert outcome.failure is None, outcome.failure
print(json.dumps([time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3]))
"""
REDISPATCH = """kind = "redispatch"
model = "dc"
network.source = "pglib:case1888_rte"
congestion.players = "unconstrained-opf"
"""


def pypsa_day(study, day):
    """CPU seconds of PyPSA's own secure optimum of one day without projects, and its cost for the year."""
    import numpy as np
    import pandas as pd
    import pypsa

    from gridworth.solvers.studies.appraisal import AppraisalSolver
    from gridworth.solvers.tasks import WorkerCache

    solver, units = AppraisalSolver(WorkerCache(study)), len(study.supply)
    block = solver.operator.problem(*solver.blocks(day)[0][:2], study.built(0))
    grid, hours, network = study.network, block.hours, pypsa.Network()
    buses, branches, links = grid.buses.name, grid.branches, grid.dc_lines
    network.set_snapshots(range(24))
    network.snapshot_weightings["objective"] = hours.weight_h[:, 0]
    network.add("Bus", buses)
    ends = {"bus0": branches.from_bus, "bus1": branches.to_bus}
    network.add(
        "Line", branches.name, x=branches.x_pu * branches.tap / grid.base_mva, s_nom=branches.rating_mva, **ends
    )
    network.add("Link", links.name, bus0=links.from_bus, bus1=links.to_bus, p_nom=links.p_max_mw, p_min_pu=-1)
    network.add("Load", buses, bus=buses, p_set=pd.DataFrame(hours.load_mw, network.snapshots, buses))
    for names, at, most_mw, price in (
        (study.supply.name, buses[study.supply.bus], hours.max_mw[:, :units], hours.price[0, :units]),
        (np.char.add("shed ", buses), buses, hours.load_mw, hours.shed_price[0]),
    ):
        most = pd.DataFrame(most_mw, network.snapshots, names)
        network.add("Generator", names, bus=at, p_nom=1.0, p_max_pu=most, marginal_cost=price)
    lost = pd.Index([branches.name[at] for outage in study.outages for at in outage.branches if at < len(branches)])
    began = time.process_time()
    network.optimize.optimize_security_constrained(branch_outages=lost, threads=1, log_to_console=False)
    return time.process_time() - began, network.objective


def pypsa_seconds():
    """PyPSA has no emergency ratings, so both sides go without them here."""
    from gridworth.solvers.studies.appraisal import AppraisalSolver
    from gridworth.solvers.tasks import WorkerCache
    from gridworth.workflow import load_study

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    study = load_study(STUDIES / "rts-year.toml", PAPERS_RULES | {"security.emergency_ratings": False})
    solver, days = AppraisalSolver(WorkerCache(study)), [pypsa_day(study, day) for day in PYPSA_DAYS]
    for day, (_, cost) in zip(PYPSA_DAYS, days, strict=True):
        assert abs(solver.solve(0, None, day).objective / cost - 1) < 1e-6
    return sum(seconds for seconds, _ in days) / len(days)


def told(name, run):
    summary = run.summary
    print(
        f"{name}: {run.wall_s:.0f} s, {run.cpu_s:.0f} s of CPU, {summary['part_solves']:,} solves for "
        f"{summary['parts_done']:,} cells; driver {run.driver_mb:.0f} MB, "
        f"largest process {run.largest_process_mb:.0f} MB; {run.file_count:,} files of {run.files_mb:.1f} MB",
        flush=True,
    )
    return run


def year():
    day_s = pypsa_seconds()
    one, two = (
        told(f"rts-year on {count}", timed_run(STUDIES / "rts-year.toml", "--workers", count, *AS_FLAGS))
        for count in "12"
    )
    loop_s = day_s * one.summary["parts_done"]
    print(f"PyPSA: {day_s:.1f} s a day, so {loop_s / 86400:.1f} days for all: {against(loop_s / one.cpu_s, 10_000)}")
    print(f"Two workers: {against(one.wall_s / two.wall_s, 1.8)}")


def at_most(ratio, target):
    return f"{ratio:.2f} times (at most {target}: {'met' if ratio <= target else 'MISSED'})"


def defaults(release):
    """`release` is the Python of that install."""
    study, flags = STUDIES / "rts-year.toml", ("--workers", "2")
    before = told("fd91a02", timed_run(study, *flags, program=Path(release).with_name("gridworth")))
    papers = told("The papers' rules", timed_run(study, *flags, *AS_FLAGS))
    assert abs(papers.summary["grand"] / before.summary["grand"] - 1) < 1e-8
    daily = told("The defaults, in days", timed_run(study, *flags, *WITHOUT_SPLITS))
    profiles = f'--set=profiles={{table="{SHARED / "data/rts-gmlc/profiles.csv"}"}}'
    unbroken = told("The defaults, unbroken", timed_run(study, *flags, *WITHOUT_SPLITS, profiles))
    for name, run, target in (("papers' rules", papers, 1), ("days", daily, 2), ("unbroken", unbroken, 4)):
        print(f"{name}: {at_most(run.cpu_s / before.cpu_s, target)}", [*map(round, run.summary["shapley"])])


def cold_solve(study, keys, part=0):
    """Its CPU seconds and its memory in MB, in a process of its own."""
    command = [sys.executable, "-P", "-c", COLD_SOLVE, study, json.dumps(keys), str(part)]
    return json.loads(subprocess.check_output(command))


def germany():
    cold_s, _ = cold_solve(study := SHARED / "studies/portfolios/germany.toml", {"zones.gains": False})
    run = told("germany", timed_run(study, "--workers", "2", *WITHOUT_SPLITS))
    print(f"One cold coalition: {cold_s:.1f} s. The game: {at_most(run.cpu_s / cold_s, 8)}")
    print(f"Memory against 1 GB: {at_most(run.largest_process_mb / 1000, 1)}")


def solves():
    """Random coalitions in four days, each from its day's empty one."""
    import numpy as np

    from gridworth.solvers.backends import highs
    from gridworth.solvers.studies.appraisal import AppraisalSolver
    from gridworth.solvers.tasks import WorkerCache
    from gridworth.workflow import load_study

    def timed(model, run=highs.run):
        began, status = time.process_time(), run(model)
        in_highs_s.append(time.process_time() - began)
        return status

    highs.run, chance, in_highs_s = timed, np.random.default_rng(0), []
    for path, keys in ((STUDIES / "rts-year.toml", PAPERS_RULES), (SHARED / "studies/portfolios/rts-forty.toml", {})):
        solver = AppraisalSolver(WorkerCache(study := load_study(path, keys)))
        starts = {day: solver.solve(0, None, day).start for day in PYPSA_DAYS}
        in_highs_s.clear()
        began = time.process_time()
        for day in np.repeat(PYPSA_DAYS, count := 50).tolist():
            assert solver.solve(int(chance.integers(2 ** len(study.roster))), starts[day], day).failure is None
        each_ms = 1e3 * (seconds := time.process_time() - began) / count / len(starts)
        print(f"{path.stem}: {each_ms:.1f} ms a solve, {sum(in_highs_s) / seconds:.0%} of it in HiGHS")


def texas():
    run = told("texas-year", timed_run(STUDIES / "texas-year.toml", "--workers", "2", *AS_FLAGS))
    print(f"  within an hour: {against(3600 / run.wall_s, 1)}")
    print(f"  empty {run.summary['empty']:.0f}, grand {run.summary['grand']:.0f}")


def weather():
    """The exact game of three projects. Each further year has the wind of other days."""
    import numpy as np
    import pandas as pd

    table = pd.read_csv(SHARED / "data/rts-gmlc/profiles.csv")
    options = [tomllib.loads((STUDIES / "rts-year.toml").read_text())["options"][at] for at in (0, 6, 7)]
    with tempfile.TemporaryDirectory() as folder:
        scenarios = [{"name": f"year {at}", "table": f"{folder}/{at}.csv"} for at in range(10)]
        for at, scenario in enumerate(scenarios):
            winds = {name: np.roll(table[name], 24 * 5 * at) for name in table if "wind" in name}
            table.assign(**winds).to_csv(scenario["table"], index=False)
        for count in (1, 10):
            keys = (
                f"--set={key}={inline(each)}" for key, each in (("options", options), ("scenarios", scenarios[:count]))
            )
            told(f"{count} weather years", timed_run(STUDIES / "rts-year.toml", "--workers", "2", *AS_FLAGS, *keys))


def inline(tables):
    return (
        "["
        + ",".join("{" + ",".join(f"{key}={json.dumps(each)}" for key, each in own.items()) + "}" for own in tables)
        + "]"
    )


def redispatch():
    with tempfile.TemporaryDirectory() as folder:
        (study := Path(folder, "case1888.toml")).write_text(REDISPATCH)
        told("The exact game", timed_run(study, "--workers", "2"))


if __name__ == "__main__":
    benchmarks = year, defaults, germany, solves, texas, weather, redispatch
    {each.__name__: each for each in benchmarks}[sys.argv[1]](*sys.argv[2:])
