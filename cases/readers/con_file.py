"""A PSS/E file of contingencies. Each runs from CONTINGENCY to END, and takes out branches, machines or DC lines.

Every command of the format is an outage, or changes nothing in the study's model, or is refused.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from pathlib import Path

from ..errors import MAX_FAULTS_SHOWN, Faults, InputError, nearest, some_of
from ..network.elements import Network
from ..network.outages import Outage, TabledOutages, dc_links, of_transformer
from ..network.unmodelled import Unmodelled
from .psse import RAW_FORMAT
from .psse.grid import bus_spellings
from .psse.records import MAX_LINE_LENGTH
from .text import read_text

WORD = re.compile(r"""'(.*?)'(?![^\s,/!])|"(.*?)"(?![^\s,/!])|(/|!)|((?:(?!/[/*])[^\s,!])+)""")
HINTED_FAULTS = 5
"""The search for a similar name takes long in a large network."""

# The patterns match a line's words, joined by tabs.
OPEN = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
CLOSE = r"(?:CLOSE|ADD|CONNECT|RECONNECT)"
BRANCH = r"(?:BRANCH|LINE|TRANSFORMER|THREEWINDING|BREAKER|SWITCH)"
MACHINE = r"(?:MACHINE|UNIT|GENERATOR)"
ANY = r"([^\t]+)"
ENDS = rf"(?:FROM\t)?(?:BUS\t)?{ANY}\tTO\t(?:BUS\t)?{ANY}(?:\tTO\t(?:BUS\t)?{ANY})?(?:\t(?:CIRCUITS?|CKT)\t{ANY})?"
AT_BUS = rf"(?:(?:FROM|AT|TO)\t)?BUS\t{ANY}"
CHANGE = r"(?:SET|CHANGE|ALTER|MODIFY|INCREASE|RAISE|DECREASE|REDUCE|MOVE)"
COMMANDS = {
    name: re.compile(pattern, re.IGNORECASE)
    for name, pattern in {
        "winding": rf"{OPEN}\tTHREEWINDING\tAT\t{ENDS}",
        "branch": rf"{OPEN}\t{BRANCH}\t{ENDS}",
        "named branch": rf"{OPEN}\t{BRANCH}\t{ANY}",
        "bus": rf"{OPEN}\tBUS\t{ANY}",
        "machine": rf"{OPEN}\t{MACHINE}\t{ANY}\t{AT_BUS}",
        "DC line": rf"(?:{OPEN}|BLOCK)\t(TWO-?TERMDC|VSC-?DC|DC\t?LINE|DC)\t(.+)",
        "FACTS device": rf"(?:{OPEN}|BLOCK)\tFACTS\t{ANY}",
        "multi-terminal DC line": rf"(?:{OPEN}|BLOCK)\tMULTI-?TERMDC\t{ANY}",
        "closed branch": rf"{CLOSE}\t{BRANCH}\t(?:AT\t)?{ENDS}",
        "added machine": rf"{CLOSE}\t{MACHINE}\t{ANY}\t{AT_BUS}",
        "draw": rf"({OPEN}|{CLOSE})\t(LOAD|SHUNT|SWSHUNT|IND\w*)\t(?:[^\t]+\t)??{AT_BUS}",
        "change": rf"{CHANGE}\t.+",
    }.items()
}
RULES = ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL")
NAMING_MODES = ("BUSNUMBERS", "BUSNAMES", "BRANCHNAMES")
"""They say how the lines after them name an element. Here any of the forms may stand anywhere."""

OUT_ALREADY = "take out what is out of service already"
IN_ALREADY = "put in what is in service already"
ONLY_REACTIVE = "change only reactive power, which a DC study lacks"
NOT_IN_STUDY = "act on devices that are not in the study"
SKIPS = "begin a SKIP block, which is only for PSS/E's own rules (security.exclude leaves out an outage)"
AFTER_END = "begin contingencies after the file's END, which are studied too"


class Unreadable(Exception):
    """The cause."""


class NoEffect(Exception):
    """The command changes nothing. The argument says what it does."""


class NotModelled(Exception):
    """The command changes a load, a set point or a shunt, or puts something into service."""


@dataclass
class Lost:
    circuits: set[tuple[int, str]] = field(default_factory=set)
    """Each a branch's position, and what tells it from the other circuits that are merged in that branch."""
    generators: set[int] = field(default_factory=set)
    dc_lines: set[int] = field(default_factory=set)

    def outage(self, name: str, network: Network) -> Outage:
        branches, counts = [], defaultdict[int, int](int)
        for at, _ in sorted(self.circuits):
            counts[at] += 1
            if counts[at] <= network.branches.circuits[at]:
                branches.append(at)
        return Outage(name, tuple(branches), tuple(sorted(self.generators)), dc_lines=tuple(sorted(self.dc_lines)))


def read_con_file(path: Path, network: Network, *, is_ac: bool) -> TabledOutages:
    faults, commands, outages = Faults(), _Commands(network, is_ac), dict[str, Outage]()
    noted, left_out = defaultdict[str, list[int]](list), list[int]()
    name, begun, lost, has_ended, lines = "", 0, Lost(), False, _lines(path)
    for number, words in lines:
        place, verb = f"{path}, line {number}", words[0].upper()
        if verb in ("CONTINGENCY", "END"):
            if name and verb != "END":
                faults.add(place, f"the contingency '{name}' before this one has no END")
            if verb == "END" and len(words) > 1:
                faults.add(place, f"END must stand alone, and '{words[1]}' follows it")
            if any((outage := lost.outage(name, network)).elements):
                outages[name] = outage
            has_ended = has_ended or (verb == "END" and not name)
            name, begun, lost = "" if verb == "END" else _text(words[1:]) or f"line {number}", number, Lost()
            if name in outages:
                faults.add(place, f"there is already a contingency named '{name}'")
            if name and has_ended:
                noted[AFTER_END].append(number)
            continue
        if verb in NAMING_MODES and len(words) == 1:
            continue
        has_dispatch = words[-1].upper() == "DISPATCH" or _text(words[:2]).upper() == "DEFAULT DISPATCH"
        if has_dispatch or verb == "SKIP":
            if not any(inner[0].upper() == "END" for _, inner in _until_contingency(lines, path)):
                faults.add(place, "the block that begins here has no END")
            (left_out if has_dispatch else noted[SKIPS]).append(number)
            if verb in ("SKIP", "DEFAULT", "DISPATCH"):
                continue
            words = words[:-1]
        try:
            if verb in RULES:
                raise Unreadable(
                    'rules for whole subsystems are not read; security.contingencies = "n-1" takes every branch'
                )
            if not name:
                raise Unreadable(f"expected CONTINGENCY or END, but found '{words[0]}'")
            commands.gives_hints = len(faults.found) < HINTED_FAULTS
            commands.apply(words, lost)
        except NoEffect as reason:
            noted[str(reason)].append(number)
        except NotModelled:
            left_out.append(number)
        except Unreadable as error:
            faults.add(place, str(error))
        if len(faults.found) > 20 * MAX_FAULTS_SHOWN:
            faults.raise_any()
    if name:
        faults.add(f"{path}, line {begun}", f"the contingency '{name}' has no END")
    if not (outages or noted or left_out or faults.found):
        faults.add(f"{path}, line 1", "the file has no contingency")
    faults.raise_any()
    what = "commands that change loads, set points or shunts, put elements into service, or give a DISPATCH"
    where = f"{path}, line {some_of(dict.fromkeys(left_out))}"
    return TabledOutages(
        list(outages.values()),
        [f"These lines of {path} {does}: {some_of(numbers)}." for does, numbers in noted.items()],
        (Unmodelled("contingency-actions", f"{what} ({where})"),) if left_out else (),
    )


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The words of each line that has a command, without their quotes."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if line.lstrip()[:4].upper().split() == ["COM"] or line.lstrip().startswith(("#", "@!")):
            continue
        if len(line := line.strip()) > MAX_LINE_LENGTH:
            raise InputError(
                f"{path}, line {number}: it has {len(line):,} characters, and the limit is {MAX_LINE_LENGTH:,}"
            )
        words: list[str] = []
        for single, double, comment, bare in WORD.findall(line):
            if comment or (bare.startswith("#") and not (words and words[-1].upper() in ("CKT", "CIRCUIT"))):
                break
            if bare.startswith(("'", '"')):
                raise InputError(f"{path}, line {number}: the quote in {bare[:40]} is not closed")
            words.append(" ".join((single or double or bare).split()))
        if words:
            yield number, words


def _until_contingency(lines: Iterator[tuple[int, list[str]]], path: Path) -> Iterator[tuple[int, list[str]]]:
    """The lines of a block, which must not swallow a contingency."""
    for number, words in lines:
        if words[0].upper() == "CONTINGENCY":
            raise InputError(f"{path}, line {number}: the DISPATCH or SKIP block before this contingency has no END")
        yield number, words


def _text(words: list[str]) -> str:
    return " ".join(words).strip()


def _key(name: str) -> str:
    """Letter case and blanks do not tell two identifiers apart."""
    return "".join(name.upper().split())


class _Commands:
    """What each command takes out of one network.

    A RAW file's elements bear their bus numbers and identifiers in their names. In other networks, circuit 2 is the
    second one between its buses, and machine 2 the second one at its bus.
    """

    def __init__(self, network: Network, is_ac: bool) -> None:
        self._network, self._is_ac, self._is_raw = network, is_ac, network.format == RAW_FORMAT
        self.gives_hints = True
        self._dropped = {_key(name.partition(" winding ")[0]) for name in network.dropped_names}
        self._units = {_key(name): at for at, name in enumerate(network.generators.name.tolist())}
        self._rows = defaultdict[str, list[int]](list)
        """By the name of a branch, of a transformer with its windings, or of a group of branches."""
        position = {name: at for at, name in enumerate(network.branches.name.tolist())}
        for (name, at), transformer in zip(position.items(), network.branches.transformer.tolist(), strict=True):
            self._rows[_key(transformer or name)].append(at)
        for label, names in network.branch_groups.items():
            self._rows.setdefault(_key(label), [position[name] for name in names if name in position])

    def apply(self, words: list[str], lost: Lost) -> None:
        line = "\t".join(words)
        matches = ((name, found) for name, pattern in COMMANDS.items() if (found := pattern.fullmatch(line)))
        command, found = next(matches, ("", None))
        if not found:
            raise Unreadable(f"'{_text(words)[:200]}' is no command that gridworth knows")
        match command, found.groups():
            case ("winding" | "branch" | "closed branch", (*ends, circuit)):
                buses, circuit = [bus for bus in ends if bus], circuit or "1"
                if command == "closed branch":
                    self._close(buses, circuit, lost)
                rows = self._branches(buses, circuit)
                if command == "winding":
                    lost.circuits.add((self._winding(rows, buses), ""))
                else:
                    self._open(rows, "" if self._is_raw else circuit.lstrip("0"), lost)
            case "named branch", (label,):
                if (named := self._named([label])) is None:
                    raise Unreadable(f"the network has no branch, or several, named '{label}'")
                self._open(named, "", lost)
            case "bus", (bus,):
                self._disconnect(bus, lost)
            case "machine", (identifier, bus):
                lost.generators.add(self._machine(identifier, bus))
            case "added machine", (identifier, bus):
                try:
                    is_running = self._machine(identifier, bus) not in lost.generators
                except NoEffect:
                    is_running = False
                raise NoEffect(IN_ALREADY) if is_running else NotModelled
            case "DC line", (kind, name):
                self._block(_key(kind).replace("-", ""), name, lost)
            case "FACTS device", (name,):
                if (unit := self._units.get(_key(f"FactsDevice-{name}"))) is None:
                    if self._is_ac and _key(f"FactsDevice-{name}") not in self._dropped:
                        raise NotModelled
                    raise NoEffect(NOT_IN_STUDY)
                lost.generators.add(unit)
            case "multi-terminal DC line", _:
                raise NoEffect(NOT_IN_STUDY)
            case "draw", (verb, noun, bus):
                at, is_removal = self._bus(bus), re.fullmatch(OPEN, verb.upper())
                has_no_conductance = noun.upper() == "SHUNT" and is_removal and not self._network.buses.shunt_mw[at]
                is_reactive = noun.upper() == "SWSHUNT" or has_no_conductance
                raise NoEffect(ONLY_REACTIVE) if is_reactive and not self._is_ac else NotModelled
            case _:
                keys = {word.upper() for word in words}
                is_reactive = "REACTIVE" in keys or ("MVAR" in keys and not keys & {"MW", "MVA", "PERCENT"})
                raise NoEffect(ONLY_REACTIVE) if is_reactive and not self._is_ac else NotModelled

    def _bus_name(self, written: str) -> str:
        """Of a bus in service or not: by its number, or by its name, which its voltage may follow."""
        network = self._network
        for spelling in (*bus_spellings(written), written.lstrip("0")):
            if spelling in network.bus_index:
                return str(network.buses.name[network.bus_index[spelling]])
            if (name := network.bus_aliases.get(spelling, spelling)) in network.dropped_buses:
                return name
        raise Unreadable(network.no_such_bus(written) if self.gives_hints else f"bus '{written}' does not exist")

    def _bus(self, written: str) -> int:
        if (name := self._bus_name(written)) not in self._network.bus_index:
            raise NoEffect(OUT_ALREADY)
        return self._network.bus_index[name]

    def _number(self, written: str) -> str:
        """As it stands in the names of the bus's elements."""
        name = self._bus_name(written)
        return written.removeprefix("B") if not self._is_raw and written.removeprefix("B").isdecimal() else name

    def _named(self, names: list[str]) -> list[int] | None:
        """The branches of the first of these names that the network has."""
        for key in map(_key, names):
            if rows := self._rows.get(key):
                return rows
            if key in self._dropped or key in self._rows:
                raise NoEffect(OUT_ALREADY)
        return None

    def _branches(self, buses: list[str], circuit: str) -> list[int]:
        """One circuit, the sections of a multi-section line, or the windings of a transformer."""
        network, numbers = self._network, [self._number(bus) for bus in buses]
        names = [
            f"{kind}-{'-'.join(order)}-{each}"
            for each in (circuit, circuit.zfill(2))
            for order in permutations(numbers)
            for kind in "LT"
        ]
        if rows := self._named(names):
            return rows
        offered: list[list[int]] = []
        if not self._is_raw:
            at = [self._bus(bus) for bus in buses]
            if len(at) == 2:
                parallel = network.corridors.get(frozenset(network.buses.name[at].tolist()), [])
                offered = [[row] for row in parallel for _ in range(network.branches.circuits[row])]
            else:
                owners = dict.fromkeys(str(network.branches.transformer[row]) for row in self._branches_at[at[0]])
                windings = (self._rows[_key(owner)] for owner in owners if owner)
                offered = [own for own in windings if set(at) <= {end for row in own for end in network.ends_of(row)}]
        if circuit.isdecimal() and 0 < int(circuit) <= len(offered):
            return offered[int(circuit) - 1]
        raise Unreadable(f"the network has no circuit {circuit} between the buses {', '.join(buses)} in service")

    def _open(self, rows: list[int], circuit: str, lost: Lost) -> None:
        if transformer := str(self._network.branches.transformer[rows[0]]):
            rows = list(of_transformer(self._network, transformer).branches)
        lost.circuits.update((row, circuit) for row in rows)

    def _close(self, buses: list[str], circuit: str, lost: Lost) -> None:
        """Always raises, since no outage can close a branch."""
        try:
            rows = self._branches(buses, circuit)
        except NoEffect:
            raise NotModelled from None
        is_closed = len(rows) >= (3 if len(buses) == 3 else 1) and not {row for row, _ in lost.circuits} & set(rows)
        raise NoEffect(IN_ALREADY) if is_closed else NotModelled

    def _winding(self, rows: list[int], buses: list[str]) -> int:
        if len(buses) != 3:
            raise Unreadable("a winding of a three-winding transformer needs its three buses")
        sections = self._sections_of(buses[0])
        for row in rows:
            if sections.intersection(self._network.ends_of(row)):
                return row
        raise NoEffect(OUT_ALREADY)

    def _machine(self, identifier: str, bus: str) -> int:
        number = self._number(bus)
        for key in (_key(f"B{number}-G{each}") for each in (identifier, identifier.zfill(2))):
            if key in self._units:
                return self._units[key]
            if key in self._dropped:
                raise NoEffect(OUT_ALREADY)
        offered = [] if self._is_raw else self._units_at[self._bus(bus)]
        if identifier.isdecimal() and 0 < int(identifier) <= len(offered):
            return offered[int(identifier) - 1]
        raise Unreadable(f"the network has no machine {identifier} at bus {bus} in service")

    def _disconnect(self, bus: str, lost: Lost) -> None:
        if not (sections := self._sections_of(bus)):
            raise NoEffect(OUT_ALREADY)
        for at in sections:
            for row in self._branches_at[at]:
                lost.circuits.update((row, f"#{each}") for each in range(self._network.branches.circuits[row]))
            lost.generators.update(self._units_at[at])
            lost.dc_lines.update(self._dc_lines_at[at])

    def _block(self, kind: str, name: str, lost: Lost) -> None:
        """The name of a RAW file's DC line begins with that of its table. Its converters stop with it."""
        tables = {"TWOTERMDC": "TwoTerminalDc-", "VSCDC": "VscDcTransmissionLine-"}
        prefixes = [tables[kind]] if kind in tables else [*tables.values()]
        for key in (_key(prefix + name) for prefix in (*prefixes, "")):
            if rows := self._links.get(key):
                lost.dc_lines.update(rows)
                if key.startswith(_key(tables["VSCDC"])):
                    lines, label = self._network.dc_lines, key.removeprefix(_key(tables["VSCDC"]))
                    numbers = (str(ends[rows[0]]).partition(".")[0] for ends in (lines.from_bus, lines.to_bus))
                    converters = (_key(f"VscConverter-{number}-{label}") for number in numbers)
                    lost.generators.update(self._units[each] for each in converters if each in self._units)
                return
            if key in self._dropped:
                raise NoEffect(OUT_ALREADY)
        name = _text(name.split())
        hint = nearest(name, self._network.dc_lines.name) if self.gives_hints else ""
        raise Unreadable(f"the network has no DC line '{name}' in service{hint}")

    def _sections_of(self, bus: str) -> set[int]:
        """A bus, and those that a substation's open switches have split off it."""
        return self._sections[self._bus_name(bus)]

    @cached_property
    def _sections(self) -> dict[str, set[int]]:
        found = defaultdict[str, set[int]](set)
        for at, name in enumerate(self._network.buses.name.tolist()):
            found[name].add(at)
            if self._is_raw:
                found[name.partition(".")[0]].add(at)
        return found

    @cached_property
    def _links(self) -> dict[str, tuple[int, ...]]:
        return {_key(name): rows for name, rows in dc_links(self._network).items()}

    @cached_property
    def _branches_at(self) -> dict[int, list[int]]:
        return _by_bus(self._network.from_index.tolist(), self._network.to_index.tolist())

    @cached_property
    def _units_at(self) -> dict[int, list[int]]:
        return _by_bus(self._network.generator_index.tolist())

    @cached_property
    def _dc_lines_at(self) -> dict[int, list[int]]:
        network, lines = self._network, self._network.dc_lines
        return _by_bus(network.locate(lines.from_bus).tolist(), network.locate(lines.to_bus).tolist())


def _by_bus(*ends: list[int]) -> dict[int, list[int]]:
    """The elements at each bus, in their order. Each of `ends` has a bus for each element."""
    found = defaultdict[int, list[int]](list)
    for element, buses in enumerate(zip(*ends, strict=True)):
        for bus in buses:
            found[bus].append(element)
    return found
