"""A PSS/E file of contingencies. Each runs from CONTINGENCY to END, and takes out branches, machines or DC lines."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path

import numpy as np

from ..errors import Faults, nearest, some_of
from ..network.elements import Network
from ..network.outages import Outage, dc_links, of_transformer
from .text import read_text

WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(/\*|//|!)|([^\s,'"]+)""")
OPENS = {"OPEN", "TRIP", "DISCONNECT", "REMOVE"}
BRANCH_WORDS = {"BRANCH", "LINE", "TRANSFORMER", "THREEWINDING"}
DC_LINE = re.compile(r"(TWO-?TERMDC|VSC-?DC|DC ?LINE|DC) (.+)", re.IGNORECASE)
"""What follows the verb."""


class Unreadable(Exception):
    """The cause."""


class OutAlready(Exception):
    """The element is out of service in the network."""


def read_con_file(path: Path, network: Network) -> tuple[list[Outage], list[str]]:
    faults, outages, idle = Faults(), dict[str, Outage](), []
    name, branches, generators, dc_lines = "", Counter[int](), set[int](), set[int]()
    for number, words in _lines(read_text(path)):
        place, verb = f"{path}, line {number}", words[0].upper()
        if verb == "CONTINGENCY" or verb == "END":
            if name and verb != "END":
                faults.add(place, f"the contingency '{name}' before this one has no END")
            if branches or generators or dc_lines:
                lost = branches & Counter({at: int(network.branches.circuits[at]) for at in branches})
                outages[name] = Outage(
                    name, tuple(sorted(lost.elements())), tuple(sorted(generators)), dc_lines=tuple(sorted(dc_lines))
                )
            name = "" if verb == "END" else " ".join(words[1:]) or f"line {number}"
            branches, generators, dc_lines = Counter(), set(), set()
            if name in outages:
                faults.add(place, f"there is already a contingency named '{name}'")
            continue
        try:
            if verb in ("SINGLE", "DOUBLE"):
                raise Unreadable(
                    'rules for whole subsystems are not read; security.contingencies = "n-1" takes every branch'
                )
            if not name:
                raise Unreadable(f"expected CONTINGENCY or END, but found '{words[0]}'")
            lost_branches, lost_units, lost_dc_lines = _lost(network, words)
            branches.update(lost_branches)
            generators.update(lost_units)
            dc_lines.update(lost_dc_lines)
        except OutAlready:
            idle.append(number)
        except Unreadable as error:
            faults.add(place, str(error))
    if name:
        faults.add(path, f"the contingency '{name}' has no END")
    if not (outages or idle or faults.found):
        faults.add(path, "the file has no contingency")
    faults.raise_any()
    note = f"These lines of {path} take out what is out of service already: {some_of(idle)}."
    return list(outages.values()), [note] * bool(idle)


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), start=1):
        words = []
        for single, double, comment, bare in WORD.findall(line):
            if comment or bare.startswith(("/", "#")):
                break
            words.append(" ".join((single or double or bare).split()))
        if words and words[0].upper() != "COM":
            yield number, words


def _lost(network: Network, words: list[str]) -> tuple[list[int], list[int], list[int]]:
    """The branches, the generators and the DC lines that one line takes out."""
    keys = [word.upper() for word in words]
    if keys[0] in (*OPENS, "BLOCK") and (named := DC_LINE.fullmatch(" ".join(words[1:]))):
        return [], [], _dc_line(network, named[2])

    def after(*names: str) -> list[str]:
        return [words[at + 1] for at in range(len(words) - 1) if keys[at] in names]

    noun, buses = keys[1] if len(keys) > 1 and keys[0] in OPENS else "", after("BUS")
    is_whole_bus, is_branch = noun == "BUS" and len(buses) == 1, noun in BRANCH_WORDS and len(buses) in (2, 3)
    if not (is_whole_bus or is_branch or (noun in ("MACHINE", "UNIT") and len(buses) == 1)):
        raise Unreadable(f"'{' '.join(words)}' neither opens a branch or a bus, nor removes a machine or a DC line")
    at = [_bus(network, bus) for bus in buses]
    if is_branch:
        return _branches(network, buses, at, next(iter(after("CIRCUIT", "CKT")), "1")), [], []
    units = np.flatnonzero(network.generator_index == at[0]).tolist()
    if is_whole_bus:
        touching = np.flatnonzero((network.from_index == at[0]) | (network.to_index == at[0]))
        bus, lines = network.buses.name[at[0]], network.dc_lines
        links = np.flatnonzero((lines.from_bus == bus) | (lines.to_bus == bus)).tolist()
        return np.repeat(touching, network.branches.circuits[touching]).tolist(), units, links
    own = {str(network.generators.name[unit]): unit for unit in units}
    return (
        [],
        [
            _chosen(
                network,
                own,
                [f"B{buses[0]}-G{each}" for each in (words[2], words[2].zfill(2))],
                words[2],
                f"machine {words[2]} at bus {buses[0]}",
            )
        ],
        [],
    )


