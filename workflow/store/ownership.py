"""Who may write a result folder, and which of its files are gridworth's own. It changes and deletes no others.

A result folder holds a ledger, which marks it and lists the digest of each file that was written there for the user.
A run's working files change too often for that, and are known by their content.
"""

import copy
import errno
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from ...cases.errors import InputError, some_of
from ...cases.whole_files import Contents, write_synced, write_whole
from ..errors import FolderLost

PREFIX = ".writer-"
DRAFTS_NAME = re.compile(r"\.writer-[0-9a-f]{32}")
LEDGER_FILE, STORE_FOLDER = ".gridworth-files", "results.zarr"
REPORT_FILE, REPORT_DUE_FILE = "report.html", ".report-due"
"""The second exists from the start of a run until its report has been written."""
WORKING_FILES = {
    LEDGER_FILE: rb"[\n\0]",
    REPORT_DUE_FILE: rb"\Z",
    "driver.json": rb'\{.*"host": .*"pid": ',
    "study.json": rb'\{"document": \{',
    "usage.json": rb'\{\s*"[0-9a-f]{32}": \{',
    "slurm/driver-job": rb"\d+(;\S+)?\Z",
    "slurm/requeue-failed": rb"job \S+ could not requeue",
    "slurm/workers-ending": rb"\Z",
    "slurm/workers-submitted": rb"((\d+|\d*;\S+)(\n|\Z))*\d*\Z",
}
"""How each begins, unless it is empty."""
HEAD_BYTES = 4096
BEFORE_A_RUN = re.compile(
    rf"gridworth-\d+\.log|slurm-\d+\.out|lost\+found|\.probe-\w+|\.lock|driver\.json|{DRAFTS_NAME.pattern}"
)
"""What may stand in a folder that counts as empty."""
EARLIER_LIST, EARLIER_TITLE = ".written", b" - gridworth</title>"
MAX_REPORT_WRITING_S = 10.0


class Claim:
    """The right to write a result folder, which a later driver can take away.

    A driver writes each file in a private folder and then renames it into place, and removes one by renaming it into
    that folder. Its successor removes the folder, so the file system itself refuses the older driver's next change, at
    whatever moment that driver was paused.
    """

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


def refuse_foreign_folder(folder: Path) -> None:
    """Raises InputError unless a run can write here and lose nothing. It only reads."""
    try:
        if not folder.is_dir():
            return
        if not ((folder / LEDGER_FILE).is_file() or _has_own_store(folder)):
            names = [each.name for each in sorted(folder.iterdir()) if not _may_precede_a_run(each)]
            if names and LEDGER_FILE not in names:  # it would be that of a run which has just begun
                raise InputError(
                    f"{folder}: this folder is not empty, and holds no results of gridworth ({some_of(names)}). "
                    "Nothing was written. Give --out a new or an empty folder"
                )
        foreign = list(_foreign_working_files(folder))
    except OSError as error:
        raise InputError(f"{folder}: cannot be used for results: {error.strerror}") from None
    if foreign:
        cause = "gridworth did not write this, and a run needs its name. Move it away, or use another --out"
        raise InputError(*(f"{path}: {cause}" for path in foreign))


def mark_as_own(folder: Path) -> None:
    if not (folder / LEDGER_FILE).exists():
        (folder / LEDGER_FILE).touch()


def names_for(path: Path) -> Iterator[Path]:
    """A file's usual name, and those that it takes if the user has a file of that name."""
    yield path
    for number in count(1):
        yield path.with_stem(f"{path.stem}.new{number if number > 1 else ''}")


def head_of(path: Path) -> bytes | None:
    """The first bytes. They are empty if nothing has this name, and None if it is not a plain file."""
    if path.is_symlink() or (path.exists() and not path.is_file()):
        return None
    try:
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except (FileNotFoundError, NotADirectoryError):
        return b""


