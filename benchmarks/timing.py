"""What the benchmarks share: timing a command on chosen cores, and printing ratios against their targets."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
COMMAND = str(Path(sys.executable).with_name("gridworth"))
TESTS = str(Path(__file__).parents[1] / "tests")
sys.path.insert(0, TESTS)
SHARED = Path(__file__).parents[2] / "shared"
WITHOUT_SPLITS = ["--set=zones.gains=false", "--set=hourly.keep=false"]
"""An appraisal then gives only what a loop over another tool would: the cost of each coalition."""


@dataclass(frozen=True)
class Timed:
    wall_s: float
    largest_process_mb: float
    summary: dict
    cpu_s: float
    driver_mb: float
    file_count: int
    files_mb: float


def pin_to_one_core():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def timed_process(command, *, one_core=False, may_be_unfinished=False, own_peaks=None):
    """Wall seconds, and the peak memory of the largest process that the command starts. The memory of the
    command's own process is appended to `own_peaks`."""
    began, peak_bytes = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output, stderr=output, preexec_fn=pin_to_one_core if one_core else None)
        next_look = 0.0
        while process.poll() is None:
            if time.perf_counter() > next_look:
                with suppress(psutil.Error):
                    family = [process, *process.children(recursive=True)]
                    peak_bytes = max(peak_bytes, *(member.memory_info().rss for member in family))
                    (own_peaks if own_peaks is not None else []).append(process.memory_info().rss / 1e6)
                next_look = time.perf_counter() + 0.25
            time.sleep(0.02)
        if process.returncode not in (0, may_be_unfinished):
            output.seek(0)
            sys.exit(f"{command} failed:\n{output.read()}")
    return time.perf_counter() - began, peak_bytes / 1e6


def timed_run(study, *arguments, one_core=False, program=COMMAND):
    """The whole `gridworth run` command, into a fresh folder."""
    with tempfile.TemporaryDirectory() as out:
        command, driver_mb, before_s = [program, "run", str(study), "--out", out, *arguments], [0.0], children_cpu_s()
        wall_s, peak_mb = timed_process(command, one_core=one_core, own_peaks=driver_mb)
        cpu_s, sizes = (
            children_cpu_s() - before_s,
            [file.stat().st_size for file in Path(out).rglob("*") if file.is_file()],
        )
        summary = json.loads(subprocess.check_output([program, "show", out, "--json"]))
        return Timed(wall_s, peak_mb, summary, cpu_s, max(driver_mb), len(sizes), sum(sizes) / 1e6)


def children_cpu_s():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def median_run(study, *arguments, one_core=False):
    return sorted((timed_run(study, *arguments, one_core=one_core) for _ in range(3)), key=lambda run: run.wall_s)[1]


def against(ratio, target):
    return f"{ratio:.2f} times (target {target}: {'met' if ratio >= target else 'MISSED'})"
