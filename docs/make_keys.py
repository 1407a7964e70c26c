"""Writes docs/keys.md from the settings' schema: `make docs`."""

import inspect
import itertools
import json
import types
import typing
from pathlib import Path

from pydantic import BaseModel

from gridworth.cases.studies import SETTINGS_OF_KINDS, settings_of
from gridworth.cases.studies.settings import StudySettings

PLAIN_TYPES = {str: "text", float: "number", int: "integer", bool: "true or false"}
HEAD = """# The study file's keys

[A study](study.md) is a TOML file. Paths in it are relative to it, and an unknown key is an error. `name[]` is a list
of tables, written `[[name]]`, whose entries `--set` reaches by name or position: `--set options.F1.max_mw=20`.

A bold key is required. Brackets give a key's default, or else what it takes if that is more than a number or a text.
Among choices, the default is in italics. The types of project that have a key follow it. `check` lists the keys that
a study's kind leaves unused. `make docs` writes this page.
"""


def alternatives(annotation):
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [each for argument in arguments if argument is not types.NoneType for each in alternatives(argument)]
    return [annotation]


def in_words(annotation, defaults):
    words = []
    for each in alternatives(annotation):
        if typing.get_origin(each) is typing.Literal:
            words += [f'*`"{word}"`*' if word in defaults else f'`"{word}"`' for word in typing.get_args(each)]
        elif typing.get_origin(each) is list:
            inner = in_words(typing.get_args(each)[0], defaults)
            words.append(f"list of {inner}" if "`" in inner else "list")
        else:
            words.append(PLAIN_TYPES.get(each, "table"))
    return ", ".join(dict.fromkeys(words))


def value_of(field):
    """Its choices, or else its default, or else its type unless that is plain."""
    words = in_words(field.annotation, field.default if isinstance(field.default, list) else [field.default])
    if "*" in words or field.is_required() or field.default in (None, [], {}):
        return "" if words in PLAIN_TYPES.values() else words
    return f"`{json.dumps(field.default)}`"


def tables_in(annotation):
    """The settings that a key holds, each with what follows its name."""
    for each in alternatives(annotation):
        if typing.get_origin(each) is list:
            yield from ((model, "[]") for model, _ in tables_in(typing.get_args(each)[0]))
        elif isinstance(each, type) and issubclass(each, BaseModel):
            yield each, ""


class Row(typing.NamedTuple):
    table: str
    name: str
    value: str
    meaning: str
    is_required: bool
    owner: type | None = None
    """The class that declares the key, from which several tables may inherit it."""
    project_types: str = ""

    def line(self):
        key = f"**`{self.table}{self.name}`**" if self.is_required else f"`{self.table}{self.name}`"
        return f"| {key}{f' ({self.value})' if self.value else ''}{self.project_types} | {self.meaning} |"


def rows_by_type(models, table):
    """Each key of the projects once, with the types that have it unless all do."""
    firsts, holders = {}, {}
    for model in models:
        for row in rows(model, table):
            first = firsts.setdefault(row._replace(owner=None), row)
            holders.setdefault(first, []).append(model.model_fields["type"].default)
    yield Row(table, "type", "", "One of [the types](study.md#projects)", is_required=True)
    for row, names in holders.items():
        yield row if len(names) == len(models) else row._replace(project_types=f": {', '.join(names)}")


def rows(model, table=""):
    for name, field in model.model_fields.items():
        tables = list(tables_in(field.annotation))
        if len(tables) > 1 and "type" in tables[0][0].model_fields:
            yield from rows_by_type([inner for inner, _ in tables], f"{table}{name}[].")
        elif tables:
            for inner, brackets in tables:
                yield from rows(inner, f"{table}{name}{brackets}.")
        elif name not in ("kind", "type"):
            assert field.description, f"{table}{name} has no description"
            owner = next(each for each in model.__mro__ if name in inspect.get_annotations(each))
            yield Row(table, name, value_of(field), field.description, field.is_required(), owner)


def is_unused(row, keys):
    path = f"{row.table}{row.name}.".replace("[]", "")
    return any(path.startswith(f"{key}.") for key in keys)


def lines_of(section, first_tables):
    """The keys that a table inherits with an earlier one share a line. `first_tables` gains the others."""
    for table, own in itertools.groupby(section, lambda row: row.table):
        inherited = {}
        for row in own:
            if (first := first_tables.setdefault(row._replace(table="", project_types=""), table)) == table:
                yield row.line()
            else:
                inherited.setdefault(first, []).append(row.name)
        for first, names in inherited.items():
            yield f"| `{table}{'`, `'.join(names)}` | As in `{first[:-1]}` |"


def page():
    """The study's own keys stand first, and then those of each question."""
    kinds = {kind: settings_of(kind) for kind in SETTINGS_OF_KINDS}
    shared = list(rows(StudySettings))
    users, sections = {}, {"The study": shared}
    for kind, settings in kinds.items():
        for row in rows(settings):
            if row not in shared and not is_unused(row, settings.UNUSED):
                users.setdefault(row, []).append(kind)
    for row, its_kinds in users.items():
        sections.setdefault(f"For {', '.join(its_kinds)}", []).append(row)
    text, first_tables = HEAD, {}
    for title, section in sections.items():
        lines = "\n".join(lines_of(section, first_tables))
        text += f"\n## {title}\n\n| Key | Meaning |\n|---|---|\n{lines}\n"
    return text


if __name__ == "__main__":
    Path(__file__).with_name("keys.md").write_text(page())
