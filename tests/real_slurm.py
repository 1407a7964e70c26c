"""A real SLURM of three nodes on loopback, and ways to make it fail."""

import os
import re
import shutil
import subprocess
import threading
from contextlib import contextmanager, suppress

import psutil

from support import ROOT, gridworth, wait_until

PROFILE = {"partition": "local", "cores": 1, "memory": "1G", "walltime": "00:20:00", "interface": "lo", "poll_s": 0.5}
TIMED_OUT = 'echo "error: Socket timed out on send/recv operation" >&2; exit 1'
SQUEUE = shutil.which("squeue")


def cluster(home, action, *node):
    return subprocess.run(["bash", ROOT / "slurm/local-slurm.sh", action, home, *node], capture_output=True, text=True)


def queue(role="", state="", field="%A"):
    """The truth, whatever a test has done to the squeue that gridworth finds."""
    words = [SQUEUE, "--all", "--noheader", f"--format={field} %j %T %r"]
    lines = subprocess.check_output(words, text=True, env={"SLURM_CONF": os.environ["SLURM_CONF"]}).splitlines()
    return [line.split()[0] for line in lines if role in line and state in line]


@contextmanager
def most_jobs():
    """Gives a list, whose largest number is the most worker jobs that were in the queue at once."""
    counts, stop = [0], threading.Event()

    def watch():
        while not stop.wait(0.2):
            with suppress(subprocess.CalledProcessError):
                counts.append(len(queue("worker")))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield counts
    finally:
        stop.set()
        watcher.join()


def submit(*words, out):
    said = gridworth("submit", *words, "--out", out).stdout
    assert f"{out}/slurm/driver.log" in said
    assert "gridworth show" in said
    return re.search(r"job (\d+)", said)[1]


def driver_log(out):
    log = out / "slurm/driver.log"
    return log.read_text() if log.exists() else ""


def finished_log(out, seconds=180):
    wait_until(lambda: not queue("driver"), seconds, "the driver's job to end")
    assert "Traceback" not in driver_log(out), driver_log(out)
    return driver_log(out)


def worker_processes(home):
    """Of this cluster's jobs: the processes that solve, which their nannies have started."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            is_worker = "spawn_main" in " ".join(process.cmdline())
            found += [process] if is_worker and process.environ().get("SLURM_CONF") == f"{home}/slurm.conf" else []
    return found
