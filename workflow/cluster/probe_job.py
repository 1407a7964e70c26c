"""Runs on a compute node before its workers start, and finds what would keep them from working.

Its text is part of the job's script, and it needs only Python's own library, since the node may lack gridworth. What it
finds goes into a file. The exit code tells of the two faults that may keep that file from being read.
"""

import json
import platform
import resource
import shutil
import socket
import sys
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

PACKAGES = ("gridworth", "distributed", "numpy", "scipy", "pyomo", "casadi", "highspy")
FIRST_CODE, NOT_SHARED, UNREACHABLE = 64, 1, 2


def versions() -> dict[str, str]:
    found = {"Python": ".".join(platform.python_version_tuple()[:2])}
    for name in PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "missing"
    return found


def examine(folder: Path, host: str, port: int) -> int:
    facts: dict[str, Any] = {"node": socket.gethostname(), "versions": versions(), "sbatch": shutil.which("sbatch")}
    faults = 0
    try:
        socket.create_connection((host, port), timeout=20).close()
    except OSError as error:
        facts["unreachable"], faults = str(error), UNREACHABLE
    try:
        for module in ("workflow.execution.dask_pool", "solvers.backends.engine"):
            import_module(f"gridworth.{module}")
        facts["machine_bytes"] = import_module("gridworth.workflow.execution.machine").machine_bytes()
        facts["idle_bytes"] = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    except Exception as error:
        facts["broken"] = f"{type(error).__name__}: {error}"
    try:
        (folder / "facts.partial").write_text(json.dumps(facts))
        (folder / "facts.partial").replace(folder / "facts.json")
    except OSError:
        faults += NOT_SHARED
    return faults and FIRST_CODE + faults


if __name__ == "__main__":
    sys.exit(examine(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])))
