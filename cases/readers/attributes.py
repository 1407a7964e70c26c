"""What becomes of each attribute of PyPSA and pandapower, and the notes and refusals that follow from that."""

import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Flags
from ..errors import Faults, some_of
from ..network.purpose import Purpose
from .foreign import listing


@dataclass(frozen=True)
class Rule:
    tables: list[str]
    attributes: list[str]
    treatment: str
    meaning: str
    only: str = ""
    default: Any = None

    def applies(self, purpose: Purpose) -> bool:
        is_so = {"": True, "ac": purpose.is_ac}.get(self.only, purpose.over_time)
        return is_so and self.treatment in ("noted", "refused")


@cache
def rules_of(tool: str) -> list[Rule]:
    entries = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))[tool]
    lists = ({key: entry.pop(key).split() for key in ("tables", "attributes")} for entry in entries)
    return [
        Rule(**own, **entry | {"meaning": " ".join(entry["meaning"].split())})
        for own, entry in zip(lists, entries, strict=True)
    ]


def rule_for(tool: str, table: str, attribute: str) -> Rule | None:
    fitting = (
        rule for rule in rules_of(tool) if {table, "*"} & {*rule.tables} and {attribute, "*"} & {*rule.attributes}
    )
    return next(fitting, None)


def review(
    tool: str,
    source: str,
    attributes: Mapping[str, Iterable[str]],
    is_set: Callable[[str, str, Rule | None], Flags],
    purpose: Purpose,
) -> tuple[str, ...]:
    """Notes on what a network sets and we do not use. Raises InputError for what is refused.

    `attributes` are by table. `is_set` says which elements in service have one of them off its default.
    """
    faults, unknown, found = Faults(), [], dict[str, dict[str, Flags]]()
    for table, names in attributes.items():
        for name in names:
            rule = rule_for(tool, table, name)
            if (rule and not rule.applies(purpose)) or not (flags := is_set(table, name, rule)).any():
                continue
            if rule is None:
                unknown.append(f"{table}.{name}")
            elif rule.treatment == "refused":
                faults.add(
                    source,
                    f"gridworth has no model of the elements in {table} ({rule.meaning}); take them out of service",
                )
            else:
                own = found.setdefault(rule.meaning, {})
                own[table] = flags | own.get(table, False)
    faults.raise_any()
    counts = {meaning: sum(map(int, map(np.count_nonzero, own.values()))) for meaning, own in found.items()}
    note = f"These attributes are unknown to gridworth, and are not used: {some_of(unknown, 30)}."
    return (*listing(tool, counts), *[note] * bool(unknown))
