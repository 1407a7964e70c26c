"""Drivers, workers and nodes are killed at random moments. GRIDWORTH_KILLS sets how often, over all studies."""

import os
import random
import subprocess
import time
from collections import Counter
from contextlib import suppress

import psutil
import pytest

from gridworth.workflow.store.lock import running_driver
from gridworth.workflow.store.results import read_results, rereading

from real_slurm import cluster, driver_log, most_jobs, queue, submit, worker_processes
from support import gridworth, shown, slow_study, wait_until

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("empty_queue_afterwards")]
STUDIES = {
    "scenarios": (slow_study(20), {}),
    "year": (("appraisal-small",), {"layout": "allocation", "nodes": 2}),
    "tree": (("tree-small", "--set", "game.players=technologies"), {}),
    "stages": (("stages-small",), {}),
}
VALUES = {"shapley", "pint", "toot", "empty", "grand", "total_cost", "lower_bound", "failed"}


def counted(out):
    """What `show` counts: the cells that have a value, and the plans that are proved."""
    results = rereading(out, lambda: read_results(out))
    plans = results.plans.layout.titles if results.plans else ()
    proved = sum(results.plans.status(name) == "proved" for name in plans)
    return proved + sum(game.cells_done for game in results.games.values())


def kill(victim, chance, home, out):
    """Whether there was one to kill."""
    if victim == "node" and (nodes := queue(state="RUNNING", field="%N")):
        node = chance.choice(
            subprocess.check_output(["scontrol", "show", "hostnames", ",".join(nodes)], text=True).split()
        )
        cluster(home, "node-down", node).check_returncode()
        time.sleep(chance.uniform(0, 3))
        cluster(home, "node-up", node).check_returncode()
        return True
    with suppress(psutil.Error):
        if victim == "driver" and (driver := running_driver(out)):
            psutil.Process(driver["pid"]).kill()
            return True
        if victim == "worker" and (workers := worker_processes(home)):
            chance.choice(workers).kill()
            return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_every_run_ends_with_the_values_of_an_unbroken_one(slurm_home, profile, tmp_path, name):
    (words, keys), chance = STUDIES[name], random.Random(name)
    gridworth("run", *words, "--out", tmp_path / "unbroken")
    expected, site = shown(tmp_path / "unbroken"), profile(**keys)
    wanted, kills, runs = int(os.environ.get("GRIDWORTH_KILLS", "24")) // len(STUDIES), Counter(), 0
    while kills.total() < wanted:
        out, done, runs = tmp_path / f"run-{runs}", 0, runs + 1
        with most_jobs() as counts:
            submit(*words, "--cluster", site, out=out)
            while queue("driver") or not shown(out)["report"]:
                if not queue("driver"):
                    assert "error:" not in driver_log(out)
                    submit(*words, "--cluster", site, out=out)
                for job in queue("driver", "JobHoldMaxRequeue"):  # as SLURM does after the fifth loss of its node
                    assert f"scontrol release {job}" in shown(out)["state_in_words"] or shown(out)["complete"]
                    subprocess.run(["scontrol", "release", job], check=True)
                wait_until(lambda: worker_processes(slurm_home) or not queue("driver", "PENDING"), 200)
                time.sleep(chance.uniform(1, 9))
                now = counted(out)
                assert now >= done
                done, victim = now, chance.choice(["driver", "node", "worker", "worker"])
                if kills.total() < wanted and kill(victim, chance, slurm_home, out):
                    kills[victim] += 1
        wait_until(lambda: not queue(), 60, "an empty queue")
        ours = shown(out)
        assert (max(counts) <= 2, ours["complete"], "Traceback" in driver_log(out)) == (True, True, False)
        assert ours.get("plan") == expected.get("plan")
        # A resumed plan builds its LPs anew, which can change the last digit.
        for key in VALUES & expected.keys():
            assert ours[key] == pytest.approx(expected[key], rel=0, abs=1e-12 * expected.get("total_cost", 0))
    print(f"{name}: {dict(kills)} in {runs} runs")
