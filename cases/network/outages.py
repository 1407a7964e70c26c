"""Which outages a study secures against."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..arrays import Indices
from ..errors import Faults, count_of, nearest
from .elements import ListedOutage, Network
from .settings import Security
from .topology import islands_with, splitting_branches, topology, used_buses
from .unmodelled import Unmodelled

CIRCUIT_PROPERTIES = (
    "r_pu",
    "x_pu",
    "b_pu",
    "g_pu",
    "tap",
    "shift_deg",
    "rating_mva",
    "emergency_rating_mva",
    "circuits",
)


@dataclass(frozen=True)
class Outage:
    """The loss of some circuits, generators and DC lines at once."""

    name: str
    branches: tuple[int, ...] = ()
    """A branch of several merged circuits stands here once for each that it loses."""
    generators: tuple[int, ...] = ()
    weight: float | None = None
    """In the cost, if it is not that of all other outages."""
    dc_lines: tuple[int, ...] = ()
    """Positions among the network's DC lines, which are followed by the study's new ones."""

    @property
    def elements(self) -> tuple[tuple[int, ...], ...]:
        return self.branches, self.generators, self.dc_lines

    @classmethod
    def of_branch(cls, network: Network, branch: int) -> "Outage":
        return cls(f"{network.branches.name[branch]} ({network.corridor_name(branch)})", (branch,))

    def title(self, network: Network) -> str:
        """For a sentence."""
        is_of_branch = self.branches and self.name == Outage.of_branch(network, self.branches[0]).name
        return network.branch_title(self.branches[0]) if is_of_branch else self.name

    def lost_shares(self, network: Network) -> dict[int, float]:
        """By branch: 1, or less where it keeps some of its merged circuits."""
        return {at: self.branches.count(at) / int(network.branches.circuits[at]) for at in self.branches}

    def opened(self, network: Network) -> list[int]:
        """The branches of this network that lose all their circuits."""
        circuits = network.branches.circuits
        return [at for at in set(self.branches) if at < len(circuits) and self.branches.count(at) == circuits[at]]

    def may_cut_off(self, network: Network) -> bool:
        """False if it surely cuts off no bus, not even an empty one."""
        opened = self.opened(network)
        return len(opened) > 1 or bool(topology(network).is_bridge[opened].any())

    def splits(self, network: Network) -> bool:
        """`network` is without new circuits, so their loss is ignored. Cutting off empty buses splits nothing."""
        if len(opened := self.opened(network)) < 2:
            return bool(splitting_branches(network)[opened].any())
        is_closed, is_used = ~np.isin(np.arange(len(network.branches)), opened), used_buses(network)
        after, before = islands_with(network, is_closed), topology(network).island
        return len(np.unique(after[is_used])) > len(np.unique(before[is_used]))


class TabledOutages(NamedTuple):
    """What a file of outages holds."""

    outages: Sequence[Outage] = ()
    notes: Sequence[str] = ()
    unmodelled: tuple[Unmodelled, ...] = ()

    def recorded_in(self, network: Network) -> Network:
        """The network, with what the outages leave out among what it leaves out itself."""
        return replace(network, unmodelled=(*network.unmodelled, *self.unmodelled)) if self.unmodelled else network


def dc_links(network: Network, new_dc_lines: Sequence[str] = ()) -> dict[str, tuple[int, ...]]:
    """By the name of a DC line, the rows that fail with it. A link with losses in both directions is two rows, of which
    the second has the ends swapped and "reversed" after its name."""
    lines = network.dc_lines
    position = {name: at for at, name in enumerate(lines.name.tolist())}
    rows: dict[str, tuple[int, ...]] = {name: (at,) for name, at in position.items()}
    for name, at in position.items():
        first = position.get(forward := re.sub(r"[ _-]reversed$", "", name), at)
        if (lines.from_bus[first], lines.to_bus[first]) == (lines.to_bus[at], lines.from_bus[at]) and first != at:
            rows[forward] = rows[name] = (min(first, at), max(first, at))
    return rows | {name: (len(lines) + at,) for at, name in enumerate(new_dc_lines)}


def find_corridor(network: Network, ends: tuple[str, ...], place: str, faults: Faults) -> list[int]:
    """The branches between two buses, or none after adding a fault."""
    if branches := network.corridors.get(network.corridor_of(ends)):
        return branches
    if unknown := [bus for bus in ends if bus not in network.bus_index]:
        faults.add(place, network.no_such_bus(unknown[0]))
    else:
        start = network.corridor_of(ends[:1])
        reached = sorted(bus for pair in network.corridors if start < pair for bus in pair - start)
        faults.add(place, f"no branch in service joins {ends[0]} and {ends[1]}; {ends[0]} reaches {', '.join(reached)}")
    return []


def resolve_outages(
    network: Network,
    security: Security,
    study_file: str,
    faults: Faults,
    *,
    tabled: Sequence[Outage] = (),
    grown: Network | None = None,
    new_dc_lines: Sequence[str] = (),
    conductor: Indices | None = None,
) -> tuple[tuple[Outage, ...], list[str]]:
    """The outages, each once, and a note on those left out because they would split the grid.

    `grown` is the network with its new circuits. If any outage is studied, so is the outage of each of those.
    `new_dc_lines` are the names of the projects that are DC lines. Branches are equal only if they have the same
    `conductor`, which is the project that would change their impedance.
    """
    conductor = np.full(len(network.branches), -1) if conductor is None else conductor
    grown = grown or network
    generator_index = {name: index for index, name in enumerate(network.generators.name.tolist())}
    branches: list[int] = []
    generators: list[int] = []
    link_rows = dc_links(network, new_dc_lines)
    link_names = [*network.dc_lines.name.tolist(), *new_dc_lines]
    links = list(link_rows.values()) if security.contingencies == "n-1" and security.dc_line_outages else []
    links = [rows for rows in links if rows[0] not in np.flatnonzero(network.dc_lines.is_converter)]
    for taken in sorted(set(new_dc_lines) & set(network.dc_lines.name.tolist())):
        faults.add(f"{study_file}: option '{taken}'", "a DC line of the network has this name")
    for listed in _listed(network, security, f"{study_file}: security"):
        if listed.corridor:
            branches += _distinct_circuits(
                network, find_corridor(network, listed.corridor, listed.place, faults), conductor
            )
        elif listed.branch is not None and (branch := network.find_branch(listed.branch)) is not None:
            branches.append(branch)
        elif listed.branch and (cause := network.ambiguity(listed.branch)):
            faults.add(listed.place, cause)
        elif listed.branch and listed.branch in network.branches.transformer.tolist():
            tabled = (*tabled, of_transformer(network, str(listed.branch)))
        elif listed.branch in link_rows:
            links.append(link_rows[str(listed.branch)])
        elif listed.generator in generator_index:
            generators.append(generator_index[listed.generator])
        else:
            noun, name = ("branch", listed.branch) if listed.generator is None else ("generator", listed.generator)
            hint = nearest(name, [*network.branches.name, *link_names] if listed.generator is None else generator_index)
            faults.add(listed.place, f"there is no {noun} '{name}' in service{hint}")
    if branches or generators or links or tabled:
        branches += range(len(network.branches), len(grown.branches))
    outages = [Outage.of_branch(grown, at) for at in dict.fromkeys(branches)]
    if security.contingencies == "n-1":
        outages = _with_whole_transformers(grown, outages)
    outages += [Outage(str(network.generators.name[at]), generators=(at,)) for at in dict.fromkeys(generators)]
    outages += [Outage(min((link_names[at] for at in rows), key=len), dc_lines=rows) for rows in dict.fromkeys(links)]
    in_table = {outage.elements for outage in tabled}
    outages = [*(outage for outage in outages if outage.elements not in in_table), *tabled]
    outages = _without_excluded(grown, outages, tabled, security, f"{study_file}: security.exclude", faults)
    is_kept = [security.islanding == "shed" or not outage.splits(network) for outage in outages]
    skipped = [outage.name for outage, kept in zip(outages, is_kept, strict=True) if not kept]
    note = f"{count_of(len(skipped), 'outage')} would split the grid, and went unstudied: {', '.join(skipped)}."
    return tuple(compress(outages, is_kept)), [note] if skipped else []


def of_transformer(network: Network, name: str) -> Outage:
    """The loss of a three-winding transformer. Its star point stays on one winding, which then carries nothing, and so
    does any winding that ends at an empty bus."""
    windings, buses = np.flatnonzero(network.branches.transformer == name).tolist(), network.buses
    branch_count = np.bincount(np.append(network.from_index, network.to_index), minlength=len(buses))
    is_empty = (branch_count == 1) & (buses.load_mw == 0)
    is_empty[np.append(network.generator_index, network.renewable_index)] = False
    loaded = [at for at in windings if not is_empty[network.ends_of(at)].any()]
    return Outage(name, tuple(loaded[:-1] if len(loaded) > 1 else windings))


def _with_whole_transformers(network: Network, outages: list[Outage]) -> list[Outage]:
    owners = [str(network.branches.transformer[outage.branches[0]]) for outage in outages]
    whole = {name: of_transformer(network, name) for name in set(owners) - {""}}
    return list(dict.fromkeys(whole.get(name, outage) for name, outage in zip(owners, outages, strict=True)))


def exclusion_line(network: Network, outages: Sequence[Outage], security: Security) -> str:
    """The line of a study file that leaves out these outages, beside those that it leaves out already."""

    def bus(name: str) -> str | int:
        return int(name) if name.isdecimal() and str(int(name)) == name else name

    def entry(outage: Outage) -> str | int | list[str | int]:
        if len(outage.branches) != 1 or outage != Outage.of_branch(network, at := outage.branches[0]):
            is_free = network.find_branch(outage.name) is None and not network.ambiguity(outage.name)
            return outage.name if is_free else f"outage {outage.name}"
        ends = network.buses.name[network.ends_of(at)].tolist()
        return [*map(bus, ends)] if len(network.corridors[frozenset(ends)]) == 1 else network.branch_key(at)

    earlier = [[*map(bus, each)] if isinstance(each, list) else each for each in security.exclude]
    return f"exclude = {json.dumps([*earlier, *map(entry, outages)], ensure_ascii=False)}"


def _without_excluded(
    network: Network,
    outages: list[Outage],
    tabled: Sequence[Outage],
    security: Security,
    place: str,
    faults: Faults,
) -> list[Outage]:
    """Excluding a branch removes its own outage, and leaves those in which it is lost with others."""
    named = {outage.name for outage in (*tabled, *(outage for outage in outages if not outage.branches))}
    named |= set(network.branches.transformer.tolist()) - {""}
    branches, names = set[int](), set[str]()
    for position, entry in enumerate(security.exclude, start=1):
        if isinstance(entry, list):
            branches.update(find_corridor(network, tuple(entry), f"{place}[{position}]", faults))
        elif (branch := network.find_branch(entry)) is not None:
            branches.add(branch)
            names.add(str(network.branches.transformer[branch]))
        elif cause := network.ambiguity(entry):
            faults.add(f"{place}[{position}]", cause)
        elif found := named & {str(entry), str(entry).removeprefix("outage ")}:
            names.add(max(found, key=len))
        else:
            hint = nearest(entry, [*network.branches.name, *sorted(named)])
            faults.add(f"{place}[{position}]", f"there is no branch in service and no outage named '{entry}'{hint}")
    alone = {((branch,), (), ()) for branch in branches}
    return [each for each in outages if each.name not in names and each.elements not in alone]


def _listed(network: Network, security: Security, place: str) -> Iterator[ListedOutage]:
    if security.contingencies == "from-case":
        yield from network.outages
    elif security.contingencies == "n-1":
        rows = network.branches.row[~network.branches.is_switch]
        yield from (ListedOutage(place, branch=row) for row in rows.tolist())
    elif isinstance(security.contingencies, list):
        for position, entry in enumerate(security.contingencies, start=1):
            at = f"{place}.contingencies[{position}]"
            yield (
                ListedOutage(at, (entry[0], entry[1])) if isinstance(entry, list) else ListedOutage(at, branch=entry)
            )
    lost = security.generator_outages
    for name in network.generators.name.tolist() if lost == "all" else lost:
        yield ListedOutage(f"{place}.generator_outages", generator=name)


def _distinct_circuits(network: Network, circuits: list[int], conductor: Indices) -> list[int]:
    """Losing either of two identical circuits is the same state, which a corridor's entry counts once."""
    branches = network.branches
    firsts: dict[bytes, int] = {}
    for circuit in circuits:
        has_ratio = branches.tap[circuit] != 1 or branches.shift_deg[circuit] != 0
        properties = [getattr(branches, name)[circuit] for name in CIRCUIT_PROPERTIES] + [conductor[circuit]]
        firsts.setdefault(np.array([*properties, network.from_index[circuit] * has_ratio]).tobytes(), circuit)
    return list(firsts.values())
