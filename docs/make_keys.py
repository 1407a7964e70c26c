"""Writes docs/keys.md from the settings' schema, and docs/attributes.md from the readers' table: `make docs`."""

import json
import types
import typing
from pathlib import Path

from pydantic import BaseModel

from gridworth.cases.readers.foreign import rules_of
from gridworth.cases.studies import SETTINGS_OF_KINDS, settings_of
from gridworth.cases.studies.settings import StudySettings

PLAIN_TYPES = {str: "text", float: "number", int: "whole number", bool: "true or false"}
HEAD = """# The study file's keys

A study is a TOML file. Paths in it are relative to it, and an unknown key is an error. `name[]` is a list of tables,
written `[[name]]`, whose entries `--set` reaches by name or position: `--set options.F1.max_mw=20`.

There is [one study](study.md), and its `kind` is the question that is asked of it. A key that the kind does not use is
checked, and then listed as unused. This page is generated from the schema by `make docs`.
A cluster profile's keys are explained in `slurm/example.toml`.
"""
ATTRIBUTES_HEAD = """# The attributes of PyPSA, pandapower and the operators' formats

This is what gridworth does with each attribute of those tools' components. An unmodelled one refuses the study if an
element in service has it off its default, unless [`network.ignore`](networks.md) has the name beside it. An attribute
that is not listed is one that the tool does not define, and a note names it. The first row that names a table and an
attribute holds. UCTE-DEF, CGMES and XIIDM are under [powsybl](#powsybl), with the tables and extensions that pypowsybl
makes of them.

The readers work from the same table, from which `make docs` generates this page.
"""
ONLY = {
    "year": "over a year",
    "ac": "in AC",
    "costs": "in a study of costs",
    "market": "in a redispatch",
    "varying": "where they vary",
}


def alternatives(annotation):
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [each for argument in arguments if argument is not types.NoneType for each in alternatives(argument)]
    return [annotation]


def in_words(annotation):
    words = []
    for each in alternatives(annotation):
        if typing.get_origin(each) is typing.Literal:
            words += [f'`"{choice}"`' for choice in typing.get_args(each)]
        elif typing.get_origin(each) is list:
            inner = in_words(typing.get_args(each)[0])
            words.append(f"list of ({inner})" if "`" in inner else "list")
        else:
            words.append(PLAIN_TYPES.get(each, "table"))
    return ", ".join(dict.fromkeys(words))


def tables_in(annotation):
    """The settings that a key holds, each with what follows its name."""
    for each in alternatives(annotation):
        if typing.get_origin(each) is list:
            yield from ((model, "[]") for model, _ in tables_in(typing.get_args(each)[0]))
        elif isinstance(each, type) and issubclass(each, BaseModel):
            yield each, ""


def rows(model, prefix=""):
    for name, field in model.model_fields.items():
        tables = list(tables_in(field.annotation))
        if len(tables) > 1 and "type" in tables[0][0].model_fields:
            by_type = {table.model_fields["type"].default: [*rows(table, f"{prefix}{name}[].")] for table, _ in tables}
            yield f"| `{prefix}{name}[].type` | {', '.join(f'`{json.dumps(each)}`' for each in by_type)} | required | |"
            for row in dict.fromkeys(row for each in by_type.values() for row in each):
                holders = [kind for kind, each in by_type.items() if row in each]
                yield row if len(holders) == len(tables) else row.replace("` |", f"` ({', '.join(holders)}) |", 1)
        elif tables:
            for table, brackets in tables:
                yield from rows(table, f"{prefix}{name}{brackets}.")
        elif name not in ("kind", "type"):
            assert field.description, f"{prefix}{name} has no description"
            default = (
                "required"
                if field.is_required()
                else ""
                if field.default in (None, [], {})
                else f"`{json.dumps(field.default)}`"
            )
            yield f"| `{prefix}{name}` | {in_words(field.annotation)} | {default} | {field.description} |"


def used_rows(settings):
    for row in rows(settings):
        key = row.split("`")[1].replace("[]", "")
        if not any(key == unused or key.startswith(f"{unused}.") for unused in settings.UNUSED):
            yield row


def page():
    """The study's own keys stand first, and then those of each question. Each row stands once."""
    by_kind = {kind: list(used_rows(settings_of(kind))) for kind in SETTINGS_OF_KINDS}
    shared, sections = list(rows(StudySettings)), {"The study": []}
    for row in dict.fromkeys([*shared, *(row for each in by_kind.values() for row in each)]):
        kinds = [kind for kind, each in by_kind.items() if row in each]
        if row in shared:
            others = [kind for kind in by_kind if kind not in kinds]
            sections["The study"].append(f"{row} {', '.join(others)} |")
        else:
            sections.setdefault(f"For {', '.join(kinds)}", []).append(row)
    text = HEAD
    for title, lines in sections.items():
        columns = ["Key", "Value", "Default", "Meaning", *(["Unused by"] if title == "The study" else [])]
        text += f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|\n" + "\n".join(lines) + "\n"
    return text


def attributes_page():
    def names(words):
        return "Any" if words == ["*"] else ", ".join(f"`{word}`" for word in words)

    text = ATTRIBUTES_HEAD
    for tool in ("PyPSA", "pandapower", "powsybl"):
        text += f"\n## {tool}\n\n| Table | Attributes | They are | Meaning |\n|---|---|---|---|\n"
        for rule in rules_of(tool):
            meaning = rule.meaning[0].upper() + rule.meaning[1:]
            treatment = " ".join([rule.treatment, *(ONLY[each] for each in rule.only)])
            if rule.ignore:
                treatment += f': `"{rule.ignore}"`'
            cells = names(rule.tables), names(rule.attributes), treatment, meaning
            text += f"| {' | '.join(cells)} |\n"
    return text


if __name__ == "__main__":
    Path(__file__).with_name("attributes.md").write_text(attributes_page())
    Path(__file__).with_name("keys.md").write_text(page())
