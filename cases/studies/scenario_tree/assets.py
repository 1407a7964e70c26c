"""What can be built: one asset for each option and site."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import Faults, nearest
from ...network.elements import Network
from ...network.outages import find_corridor
from .settings import BranchOption, BusOption, Option, PhaseShifter, Storage, Upgrade


@dataclass(frozen=True)
class Asset:
    name: str
    option: Option
    site: int
    """A branch's position or a bus's, as the option's type says."""

    @property
    def description(self) -> str:
        option = self.option
        if isinstance(option, Upgrade):
            return f"upgrade by {option.added_mw:g} MW"
        if isinstance(option, PhaseShifter):
            return f"phase shifter of {option.max_angle_deg:g} degrees"
        if isinstance(option, Storage):
            return f"store of {option.power_mw:g} MW and {option.energy_mwh:g} MWh"
        return f"{option.share:.0%} of the load made shiftable"


def resolve_assets(
    network: Network, options: list[Option], max_load_mw: Floats, study_file: str, faults: Faults
) -> tuple[Asset, ...]:
    assets: list[Asset] = []
    names = [option.name for option in options]
    for at, option in enumerate(options):
        place = f"{study_file}: options[{at + 1}]"
        if names.index(option.name) < at:
            faults.add(f"{place}.name", f"there is already an option named '{option.name}'")
        if isinstance(option, BranchOption):
            sites = {branch: network.branch_label(branch) for branch in _branches(network, option, place, faults)}
        else:
            sites = {bus: str(network.buses.name[bus]) for bus in _buses(network, option, max_load_mw, place, faults)}
        assets += [Asset(f"{option.name} {label}", option, site) for site, label in sites.items()]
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
        return np.flatnonzero((max_load_mw > 0) | (option.buses == "all" and isinstance(option, Storage))).tolist()
    for name in option.buses:
        if name not in network.bus_index:
            faults.add(f"{place}.buses", network.no_such_bus(name))
    return [network.bus_index[name] for name in option.buses if name in network.bus_index]
