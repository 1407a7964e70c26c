"""The buses of a RAW file, as its substations split them, and the rows that the other sections add to them."""

import math
from collections import Counter, defaultdict
from dataclasses import fields
from typing import Any, TypeVar

from ...network.elements import Table
from .records import RawFile, Record

BASE_MVA = 100.0
"""Of the network, whatever the file's own."""
UNLIMITED = 1e8
BUS_TYPES = {1: "pq", 2: "pq", 3: "reference", 4: "pq"}
"""A bus of type 2 becomes "pv" once something holds its voltage."""
FAR_END_COUNTS = {"B": 1, "2": 1, "3": 2}
"""By the type of a substation's terminal: a line, or a transformer of two or three windings."""

Row = dict[str, Any]
AnyTable = TypeVar("AnyTable", bound=Table)


class Grid:
    """A network in the making, as rows whose keys are the columns of its tables."""

    def __init__(self, file: RawFile, *, is_ac: bool) -> None:
        self.file, self.is_ac = file, is_ac
        self.file_base_mva = file.header.positive("SBASE", 100.0)
        self.buses: dict[str, Row] = {}
        self.branches: list[Row] = []
        self.generators: list[Row] = []
        self.dc_lines: list[Row] = []
        self.branch_groups: dict[str, tuple[str, ...]] = {}
        self.bus_codes: dict[str, int] = {}
        """The field IDE, by bus number."""
        self.left_out: dict[tuple[str, str], list[str]] = defaultdict(list)
        """The elements of each name in `network.ignore` and its description."""
        self.noted: dict[str, list[str]] = defaultdict(list)
        """The elements of each note."""
        self.remote_controls: list[str] = []
        self.substation_switches: list[tuple[Record, str, str]] = []
        """The closed ones, with the buses at their ends."""
        self._terminals: dict[tuple[str, str, str, frozenset[str]], str] = {}
        for record in file["bus"]:
            self._add_bus(record)
        self.aliases = self._aliases()
        for record in file["substation"]:
            self._split_buses(record)

    def number(self, record: Record, key: str | int) -> str:
        """The number of the bus in a field, which may also hold its name and voltage. A sign marks a metered end."""
        written = record.written(key)
        if written in self.bus_codes:
            return written
        if written.startswith(("'", '"')):
            name = record.text(key).strip().removeprefix("-")
            spellings = (each for each in bus_spellings(name) if each in self.aliases or each in self.bus_codes)
            number = self.aliases.get(found := next(spellings, name), found)
        else:
            number = str(abs(record.integer(key)))
        if number not in self.bus_codes:
            raise record.fault(f"bus {number[:40]} is not in the bus data")
        return number

    def bus_of(self, number: str, terminal_type: str, identifier: str, *far_ends: str) -> Row:
        """The section of a bus to which an element is connected."""
        if not self._terminals:
            return self.buses[number]
        key = (number, terminal_type, identifier.strip().upper(), frozenset(far_ends))
        return self.buses[self._terminals.get(key, number)]

    def add_draw(self, bus: Row, load_mva: complex = 0j, shunt_mva: complex = 0j) -> None:
        """A shunt's reactive part is what it injects."""
        bus["load_mw"] += load_mva.real
        bus["load_mvar"] += load_mva.imag
        bus["shunt_mw"] += shunt_mva.real
        bus["shunt_mvar"] += shunt_mva.imag

    def add_generator(self, bus: Row, held_pu: float | None, controlled_bus: str, **row: Any) -> None:
        """The first one in service that holds a voltage sets that of its bus."""
        if held_pu is not None and held_pu > 0 and row["in_service"] and bus["in_service"]:
            bus.setdefault("held_pu", held_pu)
            if bus["type"] == "pq":
                bus["type"] = "pv"
            if controlled_bus.strip() not in ("", "0", bus["name"].partition(".")[0]):
                self.remote_controls.append(row["name"])
        self.generators.append({"bus": bus["name"], "p_max_mw": 0.0} | row)

    def _add_bus(self, record: Record) -> None:
        name, code = str(record.integer("I", allowed=range(1, 10**9))), record.integer("IDE", 1, range(1, 5))
        if name in self.buses:
            raise record.fault(f"there is already a bus {name}")
        if (base_kv := record.number("BASKV", 0.0)) < 0:
            raise record.fault(f"BASKV must not be negative, and is {base_kv:g}")
        # Programs that have no limits write zeros.
        v_min_pu, v_max_pu = record.number("NVLO", 0.9) or 0.9, record.number("NVHI", 1.1) or 1.1
        is_wider = record.number("EVHI", 0.0) > v_max_pu or 0 < record.number("EVLO", 0.0) < v_min_pu
        if self.is_ac and code != 4 and is_wider:
            self.noted["The normal voltage limits also hold after outages, at these buses with wider ones"].append(name)
        self.bus_codes[name] = code
        self.buses[name] = {
            "name": name,
            "long_name": record.text("NAME"),
            "place": record.place,
            "in_service": code != 4,
            "type": BUS_TYPES[code],
            "area": str(record.integer("AREA", 1)),
            "base_kv": base_kv,
            "v_min_pu": v_min_pu,
            "v_max_pu": v_max_pu,
            "v_pu": record.number("VM", 1.0),
            "angle_deg": record.number("VA", 0.0),
            "load_mw": 0.0,
            "load_mvar": 0.0,
            "shunt_mw": record.number("GL", 0.0),
            "shunt_mvar": record.number("BL", 0.0),
        }

    def _aliases(self) -> dict[str, str]:
        """A bus also goes by B and its number, by its name, and by its name and voltage, where no other does."""
        labels = []
        for record, bus in zip(self.file["bus"], self.buses.values(), strict=True):
            if label := " ".join(record.text("NAME").split()):
                labels += [(label, bus["name"]), (f"{label} {bus['base_kv']:g}", bus["name"])]
        counts = Counter(label for label, _ in labels)
        unique = {label: name for label, name in labels if counts[label] == 1 and label not in self.buses}
        return unique | {f"B{name}": name for name in self.buses}

    def _split_buses(self, substation: Record) -> None:
        """Closed switches join a bus's nodes into sections. The one with most branches keeps the bus's number, and each
        other one that has equipment becomes the bus NUMBER.NODE, which is in service if a branch reaches it."""
        nodes = {part.integer("NI"): part for part in substation.parts if part.kind == "node"}
        number_of = {node: self.number(record, "I") for node, record in nodes.items()}
        is_live = {node: record.flag("STATUS") for node, record in nodes.items()}
        parent = {node: node for node in nodes}

        def node_in(record: Record, key: str) -> int:
            if (node := record.integer(key)) not in nodes:
                raise record.fault(f"the substation has no node {node}")
            return node

        def section_of(node: int) -> int:
            while parent[node] != node:
                parent[node] = parent[parent[node]]
                node = parent[node]
            return node

        closed = []
        for switch in (part for part in substation.parts if part.kind == "substation switching device"):
            start, end = node_in(switch, "NI"), node_in(switch, "NJ")
            if switch.integer("STATUS", 1, range(3)) and is_live[start] and is_live[end]:
                closed.append((switch, start, end))
                if number_of[start] == number_of[end]:
                    first, second = sorted((section_of(start), section_of(end)))
                    parent[second] = first
        terminals, branch_count, terminal_count = {}, Counter[int](), Counter[int]()
        for record in (part for part in substation.parts if part.kind == "terminal"):
            section, kind = section_of(node_in(record, "NI")), record.text("TYPE").strip().upper()
            far_ends = [self.number(record, 3 + at) for at in range(FAR_END_COUNTS.get(kind, 0))]
            identifier = record.text(3 + len(far_ends), "1").strip().upper()
            terminals[number_of[section], kind, identifier, frozenset(far_ends)] = section
            terminal_count[section] += 1
            branch_count[section] += bool(far_ends) or kind in ("D", "V")
        for _, start, end in closed:
            if number_of[start] != number_of[end]:
                branch_count.update(map(section_of, (start, end)))
        ranked = sorted(nodes, key=lambda node: (not is_live[node], -branch_count[node], -terminal_count[node], node))
        names, main_sections = dict[int, str](), dict[str, int]()
        for section in ranked:
            number = names[section] = number_of[section]
            self._locate(self.buses[number], substation)
            is_main = is_live[section] and main_sections.setdefault(number, section) == section
            if not is_main and (terminal_count[section] or branch_count[section]):
                name = names[section] = f"{number}.{section}"
                whole = self.buses[number]
                is_reached = whole["in_service"] and is_live[section] and branch_count[section] > 0
                self.buses[name] = whole | {"name": name, "type": "pq", "in_service": is_reached}
        self._terminals |= {key: names[section] for key, section in terminals.items()}
        self.substation_switches += [
            (switch, names[section_of(start)], names[section_of(end)]) for switch, start, end in closed
        ]

    @staticmethod
    def _locate(bus: Row, substation: Record) -> None:
        latitude_deg, longitude_deg = substation.number("LATI", 0.0), substation.number("LONG", 0.0)
        if (latitude_deg or longitude_deg) and abs(latitude_deg) <= 90:
            bus |= {"latitude_deg": latitude_deg, "longitude_deg": longitude_deg}


