"""One driver for each result folder, and whether that driver is alive.

The kernel's lock ends with its holder, but some cluster file systems keep locks to one node, have none, or keep that of
a node that has died. So the driver also touches `driver.json` every second, and one that stops doing so loses its
claim.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import psutil

from ...cases.errors import InputError
from ..errors import FolderLost
from .ownership import Claim, mark_as_own, refuse_foreign_folder

HEARTBEAT_S = 1.0
WATCH_S = 3.0
"""Clocks differ between hosts, so a file that seems old is watched for this long."""
SILENCE_S = 20.0
"""A driver that has not touched its file for this long is taken for dead."""
MAX_CLOCK_ERROR_S = 3600.0
LOCK_FILE, DRIVER_FILE = ".lock", "driver.json"


class DriverRecord:
    """What `show` tells about the running driver."""

    def __init__(self, claim: Claim, activity: Callable[[], str]) -> None:
        self.claim, self._activity, self._writing = claim, activity, threading.Lock()
        self._path = claim.folder / DRIVER_FILE
        self._facts: dict[str, Any] = {}
        started = psutil.Process().create_time()
        self.update(host=socket.gethostname(), machine=_machine(), pid=os.getpid(), started=started, **_own_job())

    def update(self, **facts: Any) -> None:
        with self._writing:
            if self._facts | facts != self._facts:
                self.claim.write(self._path, json.dumps(self._facts | facts).encode())
                self._facts |= facts

    def beat_until(self, stop: threading.Event) -> None:
        while not stop.wait(HEARTBEAT_S) and self.claim.is_held:
            with suppress(OSError, FolderLost):
                os.utime(self._path)
                self.update(activity=self._activity() or None)


def last_driver(folder: Path) -> dict[str, Any] | None:
    """The record of a driver that has not ended in good order. `touched` is when it last gave a sign of life."""
    try:
        with (folder / DRIVER_FILE).open() as file:  # opening refreshes an NFS client's cached times
            record = json.load(file) | {"touched": os.fstat(file.fileno()).st_mtime}
    except (OSError, ValueError, TypeError):
        return None
    return record if {"host", "pid"} <= record.keys() else None


def running_driver(folder: Path) -> dict[str, Any] | None:
    """The record of the folder's driver, if it is alive."""
    if (record := last_driver(folder)) is None:
        return None
    if _is_here(record):
        state = _process_state(record)
        return record | {"is_paused": state == psutil.STATUS_STOPPED} if state else None
    age_s = abs(time.time() - record["touched"])
    is_alive = age_s < 2 * HEARTBEAT_S or (age_s < MAX_CLOCK_ERROR_S and _stirs(folder, record, WATCH_S))
    return last_driver(folder) if is_alive else None


@contextmanager
def drive(
    folder: Path, activity: Callable[[], str] = str, say: Callable[[str], object] = str
) -> Iterator[DriverRecord]:
    refuse_foreign_folder(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        mark_as_own(folder)
        lock = (folder / LOCK_FILE).open("a")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"{folder}: cannot be used for results: {error.strerror}") from None
    with lock:
        if _is_in_use(folder, is_locked=not _acquire(lock), say=say):
            other = last_driver(folder)
            who = f" (process {other['pid']} on {other['host']})" if other else ""
            remedy = "Watch it with `gridworth show`, or use another --out"
            raise InputError(f"{folder}: another run{who} is writing here. {remedy}")
        claim, stop = Claim(folder), threading.Event()
        record = DriverRecord(claim, activity)
        (heart := threading.Thread(target=record.beat_until, args=(stop,), daemon=True)).start()
        try:
            yield record
        finally:
            stop.set()
            heart.join()
            with suppress(FolderLost):
                claim.remove(folder / DRIVER_FILE)
                claim.release()


def _acquire(lock: IO[str]) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # any other error is of a file system without locks
    return True


def _is_in_use(folder: Path, *, is_locked: bool, say: Callable[[str], object]) -> bool:
    other, job = last_driver(folder), _own_job()
    if other and job and other.get("job") == job["job"] and other["restarts"] < job["restarts"]:
        say("SLURM has requeued this job, which now takes over from its earlier self.")
        return False
    is_alive_here = bool(other and _is_here(other) and _process_state(other))
    if is_alive_here and is_locked:
        return True
    if not is_locked and (other is None or (_is_here(other) and not is_alive_here)):
        return False
    age_s = max(time.time() - other["touched"], 0) if other else 0
    if _stirs(folder, other, min(WATCH_S, SILENCE_S)):
        return True
    if (left_s := SILENCE_S - WATCH_S - age_s) > 0:
        say(f"Another run has used {folder}, and is silent. It gets {left_s:.0f} s to show that it is alive.")
    return _stirs(folder, other, left_s)


def _stirs(folder: Path, seen: dict[str, Any] | None, seconds: float) -> bool:
    """Whether a driver gives a new sign of life within this time."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(0.1)
        if (now := last_driver(folder)) != seen:
            return now is not None
    return False


def _own_job() -> dict[str, Any]:
    job, restarts = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_RESTART_COUNT", "")
    return {"job": job, "restarts": int(restarts) if restarts.isdecimal() else 0} if job else {}


def _machine() -> str:
    """Where a process's number means that process: containers may share a host's name."""
    try:
        return str(Path("/proc/self/ns/pid").readlink())
    except OSError:
        return ""


def _is_here(record: dict[str, Any]) -> bool:
    return (record["host"], record.get("machine")) == (socket.gethostname(), _machine())


def _process_state(record: dict[str, Any]) -> str | None:
    """None if the process has ended."""
    try:
        process = psutil.Process(record["pid"])
        is_same = abs(process.create_time() - record["started"]) < 2
        return state if is_same and (state := process.status()) != psutil.STATUS_ZOMBIE else None
    except (KeyError, psutil.Error):
        return None
