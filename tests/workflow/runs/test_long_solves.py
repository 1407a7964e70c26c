"""A solve that is spread over the workers shows its progress, and a kill loses only the tasks under way."""

import numpy as np
import pytest

from gridworth.solvers.tasks import Task
from gridworth.workflow.execution.pool import InProcessPool
from gridworth.workflow.execution.signals import deferred_stop
from gridworth.workflow.execution.steps import StepRunner
from gridworth.workflow.store.folder import Journal
from gridworth.workflow.store.ownership import Claim

from support import gridworth, shown, started, wait_until


def test_a_journal_spares_all_but_its_torn_last_entry(tmp_path):
    calls = []

    def square(_, values):
        calls.append(int(values[0]))
        return {"square": values**2}

    def steps():
        results = yield [Task("square", square, (np.array([number]),)) for number in range(5)]
        return sum(int(result["square"][0]) for result in results)

    def total():
        with deferred_stop(1) as stop:
            pool = InProcessPool(None)
            return dict(
                StepRunner(lambda: pool, stop, lambda: None).run(
                    {"sum": steps()}, Journal(Claim(tmp_path), tmp_path, "sum")
                )
            )

    assert total() == {"sum": 30}
    [file] = tmp_path.glob("*.journal")
    file.write_bytes(file.read_bytes()[:-7])
    assert total() == total() == {"sum": 30}
    assert calls == [0, 1, 2, 3, 4, 4]


@pytest.mark.long
def test_a_kill_in_the_first_coalition(tmp_path):
    out, log = tmp_path / "out", tmp_path / "log"
    words = ["run", "overnight-118", "--out", out, "--set=game={}", "--set=security.islanding=skip"]
    words += ["--set=options=[{name='L',type='reinforcement',corridor=[15,17],max_mva=50}]"]
    with started(*words, "--workers", 2, log=log) as driver:
        wait_until(lambda: "Without options: round" in log.read_text())
        [journal] = wait_until(lambda: [file for file in out.glob("journals/*/*") if file.stat().st_size])
        driver.kill()
    assert journal.exists()
    assert not shown(out)["complete"]
    gridworth(*words, "--workers", 0)
    assert (shown(out)["empty"], shown(out)["grand"]) == pytest.approx((291.418, 136.916), abs=0.01)
    assert not (out / "journals").exists()
