"""Feeders, microgrids and batteries as frozen data, in kW and kWh, with the checks that every source needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats, Indices, digest
from ...errors import Faults, InputError, nearest
from ...horizon.profiles import Profiles
from ...projects.candidates import Candidates


@dataclass(frozen=True, eq=False)
class Battery:
    """Any mix of the charging samples, together with any mix of the discharging ones, is possible. Each sample is a
    row of level, kW at the grid, and kW at the cells."""

    capacity_kwh: float
    start_level: float
    least_level: float
    most_level: float
    charging: Floats
    discharging: Floats


@dataclass(frozen=True, eq=False)
class Microgrid:
    name: str
    feeder: int
    bus: int
    """Its position on the feeder."""
    net_load_kw: Floats
    """Load less solar output, by step."""
    load_kvar: Floats
    spot_per_mwh: Floats
    capacity_limit_kw: float
    battery: Battery | None

    @cached_property
    def twin_key(self) -> str:
        """Equal for microgrids that pose the same problem."""
        return content_digest([self.net_load_kw, self.spot_per_mwh, self.capacity_limit_kw, self.battery])


@dataclass(frozen=True, eq=False)
class Feeder:
    """By bus, with the substation first and each bus after its parent. A bus's line leads to its parent."""

    name: str
    grid_bus: int
    copies: int
    buses: tuple[str, ...]
    parent: Indices
    r_pu: Floats
    x_pu: Floats
    v_min_pu: float
    v_max_pu: float
    load_kw: Floats
    """By step and bus, without the microgrids."""
    load_kvar: Floats


@dataclass(frozen=True, eq=False)
class Day:
    """What a study's own tables give, or openTEPES's."""

    load_mw: Floats
    """By step and transmission bus, without the feeders."""
    available_mw: Floats
    """By step and unit."""
    candidates: Candidates
    feeders: tuple[Feeder, ...]
    microgrids: tuple[Microgrid, ...]
    profiles: Profiles
    days: float = 0.0
    """0 until the source or the study sets it, and likewise the price."""
    security_factor: float = 1.0
    shed_price_per_mwh: float = 0.0


def content_digest(data: Any) -> str:
    def plain(node: Any) -> Any:
        if isinstance(node, Battery | Feeder | Microgrid):
            return [plain(getattr(node, name)) for name in node.__dataclass_fields__]
        if isinstance(node, np.ndarray):
            return node.tolist()
        return [*map(plain, node)] if isinstance(node, list | tuple) else node

    return digest(plain(data))


def radial_order(name: str, root: str, lines: dict[str, list[Any]]) -> tuple[list[str], Indices, Indices]:
    """The buses, each one's parent, and the row of its line (-1 for the root). `lines` has place, from_bus, to_bus."""
    faults, at_bus = Faults(), dict[str, list[tuple[int, str]]]()
    for row, (start, end) in enumerate(zip(lines["from_bus"], lines["to_bus"], strict=True)):
        at_bus.setdefault(start, []).append((row, end))
        at_bus.setdefault(end, []).append((row, start))
    if root not in at_bus:
        raise InputError(f"feeder '{name}': no line starts at its root '{root}'{nearest(root, at_bus)}")
    buses, parent, line, position, seen = [root], [-1], [-1], {root: 0}, set()
    for bus in buses:
        for row, other in at_bus[bus]:
            if row not in seen and other in position:
                faults.add(lines["place"][row], f"feeder '{name}' is meshed: the line {bus}-{other} closes a loop")
            elif row not in seen:
                position[other] = len(buses)
                buses.append(other)
                parent.append(position[bus])
                line.append(row)
            seen.add(row)
    if apart := [bus for bus in at_bus if bus not in position]:
        cause = f"no line leads from its root '{root}' to {', '.join(apart[:10])}"
        faults.add(lines["place"][at_bus[apart[0]][0][0]], f"feeder '{name}' is disconnected: {cause}")
    faults.raise_any()
    return buses, np.array(parent), np.array(line)


def check_samples(battery: Battery, place: str, faults: Faults) -> None:
    for mode, samples in (("charge", battery.charging), ("discharge", battery.discharging)):
        idle_levels = samples[(samples[:, 1:] == 0).all(axis=1), 0]
        if not np.isfinite(samples).all() or (samples < 0).any() or (samples[:, 0] > 1).any():
            faults.add(place, f"the samples of {mode} need levels from 0 to 1, and powers of 0 or more")
        elif idle_levels.min(initial=1.0) > 0.01 or idle_levels.max(initial=0.0) < 0.99:
            faults.add(place, f"the samples of {mode} need a point without power at level 0, and one at level 1")
