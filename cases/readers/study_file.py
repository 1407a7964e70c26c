"""From a TOML file and the keys that override it to validated settings, with messages that name the key."""

import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..errors import MAX_NESTING, MAX_TOML_BYTES, Faults, InputError, nearest
from .text import read_text

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], document: Any, file: object, faults: Faults) -> Model | None:
    """Validate, adding every fault to `faults`.

    To let the checks that need other files run in the same pass, the result is then built from what is left once
    the faulty keys are taken out. It is None if something essential goes with them.
    """
    document = copied(document)
    is_first_pass = True
    while True:
        try:
            return model.model_validate(document)
        except ValidationError as error:
            problems: dict[tuple[int | str, ...], list[ErrorDetails]] = {}
            for detail in error.errors():
                problems.setdefault(_path_in(document, detail), []).append(detail)
        if is_first_pass:
            # Where a list's entry is at fault, the key's other forms fail too, which says nothing.
            parents = {path[:length] for path in problems for length in range(1, len(path))}
            for path, details in problems.items():
                if path in parents:
                    continue
                faults.add(f"{file}: {_dotted(path)}" if path else file, _explain(model, details))
        is_first_pass = False
        if not all([_discard(document, path) for path in problems]):  # noqa: C419 (every path must be discarded)
            return None
        _compact(document)


def copied(node: Any) -> Any:
    """In the types that TOML has. The numbers, arrays and series of NumPy and pandas become plain ones."""
    if isinstance(node, Mapping):
        return {str(copied(key)): copied(value) for key, value in node.items()}
    if isinstance(node, Path):
        return str(node)
    if hasattr(node, "tolist"):
        node = node.tolist()
    return [copied(value) for value in node] if isinstance(node, list | tuple | range) else node


def _path_in(document: Any, detail: ErrorDetails) -> tuple[int | str, ...]:
    """The error's location without the labels that pydantic adds for the members of a union."""
    path: list[int | str] = []
    node = document
    for part in detail["loc"]:
        if (isinstance(node, dict) and part in node) or (isinstance(node, list) and isinstance(part, int)):
            node = node[part]  # type: ignore[index]
            path.append(part)
    if detail["type"] == "missing":
        path.append(detail["loc"][-1])
    return tuple(path)


def _dotted(path: tuple[int | str, ...]) -> str:
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")


def _explain(model: type[BaseModel], details: list[ErrorDetails]) -> str:
    detail = details[0]
    context = detail.get("ctx", {})
    match detail["type"]:
        case "extra_forbidden":
            return f"unknown key{nearest(detail['loc'][-1], _keys_at(model, detail['loc'][:-1]))}"
        case "missing":
            return "this key is required"
        case "union_tag_not_found":
            return f"the key {context['discriminator']} is required"
        case "union_tag_invalid":
            choices = [tag.strip("'") for tag in context["expected_tags"].split(", ")]
            return f"unknown {context['discriminator']} '{context['tag']}'{nearest(context['tag'], choices)}"
        case "value_error":
            return str(context["error"])
    wanted = dict.fromkeys(
        "a table" if each["type"] in ("model_type", "dict_type") else _as_wanted(each["msg"]) for each in details
    )
    return f"expected {' or '.join(wanted)}, but found {repr(detail['input'])[:80]}"


def _as_wanted(message: str) -> str:
    """What pydantic's sentence asks for."""
    return re.sub(r"^Input should be |^(String|List) should have | after validation.*", "", message)


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    models = [model]
    for part in location:
        inner = [
            each
            for outer in models
            if isinstance(part, str) and part in outer.model_fields
            for each in models_in(outer.model_fields[part].annotation)
        ]
        tagged = [each for each in models if "type" in each.model_fields and part in _tags(each)]
        models = inner or tagged or models
    return [key for each in models for key in each.model_fields]


def _tags(model: type[BaseModel]) -> tuple[Any, ...]:
    return typing.get_args(model.model_fields["type"].annotation)


def models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in typing.get_args(annotation) for model in models_in(argument)]


class Discarded:
    """Stands in a list for an entry that was at fault."""


def _discard(document: Any, path: tuple[int | str, ...]) -> bool:
    """Take out the value at `path`, or the table that lacks it. False if that would be the whole document."""
    if not path:
        return False
    parent = document
    for part in path[:-1]:
        if parent is Discarded or (isinstance(parent, dict) and part not in parent):
            return True
        parent = parent[part]
    if isinstance(parent, list):
        parent[int(path[-1])] = Discarded
    elif isinstance(parent, dict) and parent.pop(path[-1], Discarded) is Discarded:
        return _discard(document, path[:-1])
    return True


def _compact(node: Any) -> None:
    if isinstance(node, list):
        node[:] = [entry for entry in node if entry is not Discarded]
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _compact(child)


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
    names = [str(entry.get("name", "")).strip() if isinstance(entry, dict) else None for entry in entries]
    if part in names:
        return entries[names.index(part)]
    if part.isdecimal() and 1 <= int(part) <= len(entries):
        return entries[int(part) - 1]
    raise InputError(f"--set {key}: there is no entry '{part}'{nearest(part, filter(None, names))}")
