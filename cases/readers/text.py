"""Files as bytes or text, in whatever encoding they were saved."""

import codecs
from pathlib import Path

from ..errors import InputError

MOST_FILE_BYTES = 500_000_000
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most_bytes: int = MOST_FILE_BYTES) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file")
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(f"{path}: the file has {size / 1e6:,.0f} MB, and the limit is {most_bytes / 1e6:,.0f} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: Path, most_bytes: int = MOST_FILE_BYTES) -> str:
    """The text with plain newlines. Without a byte-order mark, what is not UTF-8 or UTF-16 is taken as Windows-1252."""
    data = read_bytes(path, most_bytes)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: byte {error.start} is not valid {encoding}; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
