"""What a tree can build: one project, called an asset, for each option and site."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Floats
from ...economics import Cost
from ...errors import Faults, nearest
from ...network.elements import Network
from ...network.outages import find_corridor
from ...projects.catalogue import PhaseShifter, Reinforcement, ShiftableDemand
from ...projects.options import Project
from ...projects.sites import find_bus
from .settings import BranchOption, BusOption, Option, UpgradeOption


@dataclass(frozen=True)
class Asset(Project[Any]):
    option: Option = field(kw_only=True)


def resolve_assets(
    network: Network, options: list[Option], max_load_mw: Floats, study_file: str, faults: Faults
) -> tuple[Asset, ...]:
    assets: list[Asset] = []
    names = [option.name for option in options]
    for at, option in enumerate(options):
        place, cost = f"{study_file}: options[{at + 1}]", Cost(per_year=option.cost_per_year)
        if names.index(option.name) < at:
            faults.add(f"{place}.name", f"there is already an option named '{option.name}'")
        terms = Reinforcement(max_mva=option.added_mw) if isinstance(option, UpgradeOption) else option
        if isinstance(option, BranchOption):
            for branch in dict.fromkeys(_branches(network, option, place, faults)):
                name, ends = f"{option.name} {network.branch_label(branch)}", tuple(network.ends_of(branch))
                assets.append(Asset(name, terms, ends, (branch,), cost, option=option))
        else:
            for bus in dict.fromkeys(_buses(network, option, max_load_mw, place, faults)):
                assets.append(Asset(f"{option.name} {network.buses.name[bus]}", terms, (bus,), (), cost, option=option))
    return tuple(assets)


def _branches(network: Network, option: BranchOption, place: str, faults: Faults) -> list[int]:
    if option.branches == "all":
        is_rated = np.isfinite(network.branches.rating_mva)
        return np.flatnonzero(is_rated | isinstance(option, PhaseShifter)).tolist()
    found: list[int] = []
    for at, entry in enumerate(option.branches, start=1):
        if isinstance(entry, list):
            found += find_corridor(network, tuple(entry), f"{place}.branches[{at}]", faults)
        elif (branch := network.find_branch(entry)) is not None:
            found.append(branch)
        else:
            hint = (
                '; a corridor is a pair of buses, [["a", "b"]]'
                if entry in network.bus_index
                else nearest(entry, network.branches.name)
            )
            faults.add(f"{place}.branches[{at}]", f"there is no branch '{entry}'{hint}")
    return found


def _buses(network: Network, option: BusOption, max_load_mw: Floats, place: str, faults: Faults) -> list[int]:
    if isinstance(option.buses, str):
        return np.flatnonzero(
            (max_load_mw > 0) | (option.buses == "all" and not isinstance(option, ShiftableDemand))
        ).tolist()
    return [find_bus(network, name, f"{place}.buses", faults) for name in option.buses]