def bus_spellings(name: str) -> list[str]:
    """The aliases that PSS/E's extended name of a bus may stand for: up to 12 characters, and then its voltage."""
    whole = " ".join(name.split())
    spellings = [whole]
    for label, voltage in (whole.rpartition(" ")[::2], (name[:12], name[12:].strip())):
        if voltage.replace(".", "", 1).isdecimal() and (label := " ".join(label.split())):
            spellings += [f"{label} {float(voltage):g}", label]
    return [*spellings, *(each.upper() for each in spellings)]


def limit(record: Record, key: str, default: float) -> float:
    value = record.number(key, default)
    return value if abs(value) < UNLIMITED else math.copysign(math.inf, value)


def mvar_per_mw(record: Record, key: str) -> float:
    """From a power factor, with its sign."""
    factor = record.number(key, 1.0)
    if not 1e-6 < abs(factor) <= 1:
        raise record.fault(f"{key} is a power factor, and cannot be {factor:g}")
    return math.sqrt(1 - factor**2) / factor


def table_of(table: type[AnyTable], rows: list[Row]) -> AnyTable:
    """A key that a row lacks takes its column's default."""
    defaults = {spec.name: spec.metadata["default"] for spec in fields(table)}
    given = set[str]().union(*rows) & set(defaults)
    return table.of(**{name: [row.get(name, defaults[name]) for row in rows] for name in given})
