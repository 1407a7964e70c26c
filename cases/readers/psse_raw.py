"""What a RAW file of version 32, 33 or 35 says, and pypowsybl does not read."""

import re
from dataclasses import dataclass, field

FIELD = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(/)|([^\s,/]*))\s*,?""")
SECTIONS = ("bus", "load", "shunt", "generator", "branch", "transformer")
SECTIONS_FROM_34 = ("system", *SECTIONS[:5], "switch", "transformer")
FIRST_RECORD_LINE = 3


@dataclass
class RawExtras:
    area: dict[str, str] = field(default_factory=dict)
    voltage_limits_pu: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By bus number."""
    emergency_factor: dict[str, float] = field(default_factory=dict)
    """By a branch's name: its third rating, or else its second, over its first."""
    couplers: set[str] = field(default_factory=set)
    """The lines without impedance, to which pypowsybl gives a small one."""
    voltage_dependent_mw: float = 0.0
    """The load of constant current or admittance, at 1 p.u."""


def raw_extras(text: str) -> RawExtras:
    lines = [line for line in text.split("\n") if not line.lstrip().startswith("@!")]
    extras, records = RawExtras(), map(_fields, lines[FIRST_RECORD_LINE:])
    is_new = _number(_fields(lines[0]), 2) >= 34
    for section in SECTIONS_FROM_34 if is_new else SECTIONS:
        while (record := next(records, ["Q"]))[:1] not in (["0"], ["Q"]):
            if section == "bus" and len(record) > 4:
                extras.area[record[0]] = record[4]
                if _number(record, 9) > _number(record, 10) > 0:
                    extras.voltage_limits_pu[record[0]] = _number(record, 10), _number(record, 9)
            elif section == "load" and _number(record, 2):
                extras.voltage_dependent_mw += _number(record, 7) + _number(record, 9)
            elif section == "branch" and len(record) > 2:
                _note_ratings(extras, name := f"L-{record[0]}-{record[1].lstrip('-')}-{record[2]}", record, 6 + is_new)
                if _number(record, 3) == _number(record, 4) == 0:
                    extras.couplers.add(name)
            elif section == "transformer" and len(record) > 3:
                has_three = record[2] != "0"
                _, *windings = (next(records, []) for _ in range(3 + has_three))
                name = "-".join(["T", *record[: 2 + has_three], record[3]])
                for number, winding in enumerate(windings if has_three else windings[:1], start=1):
                    _note_ratings(extras, name + f" winding {number}" * has_three, winding, 3)
    return extras


def _note_ratings(extras: RawExtras, name: str, record: list[str], first: int) -> None:
    normal, second, third = (_number(record, at) for at in range(first, first + 3))
    if normal > 0 and max(second, third) > 0:
        extras.emergency_factor[name] = (third if third > 0 else second) / normal


def _fields(line: str) -> list[str]:
    fields = []
    for single, double, comment, bare in FIELD.findall(line):
        if comment:
            break
        fields.append((single or double or bare).strip())
    return fields


def _number(record: list[str], at: int) -> float:
    try:
        return float(record[at])
    except (IndexError, ValueError):
        return 0.0