def _dc_line(network: Network, name: str) -> list[int]:
    """The name of a RAW file's DC line begins with that of its table, which a contingency leaves out."""

    def is_meant(own: str) -> bool:
        whole = " ".join(own.upper().split())
        return name.upper() in (
            whole,
            whole.removeprefix("TWOTERMINALDC-"),
            whole.removeprefix("VSCDCTRANSMISSIONLINE-"),
        )

    if found := [rows for own, rows in dc_links(network).items() if is_meant(own)]:
        return list(found[0])
    if any(map(is_meant, network.dropped_names)):
        raise OutAlready
    raise Unreadable(f"the network has no DC line '{name}' in service{nearest(name, network.dc_lines.name)}")


def _bus(network: Network, name: str) -> int:
    """By its number, or by its name, which its voltage may follow."""
    for spelling in (name, name.upper(), name.rpartition(" ")[0], name.rpartition(" ")[0].upper()):
        if spelling in network.bus_index:
            return network.bus_index[spelling]
    if network.bus_aliases.get(name, name) in network.dropped_buses:
        raise OutAlready
    raise Unreadable(network.no_such_bus(name))


def _branches(network: Network, buses: list[str], at: list[int], circuit: str) -> list[int]:
    what, own = f"circuit {circuit} between the buses {', '.join(buses)}", network.buses.name[at].tolist()
    numbers = [
        name.removeprefix("B") if name.removeprefix("B").isdecimal() else bus
        for name, bus in zip(buses, own, strict=True)
    ]
    names = [
        f"{kind}-{'-'.join(order)}-{each}"
        for kind in "LT"
        for order in permutations(numbers)
        for each in (circuit, circuit.zfill(2))
    ]
    if len(at) == 2:
        circuits = network.corridors.get(frozenset(own), [])
        rows = np.repeat(circuits, network.branches.circuits[circuits]).astype(int).tolist()
        return [
            _chosen(
                network,
                {f"{network.branches.name[row]}{' ' * place}": row for place, row in enumerate(rows)},
                names,
                circuit,
                what,
            )
        ]
    reached: dict[str, set[int]] = {}
    for winding in np.flatnonzero(network.branches.transformer != "").tolist():
        reached.setdefault(str(network.branches.transformer[winding]), set()).update(network.ends_of(winding))
    fitting = [name for name, ends in reached.items() if ends >= set(at)]
    chosen = _chosen(network, {name: place for place, name in enumerate(fitting)}, names, circuit, what)
    return list(of_transformer(network, fitting[chosen]).branches)


def _chosen(network: Network, offered: dict[str, int], raw_names: list[str], identifier: str, what: str) -> int:
    """A RAW file's elements bear their identifiers in their names. In other networks, 2 means the second one."""
    by_name, wanted = {name.strip().upper(): at for name, at in offered.items()}, {name.upper() for name in raw_names}
    if found := wanted & set(by_name):
        return by_name[min(found)]
    if wanted & {name.upper().partition(" WINDING")[0] for name in network.dropped_names}:
        raise OutAlready
    if not network.source.lower().endswith(".raw") and identifier.isdecimal() and 0 < int(identifier) <= len(offered):
        return list(offered.values())[int(identifier) - 1]
    raise Unreadable(f"the network has no {what} in service")