class Ledger:
    """A file is gridworth's own while it has the name and the content that it was written with.

    Lines are only added, each before its file is in place, so neither a kill nor a second writer loses one.
    """

    def __init__(self, folder: Path, claim: Claim | None = None) -> None:
        self._folder, self._claim = folder, claim
        self._listed: set[tuple[str, ...]] = set()
        with suppress(OSError):
            lines = (folder / LEDGER_FILE).read_text("utf-8", errors="replace").splitlines()
            self._listed = {entry for line in lines if len(entry := tuple(line.split(" ", 1))) == 2}
        self._entries = self._listed or {self._entry(file) for file in _report_of_earlier_release(folder)}

    def owns(self, path: Path) -> bool:
        return bool(head_of(path)) and self._entry(path) in self._entries

    def place_for(self, name: str, data: bytes = b"") -> Path:
        """Where `data` can be written with no loss."""
        return next(
            path
            for path in names_for(self._folder / name)
            if (head := head_of(path)) == b"" or (head and (self.owns(path) or path.read_bytes() == data))
        )

    def write(self, files: Mapping[str, bytes]) -> dict[str, Path]:
        """Returns where each went."""
        places = {name: self.place_for(name, data) for name, data in files.items()}
        self._entries = self._entries | {self._entry(places[name], data) for name, data in files.items()}
        if self._claim:
            self._claim.check()
        if lines := "".join(f"\n{digest} {name}" for digest, name in sorted(self._entries - self._listed)):
            write_synced(self._folder / LEDGER_FILE, lines.encode(), append=True)
            self._listed = self._entries
        for folder in {path.parent for path in places.values()}:
            folder.mkdir(exist_ok=True)
        (self._claim.write_all if self._claim else write_whole)([(places[name], data) for name, data in files.items()])
        return places

    def own_files(self, *patterns: str) -> set[Path]:
        named = {self._folder / name for _, name in self._entries}
        return {
            path for pattern in patterns for path in self._folder.glob(pattern) if path in named and self.owns(path)
        }

    def remove(self, path: Path) -> None:
        if self._claim:
            self._claim.remove(path)
        else:
            path.unlink(missing_ok=True)

    def _entry(self, path: Path, data: bytes | None = None) -> tuple[str, ...]:
        digest = hashlib.blake2b(path.read_bytes() if data is None else data, digest_size=16)
        return digest.hexdigest(), path.relative_to(self._folder).as_posix()


def _report_of_earlier_release(folder: Path) -> list[Path]:
    """Its list has no digests. It wrote the list first and the page last, so its files are dated between the two."""
    listing, page = folder / EARLIER_LIST, folder / REPORT_FILE
    if not head_of(listing):
        return []
    first = last = listing.stat().st_mtime
    if EARLIER_TITLE in (head_of(page) or b"") and abs(page.stat().st_mtime - first) < MAX_REPORT_WRITING_S:
        first, last = sorted((first, page.stat().st_mtime))
    names = re.findall(r"^(?:report\.html|(?:tables|figures)/[\w.-]+)$", listing.read_text(errors="replace"), re.M)
    return [file for name in names if head_of(file := folder / name) and first <= file.stat().st_mtime <= last]


def _has_own_store(folder: Path) -> bool:
    """As a folder from before the ledger has."""
    metadata = folder / STORE_FOLDER / "zarr.json"
    return metadata.is_file() and all(key in metadata.read_bytes() for key in (b'"format_version"', b'"input_hash"'))


def _may_precede_a_run(path: Path) -> bool:
    """So may an empty store, such as a link to a larger disk, and the file that this process prints into."""
    if BEFORE_A_RUN.fullmatch(path.name) or (path.name == STORE_FOLDER and not any(path.glob("*"))):
        return True
    for stream in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.fstat(stream), path.stat()):
                return True
    return False


def _foreign_working_files(folder: Path) -> Iterator[Path]:
    for name, beginning in WORKING_FILES.items():
        if (head := head_of(folder / name)) is None or (head and not re.match(beginning, head, re.DOTALL)):
            yield folder / name
    for name in (STORE_FOLDER, "tables", "figures", "journals", "slurm"):
        if os.path.lexists(folder / name) and not (folder / name).is_dir():
            yield folder / name
    store = folder / STORE_FOLDER
    is_filled = any(each.suffix != ".partial" for each in store.glob("*"))
    if is_filled and not ((store / "zarr.json").exists() or any(store.glob("*/zarr.json"))):
        yield store
