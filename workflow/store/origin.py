"""Where a folder's study came from, so that `show --coalition` can load it again."""

import json
from pathlib import Path
from typing import Any

from ...cases.readers.foreign import is_saved_from_memory
from ...cases.studies.study import Origin
from .claim import Claim
from .ownership import Ledger

ORIGIN_FILE = "study.json"


def write_origin(claim: Claim, origin: Origin) -> None:
    """A network that was only in memory is kept in the folder."""

    def kept(node: Any) -> Any:
        if is_saved_from_memory(node):
            name = Path(node).name
            return str(Ledger(claim.folder, claim).write({name: Path(node).read_bytes()})[name].absolute())
        return {key: kept(each) for key, each in node.items()} if isinstance(node, dict) else node

    stored = {"document": kept(origin.document), "path": str(origin.path.absolute()), "is_file": origin.is_file}
    claim.write(claim.folder / ORIGIN_FILE, json.dumps(stored, default=str).encode())


def read_origin(folder: Path) -> Origin | None:
    try:
        stored = json.loads((folder / ORIGIN_FILE).read_text())
        return Origin(stored["document"], Path(stored["path"]), stored["is_file"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
