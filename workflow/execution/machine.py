"""The cores and memory that this process may use, which a container or a SLURM job may limit.

One solver thread for each worker. The libraries read these variables when they load.

Loading the numerical libraries in the order that is quickest.
"""

import math
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def load_scipy_unseen_by_pyomo() -> None:
    """Pyomo answers an import of SciPy by loading scipy.stats, which would take a third of the start-up."""
    import_module("pyomo.common.dependencies")
    finders = sys.meta_path
    sys.meta_path = [finder for finder in finders if not type(finder).__module__.startswith("pyomo.")]
    import_module("scipy")
    sys.meta_path = finders


CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # "max" is no limit, and neither is -1
                quota_us, period_us = map(int, " ".join((group / name).read_text() for name in names).split())
                limits += [math.ceil(quota_us / period_us)] * (quota_us > 0)
    return min(limits)


def machine_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or limits[0])
    return min(limits)


def peak_memory_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups, of either version, and all those above them."""
    yield CGROUPS
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (CGROUPS / (controllers and controller) / each for each in (own, *own.parents))
