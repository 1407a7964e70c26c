"""Trying a profile with one short worker job, before a night depends on it."""

import json
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ...cases.errors import InputError
from ..execution.scheduler import OwnScheduler, own_scheduler
from ..execution.signals import StopRequest, deferred_stop
from . import probe_job
from .profile import (
    Profile,
    RunFiles,
    keyless_warning,
    log_tail,
    loopback_warning,
    mebibytes_of,
    scheduler_host,
    seconds_of,
    shared_keys,
    text_of,
)
from .queue import QueuedJob, SlurmError, cancel_named, description_of, id_of, jobs_named, patiently
from .submit import driver_script, python_of, rehearse, submit_once, worker_script

WALLTIME = "00:10:00"
NO_PYTHON_CODES = (126, 127)


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAULT = "FAULT"


class Finding(NamedTuple):
    verdict: Verdict
    subject: str
    text: str


class Visit(NamedTuple):
    job: QueuedJob
    exit_code: int | None
    worker_count: int


def probe(
    profile: Profile, out: Path, needed_bytes: tuple[float, float], wait_s: float, say: Callable[[str], None]
) -> list[Finding]:
    """`needed_bytes` is the least that the study takes, in each worker and in the driver."""
    with ExitStack() as stack:
        stop, files, host = stack.enter_context(deferred_stop(0)), _scratch(out, stack), scheduler_host(profile)
        warnings = {"address": loopback_warning(profile), "keys": keyless_warning(profile)}
        findings = [Finding(Verdict.WARNING, subject, text) for subject, text in warnings.items() if text]
        try:
            rehearse(driver_script(profile, files, []))
            if profile.layout == "jobs":
                rehearse(worker_script(profile, files, "tcp://127.0.0.1:1"))
            scheduler = stack.enter_context(own_scheduler(host, "127.0.0.1:0", shared_keys(profile, files)))
            visit = _visit(profile, files, scheduler, wait_s, stop, say)
        except SlurmError as error:
            return [*findings, Finding(Verdict.FAULT, "queue", str(error))]
        facts = json.loads(text_of(files.folder / "facts.json") or "{}")
        findings += _on_the_job(profile, files, out, scheduler.address, visit, facts)
        return [*findings, *_on_the_node(profile, facts, needed_bytes)] if facts else findings


def _scratch(out: Path, stack: ExitStack) -> RunFiles:
    """Where the results would lie, or in the nearest folder above that exists."""
    existing = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    try:
        files = RunFiles(Path(tempfile.mkdtemp(prefix=".probe-", dir=existing)))
    except OSError as error:
        raise InputError(f"{out}: cannot be used for results: {error.strerror}") from None
    stack.callback(shutil.rmtree, files.out, ignore_errors=True)
    files.folder.mkdir()
    return files


def _script(profile: Profile, files: RunFiles, address: str) -> str:
    """SLURM would fail a job whose log it cannot open, so the script opens that itself."""
    target, log = urlsplit(address), shlex.quote(str(files.worker_log("probe")))
    command = shlex.join([python_of(profile), "-P", "-", str(files.folder), str(target.hostname), str(target.port)])
    lines = [f"{command} <<'END_OF_PROBE' || exit", Path(probe_job.__file__).read_text(), "END_OF_PROBE"]
    logged = profile.model_copy(update={"setup": [f": >>{log} && exec >>{log} 2>&1", *profile.setup]})
    walltime = min(WALLTIME, profile.walltime, key=seconds_of)
    return worker_script(logged, files, address, lines, output="/dev/null", time=walltime)


def _visit(
    profile: Profile,
    files: RunFiles,
    scheduler: OwnScheduler,
    wait_s: float,
    stop: StopRequest,
    say: Callable[[str], None],
) -> Visit:
    name, keys, deadline = files.job_name("worker"), list[str](), time.monotonic() + wait_s

    def find() -> QueuedJob | None:
        return next(iter(jobs_named(name, keys, is_thorough=not keys).values()), None)

    def warn(text: str) -> None:
        stop.check(is_busy=False)
        say(f"Warning: {text}")

    try:
        keys.append(submit_once(_script(profile, files, scheduler.address), find, None, wait_s, warn))
        say(f"Submitted job {id_of(keys[0])}.")
        job = QueuedJob(keys[0], "PENDING")
        while len(scheduler.tasks_by_worker()) < profile.cores and not job.has_ended and time.monotonic() < deadline:
            time.sleep(min(profile.poll_s, 2))
            stop.check(is_busy=False)
            before, job = job, patiently(find, wait_s, warn) or job
            if job.state == "RUNNING" and before.state != "RUNNING":
                deadline = time.monotonic() + profile.connect_timeout_s
            elif job.state == "PENDING" and job.reason not in (before.reason, "None"):
                say(f"It is waiting in the queue: {job.reason}.")
            elif job.is_held or (job.cannot_start and job.reason != "InvalidAccount"):
                break
        code = description_of(job.key).get("ExitCode", "").partition(":")[0] if job.has_ended else ""
        return Visit(job, int(code) if code else None, len(scheduler.tasks_by_worker()))
    finally:
        with suppress(SlurmError):
            cancel_named(name, keys)


