"""Files as bytes or text, in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from ..errors import InputError
from ..limits import MAX_FILE_BYTES

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")
"""A run of letters of another script, UTF-8 among other bytes, or a byte that Windows-1252 lacks."""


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
    """The text with plain newlines. What is not Unicode is taken as Windows-1252, unless that would garble names."""
    data = read_bytes(path, max_bytes)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: byte {error.start} is not valid {encoding}; save the file as UTF-8") from None
        if has_names and (other := NOT_WESTERN.search(data)):
            line = 1 + data.count(b"\n", 0, other.start())
            raise InputError(f"{path}, line {line}: neither UTF-8 nor Western text; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
