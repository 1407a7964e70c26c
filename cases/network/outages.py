"""Which outages a study secures against."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import Faults, count_of, nearest
from .elements import ListedOutage, Network
from .settings import ContingencySettings
from .topology import topology

CIRCUIT_PROPERTIES = ("r_pu", "x_pu", "b_pu", "g_pu", "tap", "shift_deg", "rating_mva", "emergency_rating_mva")


@dataclass(frozen=True)
class Outage:
    """The loss of one circuit of a branch, or of one generator."""

    name: str
    branch: int | None = None
    generator: int | None = None


def find_corridor(network: Network, ends: tuple[str, ...], place: str, faults: Faults) -> list[int]:
    """The branches between two buses, or none after adding a fault."""
    if branches := network.corridors.get(frozenset(ends)):
        return branches
    if unknown := [bus for bus in ends if bus not in network.bus_index]:
        faults.add(place, network.no_such_bus(unknown[0]))
    else:
        reached = sorted(bus for pair in network.corridors if ends[0] in pair for bus in pair - {ends[0]})
        faults.add(place, f"no branch in service joins {ends[0]} and {ends[1]}; {ends[0]} reaches {', '.join(reached)}")
    return []


def resolve_outages(
    network: Network,
    security: ContingencySettings,
    study_file: str,
    faults: Faults,
    generator_names: Sequence[str] = (),
) -> tuple[tuple[Outage, ...], list[str]]:
    """The outages, each once, and a note on those left out because they would split the grid."""
    generator_index = {name: index for index, name in enumerate(network.generators.name.tolist())}
    branches: list[int] = []
    generators: list[int] = []
    for listed in _listed(network, security, generator_names, f"{study_file}: security"):
        if listed.corridor:
            branches += _distinct_circuits(network, find_corridor(network, listed.corridor, listed.place, faults))
        elif listed.branch is not None and (branch := network.find_branch(listed.branch)) is not None:
            branches.append(branch)
        elif listed.generator in generator_index:
            generators.append(generator_index[listed.generator])
        else:
            noun, name = ("branch", listed.branch) if listed.generator is None else ("generator", listed.generator)
            hint = nearest(name, network.branches.name if listed.generator is None else generator_index)
            faults.add(listed.place, f"there is no {noun} '{name}' in service{hint}")
    splits = topology(network).is_bridge & (network.branches.circuits == 1)
    lost = [Outage(f"{network.branches.name[at]} ({network.corridor_name(at)})", at) for at in dict.fromkeys(branches)]
    kept = [outage for outage in lost if not splits[outage.branch]]
    kept += [Outage(str(network.generators.name[at]), generator=at) for at in dict.fromkeys(generators)]
    skipped = [outage.name for outage in lost if splits[outage.branch]]
    note = f"{count_of(len(skipped), 'outage')} would split the grid, and went unstudied: {', '.join(skipped)}."
    return tuple(kept), [note] if skipped else []


def _listed(
    network: Network, security: ContingencySettings, generator_names: Sequence[str], place: str
) -> Iterator[ListedOutage]:
    if security.contingencies == "from-case":
        yield from network.outages
    elif security.contingencies == "n-1":
        yield from (ListedOutage(place, branch=row) for row in network.branches.row.tolist())
    elif isinstance(security.contingencies, list):
        for position, entry in enumerate(security.contingencies, start=1):
            at = f"{place}.contingencies[{position}]"
            yield (
                ListedOutage(at, (entry[0], entry[1])) if isinstance(entry, list) else ListedOutage(at, branch=entry)
            )
    for name in generator_names:
        yield ListedOutage(f"{place}.generator_outages", generator=name)


def _distinct_circuits(network: Network, circuits: list[int]) -> list[int]:
    """Losing either of two identical circuits is the same state, which a corridor's entry counts once."""
    branches = network.branches
    firsts: dict[bytes, int] = {}
    for circuit in circuits:
        has_ratio = branches.tap[circuit] != 1 or branches.shift_deg[circuit] != 0
        properties = [getattr(branches, name)[circuit] for name in CIRCUIT_PROPERTIES]
        firsts.setdefault(np.array([*properties, network.from_index[circuit] * has_ratio]).tobytes(), circuit)
    return list(firsts.values())
