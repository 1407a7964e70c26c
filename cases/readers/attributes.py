"""What becomes of each attribute of PyPSA, pandapower and pypowsybl, and the refusals that follow from that."""

import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import some_of
from ..network.purpose import Purpose
from ..network.unmodelled import Unmodelled


@dataclass(frozen=True)
class Rule:
    tables: list[str]
    attributes: list[str]
    treatment: str
    meaning: str
    only: list[str]
    ignore: str = ""
    default: Any = None

    def applies(self, purpose: Purpose) -> bool:
        """Whether the attribute is a reason to refuse, once it is set. A reader decides for itself on commitment."""
        holds = {"ac": purpose.is_ac, "costs": purpose.uses_costs, "market": purpose.is_market}
        holds |= dict.fromkeys(("year", "varying"), purpose.over_time)
        return (
            self.treatment == "unmodelled" and self.ignore != "committable" and all(holds[each] for each in self.only)
        )


@cache
def rules_of(tool: str) -> list[Rule]:
    entries = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))[tool]
    lists = ({key: entry.pop(key, "").split() for key in ("tables", "attributes", "only")} for entry in entries)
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
    attributes: Mapping[str, Iterable[str]],
    set_in: Callable[[str, str, Rule | None], list[str]],
    purpose: Purpose,
) -> tuple[list[Unmodelled], tuple[str, ...]]:
    """What a network sets and we do not model, and a note on the attributes that its tool does not define.

    `attributes` are by table. `set_in` names the elements in service that have one of them off its default.
    """
    unknown, found = [], dict[tuple[str, str], dict[str, None]]()
    for table, names in attributes.items():
        for name in names:
            rule = rule_for(tool, table, name)
            if (rule and not rule.applies(purpose)) or not (elements := set_in(table, name, rule)):
                continue
            if rule is None:
                unknown.append(f"{table}.{name}")
            else:
                found.setdefault((rule.ignore, rule.meaning), {}).update(dict.fromkeys(elements))
    unmodelled = [Unmodelled(name, f"{meaning} ({some_of(own)})") for (name, meaning), own in found.items()]
    note = f"These attributes are unknown to gridworth, and are not used: {some_of(unknown, 30)}."
    return unmodelled, (note,) if unknown else ()
