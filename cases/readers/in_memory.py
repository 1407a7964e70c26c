"""pandapower and PyPSA networks that are in memory. Each is saved in its own format, and then read as any file is."""

import atexit
import copy
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from .foreign import library

SCRATCH_PREFIX = "gridworth-networks-"
SUFFIXES = {"pandapower": ".json", "pypsa": ".nc"}


@cache
def _scratch() -> Path:
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix=SCRATCH_PREFIX), ignore_errors=True)
    return Path(folder)


def is_saved_from_memory(source: object) -> bool:
    return isinstance(source, str) and Path(source).parent.parent.name.startswith(SCRATCH_PREFIX)


def with_networks_saved(node: Any) -> Any:
    """A study's keys, or one value, with a file's path in place of each network."""
    tool = next((name for each in type(node).__mro__ if (name := each.__module__.partition(".")[0]) in SUFFIXES), None)
    if tool is None:
        return {key: with_networks_saved(each) for key, each in node.items()} if isinstance(node, dict) else node
    path = Path(tempfile.mkdtemp(dir=_scratch())) / f"network{SUFFIXES[tool]}"
    with library(tool, path) as module:
        if tool == "pandapower":
            module.to_json(copy.deepcopy(node), str(path))
        else:
            node.export_to_netcdf(path)
    return str(path)
