"""One driver for each result folder.

The lock is the kernel's, so it ends with its holder however that dies. Some cluster file systems keep such locks
to one node, or have none. So the driver also touches `driver.json`, and a driver on another host watches that.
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
from typing import Any

import psutil

from ...cases.errors import InputError

HEARTBEAT_S = 3.0
SILENCE_S = 20.0
"""A driver on another host that has not touched its file for this long is dead."""
LOCK_FILE, DRIVER_FILE = ".lock", "driver.json"


class DriverRecord:
    """What `show` tells about the running driver."""

    def __init__(self, folder: Path, activity: Callable[[], str]) -> None:
        self._path, self._activity, self._writing = folder / DRIVER_FILE, activity, threading.Lock()
        self._facts: dict[str, Any] = {}
        self.update(host=socket.gethostname(), pid=os.getpid(), started=psutil.Process().create_time())

    def update(self, **facts: Any) -> None:
        with self._writing:
            self._facts |= facts
            draft = self._path.with_suffix(".partial")
            draft.write_text(json.dumps(self._facts))
            draft.replace(self._path)

    def beat_until(self, stop: threading.Event) -> None:
        while not stop.wait(HEARTBEAT_S):
            with suppress(OSError):
                os.utime(self._path)
                if (activity := self._activity() or None) != self._facts.get("activity"):
                    self.update(activity=activity)


def running_driver(folder: Path) -> dict[str, Any] | None:
    """The record of the folder's driver, if it is alive."""
    try:
        with (folder / DRIVER_FILE).open() as file:  # opening refreshes an NFS client's cached times
            record, age_s = json.load(file), time.time() - os.fstat(file.fileno()).st_mtime
        if record["host"] != socket.gethostname():
            return record if age_s < SILENCE_S else None
        process = psutil.Process(record["pid"])
        return record if abs(process.create_time() - record["started"]) < 2 and process.status() != "zombie" else None
    except (OSError, ValueError, KeyError, psutil.Error):
        return None


@contextmanager
def drive(folder: Path, activity: Callable[[], str] = str) -> Iterator[DriverRecord]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / LOCK_FILE).open("a")
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"{folder}: cannot be used for results: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise in_use(folder) from None
        except OSError:
            pass  # this file system has no locks
        if _outlives_silence(folder):
            raise in_use(folder)
        record, stop = DriverRecord(folder, activity), threading.Event()
        (heart := threading.Thread(target=record.beat_until, args=(stop,), daemon=True)).start()
        try:
            yield record
        finally:
            stop.set()
            heart.join()
            (folder / DRIVER_FILE).unlink(missing_ok=True)


def in_use(folder: Path) -> InputError:
    other = running_driver(folder)
    who = f" (process {other['pid']} on {other['host']})" if other else ""
    return InputError(
        f"{folder}: another run{who} is writing here. Watch it with `gridworth show`, or use another --out"
    )


def _outlives_silence(folder: Path) -> bool:
    """Whether another driver is alive. One on another host must show it by a new heartbeat."""
    first_seen = None
    while other := running_driver(folder):
        with suppress(FileNotFoundError):
            touched = (folder / DRIVER_FILE).stat().st_mtime_ns
            first_seen = first_seen or touched
            if other["host"] == socket.gethostname() or touched != first_seen:
                return True
        time.sleep(0.5)
    return False
