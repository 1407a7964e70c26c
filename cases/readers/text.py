"""Files as bytes or text, in whatever encoding they were saved."""

import math
from pathlib import Path

from ..errors import MAX_FILE_BYTES, InputError

ENCODINGS = ("utf_32", "utf_16", "utf_8", "cp1252")
"""A file is read in the first of these that fits it. The first two need their byte order mark. A table has too few
letters for statistics to tell code pages apart: left to them, Köln comes out in Chinese."""


def check_size(path: Path, max_bytes: int) -> None:
    if (size := path.stat().st_size) > max_bytes:
        cause = f"the file has {size / 1e6:,.0f} MB, and the limit is {max_bytes / 1e6:,.0f} MB"
        raise InputError(f"{path}: {cause}; is it the right one? If so, cut it down to what the study needs")


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file")
        check_size(path, max_bytes)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES, *, has_names: bool = True) -> str:
    """The text with plain newlines. Where no names are read, any bytes will do in the comments."""
    from charset_normalizer import from_bytes

    encodings = [*ENCODINGS] if has_names else [*ENCODINGS, "latin_1"]
    matches = from_bytes(
        read_bytes(path, max_bytes), cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False
    )
    match = min(matches, key=lambda each: min(map(encodings.index, each.could_be_from_charset)), default=None)
    if match is None or "\0" in (text := str(match)):
        cause = "this is not a text file in UTF-8, Windows-1252 or UTF-16 with its byte order mark"
        raise InputError(f"{path}: {cause}; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
