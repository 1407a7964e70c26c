"""Whether a study is running, waiting, stopped or complete, and what its runs have used."""

from typing import Literal, NamedTuple

from ...cases.errors import count_of
from ...cases.studies.study import MODEL_REVISION
from ..cluster.profile import RunFiles
from ..cluster.submit import queued_driver
from ..store.folder import model_revision, other_model
from ..store.lock import last_driver
from ..store.results import Results

CARRY_ON = "the same `gridworth run` or `submit` command carries on, and retries what failed"


class State(NamedTuple):
    name: Literal["complete", "running", "waiting", "stopped"]
    in_words: str


def state_of(results: Results) -> State:
    if results.is_complete:
        return State("complete", "complete")
    problem, driver = results.attributes["problem"], results.driver
    if driver and not problem:
        where = f"as process {driver['pid']} on {driver['host']}"
        if driver.get("is_paused"):
            return State("waiting", f"paused {where}; it goes on when that process is continued")
        if waiting := driver.get("waiting"):
            return State("waiting", f"running {where}, and waiting: {waiting}")
        return State("running", f"running {where}")
    dead = None if driver else last_driver(results.folder)
    queued = queued_driver(RunFiles(results.folder), dead)
    if queued.will_run and not (problem and queued.is_running):
        return State("waiting", queued.in_words)
    if problem:
        return State("stopped", f"not finished: {problem}")
    if results.plans and "pending" not in (statuses := list(map(results.plans.status, results.plans.layout.titles))):
        if failed := statuses.count("failed"):
            return State("stopped", f"not finished: {failed} of {count_of(len(statuses), 'plan')} failed")
        if "not proved" in statuses:
            cause = "not every plan is proved; the same `gridworth run` command tries again"
            return State("stopped", f"not finished: {cause}")
    killed = f"its driver, process {dead['pid']} on {dead['host']}, gives no sign of life" if dead else ""
    advice = f"to resume, {CARRY_ON}"
    if (revision := model_revision(results.attributes)) != MODEL_REVISION:
        advice = f"{other_model(revision)}, so it cannot be resumed"
    cause = "; ".join(filter(None, (killed, queued.in_words, advice)))
    return State("stopped", f"not finished, and stopped: {cause}")


def missing_report(results: Results) -> str:
    """What to add to the word complete."""
    if not results.is_complete or results.report:
        return ""
    if results.driver:
        return "; its report is being written"
    return f", but its report has not been written; `gridworth report {results.folder}` writes it"


def usage_in_words(results: Results) -> list[str]:
    if not (usage := results.usage):
        return []
    lines = [f"Warning: {warning}" for warning in usage["warnings"]]
    if usage["busy_share"] is not None:
        lines.append(
            f"Used {_hours(usage['core_hours'])} core-hours. Up to {count_of(usage['workers'], 'worker')} at once, "
            f"busy {usage['busy_share']:.0%} of the time. The largest worker took {usage['worker_memory_mb']:,.0f} MB, "
            f"and the driver {usage['driver_memory_mb']:,.0f} MB."
        )
    return lines


def _hours(hours: float) -> str:
    return f"{hours:,.1f}" if hours >= 1 else f"{hours:.2g}"
