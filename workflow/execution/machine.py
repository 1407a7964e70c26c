"""The cores and memory that this process may use, which a container or a SLURM job may limit."""

import os
import resource

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""One solver thread for each worker. The libraries read these variables when they load, so this module loads none."""


def usable_cores() -> int:
    from dask.system import CPU_COUNT

    return min(CPU_COUNT, _slurm_count("SLURM_CPUS_ON_NODE") or CPU_COUNT)


def machine_bytes() -> int:
    from distributed.system import MEMORY_LIMIT

    job_mb = _slurm_count("SLURM_MEM_PER_NODE") or _slurm_count("SLURM_MEM_PER_CPU") * _slurm_count(
        "SLURM_CPUS_ON_NODE"
    )
    return min(MEMORY_LIMIT, job_mb * 2**20 or MEMORY_LIMIT)


def peak_memory_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _slurm_count(name: str) -> int:
    """0 outside a job, and where the job has no limit."""
    return int(text) if (text := os.environ.get(name, "")).isdecimal() else 0
