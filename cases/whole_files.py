"""Writing files so that each is whole or as it was, after a kill or a power cut.

A file is written as a draft, synced to the disk, and only then renamed into place.
"""

import errno
import os
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

MAX_SYNCS_AT_ONCE = 16
"""A disk commits syncs that wait side by side in about the time of one."""
Contents = Sequence[tuple[Path, bytes]]


def write_synced(path: Path, data: bytes, *, append: bool = False) -> None:
    with path.open("ab" if append else "xb") as file:
        file.write(data)
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # of a file system that cannot sync
                raise


def write_whole(
    files: Contents, draft_folder: Path | None = None, move: Callable[[Path, Path], object] = os.replace
) -> None:
    """Puts the files in place in the given order. Without a `draft_folder`, each draft lies beside its file."""
    drafts = [(draft_folder or path.parent) / f".{uuid.uuid4().hex}.partial" for path, _ in files]
    try:
        if len(files) == 1:
            write_synced(drafts[0], files[0][1])
        else:
            with ThreadPoolExecutor(MAX_SYNCS_AT_ONCE) as threads:
                list(threads.map(write_synced, drafts, (data for _, data in files)))
        for draft, (path, _) in zip(drafts, files, strict=True):
            move(draft, path)
    except BaseException:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()
        raise
