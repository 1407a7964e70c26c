"""What each driver of a folder has used, and the faults that it has met, in `usage.json`."""

import json
from pathlib import Path
from typing import Any

from .claim import Claim

USAGE_FILE = "usage.json"
SUMS = ("core_hours", "worker_hours", "busy_hours", "wall_hours")
PEAKS = ("workers", "worker_memory_mb", "driver_memory_mb")


def _entries(folder: Path) -> dict[str, dict[str, Any]]:
    try:
        return {token: dict(entry) for token, entry in json.loads((folder / USAGE_FILE).read_text()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def write_usage(claim: Claim, entry: dict[str, Any]) -> None:
    entries = _entries(claim.folder) | {claim.token: entry}
    claim.write(claim.folder / USAGE_FILE, json.dumps(entries, indent=1).encode())


def read_usage(folder: Path) -> dict[str, Any] | None:
    """Over all of the folder's drivers, with the warnings of the latest. None if none of them had workers."""
    if not (entries := list(_entries(folder).values())):
        return None
    usage = {name: sum(entry.get(name, 0) for entry in entries) for name in SUMS}
    usage |= {name: max(entry.get(name, 0) for entry in entries) for name in PEAKS}
    busy_share = min(usage["busy_hours"] / usage["worker_hours"], 1.0) if usage["worker_hours"] else None
    return usage | {"busy_share": busy_share, "warnings": entries[-1].get("warnings", [])}
