"""Reading a TOML file, and overriding its keys."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, nearest
from ..limits import MAX_NESTING, MAX_TOML_BYTES
from .text import read_text
from .validation import copied

LONG_DOTTED_KEY = re.compile(rf"""(?<![\w"'-])(?:[\w"'-]++[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}""")
"""The parser's time and memory grow with the square of such a key's length."""


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        if not LONG_DOTTED_KEY.search(text) and _depth(document := tomllib.loads(text)) <= MAX_NESTING:
            return document
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        pass
    raise InputError(f"{path}: its lists or tables are nested too deeply; the limit is {MAX_NESTING} levels")


def _depth(node: Any) -> int:
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else None
    return 0 if children is None else 1 + max(map(_depth, children), default=0)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE words as a mapping. A value is TOML, or else a bare string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {assignment}: expected KEY=VALUE, such as solve.polish=true")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key.strip()] = text
    return overrides


def parse_sweeps(words: Iterable[str]) -> dict[str, list[Any]]:
    """KEY=a,b,c words as a mapping. The values are TOML, or else bare strings."""
    sweeps = {}
    for word in words:
        key, _, text = (each.strip() for each in word.partition("="))
        if not (key and text) or key in sweeps:
            raise InputError(f"--sweep {word}: expected each key once, with its values: network.load_scale=1,1.05,1.1")
        if not isinstance(values := parse_assignments([f"{key}=[{text}]"])[key], list):
            values = [parse_assignments([f"{key}={each.strip()}"])[key] for each in text.split(",")]
        sweeps[key] = values
    return sweeps


def apply_overrides(document: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Set dotted keys. In a list of tables, a part of the key is an entry's name or its position from 1."""
    for key, value in overrides.items():
        *parents, last = key.split(".")
        node: Any = document
        for part in parents:
            if isinstance(node, list):
                node = _entry(node, part, key)
            elif isinstance(node, dict):
                node = node.setdefault(part, {})
        if not isinstance(node, dict):
            raise InputError(f"--set {key}: '{'.'.join(parents)}' is not a table")
        node[last] = copied(value)


def _entry(entries: list[Any], part: str, key: str) -> Any:
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if part in names:
        return entries[names.index(part)]
    if part.isdecimal() and 1 <= int(part) <= len(entries):
        return entries[int(part) - 1]
    raise InputError(f"--set {key}: there is no entry '{part}'{nearest(part, filter(None, names))}")