def _on_the_job(
    profile: Profile, files: RunFiles, out: Path, address: str, visit: Visit, facts: dict[str, Any]
) -> Iterator[Finding]:
    job, code, log = visit.job, visit.exit_code or 0, files.worker_log("probe")
    if (job.state == "PENDING" or job.is_held or job.cannot_start) and not visit.worker_count:
        remedy = "Try again with a longer --wait"
        if job.cannot_start:
            remedy = "Mend what the profile asks for"
        elif job.is_held:
            remedy = "It is held, so look at the profile's directives or ask the cluster's administrators"
        yield Finding(Verdict.FAULT, "queue", f"job {job.id} has not started ({job.why_waiting}). {remedy}.")
        return
    yield Finding(Verdict.OK, "queue", f"job {job.id} ran on {job.nodes or facts.get('node', 'a node')}.")
    faults = code - probe_job.FIRST_CODE if 0 < code - probe_job.FIRST_CODE < 4 else 0
    if faults & probe_job.NOT_SHARED or not log.exists():
        yield Finding(
            Verdict.FAULT, "folder", f"{out} is not shared: the node cannot write there. Choose another --out."
        )
    else:
        yield Finding(Verdict.OK, "folder", f"the node can write to {out}.")
    if faults & probe_job.UNREACHABLE or "unreachable" in facts:
        cause = f"the scheduler at {address} is unreachable from the node ({facts.get('unreachable', 'no connection')})"
        yield Finding(Verdict.FAULT, "scheduler", f"{cause}. Set interface or scheduler_interface in the profile.")
    elif visit.worker_count == profile.cores:
        yield Finding(Verdict.OK, "scheduler", f"every worker of the job reached {address}.")
    elif code in NO_PYTHON_CODES:
        cause = f"the node cannot run {python_of(profile)}. Set python, modules or setup in the profile."
        yield Finding(Verdict.FAULT, "versions", f"{cause} {log_tail(log)}")
    elif not faults:
        cause = f"{visit.worker_count} of {profile.cores} reached the scheduler, and the job is {job.state}."
        yield Finding(Verdict.FAULT, "workers", f"{cause} {log_tail(log, 5)}")


def _on_the_node(profile: Profile, facts: dict[str, Any], needed_bytes: tuple[float, float]) -> Iterator[Finding]:
    here, there = probe_job.versions(), facts["versions"]
    differing = [name for name in here if here[name] != there.get(name)]
    if differing or "broken" in facts:
        causes = [f"{name} is version {there.get(name)} on the node, and {here[name]} here" for name in differing]
        causes += [f"gridworth does not load there ({facts['broken']})"] if "broken" in facts else []
        is_fatal = "broken" in facts or bool({"gridworth", "distributed", "Python"} & set(differing))
        remedy = "Install the same on both, or set python in the profile."
        yield Finding(Verdict.FAULT if is_fatal else Verdict.WARNING, "versions", f"{'; '.join(causes)}. {remedy}")
    else:
        yield Finding(Verdict.OK, "versions", f"the node has the same gridworth {here['gridworth']} and libraries.")
    if "idle_bytes" in facts:
        given = {"each worker": min(mebibytes_of(profile.memory) * 2**20, facts["machine_bytes"]) / profile.cores}
        given |= {"the driver": mebibytes_of(profile.driver.memory) * 2**20} if profile.layout == "jobs" else {}
        for (who, has), needed, key in zip(given.items(), needed_bytes, ("memory", "driver.memory"), strict=False):
            needs = max(needed, facts["idle_bytes"])
            text = f"{who} gets {has / 2**20:,.0f} MB of memory, and needs at least {needs / 2**20:,.0f} MB."
            yield (
                Finding(Verdict.FAULT, "memory", f"{text} Raise {key}.")
                if needs > has
                else Finding(Verdict.OK, "memory", text)
            )
    if not facts["sbatch"] and profile.layout == "jobs":
        remedy = 'Use layout = "allocation", or `gridworth run --cluster` on the login node.'
        yield Finding(
            Verdict.WARNING, "submit", f"the node has no sbatch, so a driver there could submit no worker. {remedy}"
        )
