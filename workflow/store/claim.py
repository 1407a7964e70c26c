"""The right to write a result folder, which a later driver can take away.

A driver writes each file in a private folder and then renames it into place, and removes one by renaming it into that
folder. Its successor removes the folder, so the file system itself refuses the older driver's next change, at whatever
moment that driver was paused.
"""

import copy
import errno
import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from ...cases.whole_files import Contents, write_whole
from ..errors import FolderLost

PREFIX = ".writer-"
DRAFTS_NAME = re.compile(r"\.writer-[0-9a-f]{32}")


class Claim:
    def __init__(self, folder: Path) -> None:
        """Each claim exists before it removes the others, so two that begin together cannot both survive."""
        self.folder, self.token = folder, uuid.uuid4().hex
        self._drafts = folder / f"{PREFIX}{self.token}"
        self._drafts.mkdir()
        for other in set(folder.glob(f"{PREFIX}*")) - {self._drafts}:
            if DRAFTS_NAME.fullmatch(other.name):
                _remove(other)

    def within(self, name: str) -> "Claim":
        """The same claim, for a result folder inside this one."""
        self.check()
        (inner := copy.copy(self)).folder = self.folder / name
        inner.folder.mkdir(parents=True, exist_ok=True)
        return inner

    @property
    def is_held(self) -> bool:
        try:
            os.close(os.open(self._drafts, os.O_RDONLY))  # opening makes an NFS client ask its server
        except OSError as error:
            return error.errno not in (errno.ENOENT, errno.ESTALE)
        return True

    def check(self) -> None:
        if not self.is_held:
            raise FolderLost(
                f"{self.folder}: another run has taken this folder over, or it was removed. "
                "This run has stopped, and has written nothing since"
            )

    def write(self, path: Path, data: bytes) -> None:
        """Replaces the file in one step."""
        self.write_all([(path, data)])

    def write_all(self, files: Contents) -> None:
        """Replaces each in one step, and in this order."""
        try:
            write_whole(files, self._drafts, self._move)
        except OSError:
            self.check()
            raise

    def remove(self, path: Path) -> None:
        """Removes a file or a folder in one step, if it is there, so that a kill never leaves half of it."""
        try:
            path = path.rename(self._drafts / uuid.uuid4().hex)
        except OSError as error:
            self.check()
            if error.errno == errno.ENOENT:
                return
            if error.errno not in (errno.EXDEV, errno.ENOSPC, errno.EDQUOT):  # a rename may need room
                raise
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=path.parent == self._drafts)
        else:
            path.unlink(missing_ok=True)

    def release(self) -> None:
        _remove(self._drafts)

    def _move(self, draft: Path, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.replace(path)
        except OSError as error:
            if error.errno != errno.EXDEV:  # the store may be a link to another file system
                raise
            write_whole([(path, draft.read_bytes())])
            draft.unlink()


def _remove(drafts: Path) -> None:
    with suppress(FileNotFoundError):
        shutil.rmtree(drafts.rename(drafts.with_name(f"{PREFIX}{uuid.uuid4().hex}")), ignore_errors=True)
