"""Named checks of a network, and notes on data that is legal but probably not meant. None repairs anything."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from ..arrays import Flags, Floats
from ..errors import Faults, nearest, some_of
from .elements import Network, StorageUnits, Table
from .topology import topology

BUS_COLUMNS = ("bus", "from_bus", "to_bus")
ELEMENT_NOUNS = {
    "buses": "bus",
    "branches": "branch",
    "generators": "generator",
    "renewables": "renewable site",
    "dc_lines": "DC line",
    "storage": "store",
}
ORDERED_LIMITS = (
    ("v_min_pu", "v_max_pu"),
    ("angle_min_deg", "angle_max_deg"),
    ("p_min_mw", "p_max_mw"),
    ("q_min_mvar", "q_max_mvar"),
    ("q_from_min_mvar", "q_from_max_mvar"),
    ("q_to_min_mvar", "q_to_max_mvar"),
)
MAX_AC_LOSS_SHARE = 0.3
"""No AC grid can lose more of its generation than this."""
MAY_BE_INFINITE = {name for pair in ORDERED_LIMITS for name in pair} | {"rating_mva", "ramp_up_mw", "ramp_down_mw"}
AC_COLUMNS = {name for pair in ORDERED_LIMITS for name in pair if name[0] in "vq"} | {"v_pu", "q_mvar"}
MAY_BE_ABSENT = {"emergency_rating_mva", "mvar_per_mw", "latitude_deg", "longitude_deg", "charge_mw", "initial_mwh"}


def check_names(network: Network, faults: Faults) -> None:
    """Names are unique, and every element hangs on a bus that exists."""
    if not len(network.buses):
        faults.add(network.source, "the network has no buses")
    for key, table in network.tables.items():
        seen: Counter[str] = Counter()
        for name, place in zip(table.name.tolist(), table.place.tolist(), strict=True):
            seen[name] += 1
            if seen[name] > 1:
                faults.add(place, f"there is already a {ELEMENT_NOUNS[key]} named '{name}'")
        for column, values in table.columns():
            if column in BUS_COLUMNS:
                for count, row in enumerate(np.flatnonzero(~np.isin(values, network.buses.name))):
                    hint = nearest(values[row], network.buses.name) if count < 10 else ""
                    faults.add(table.place[row], f"{column} '{values[row]}' does not exist{hint}")


def check_physics(network: Network, faults: Faults, *, is_ac: bool = True) -> None:
    """The elements in service describe a grid that the equations can hold."""
    if not (np.isfinite(network.base_mva) and network.base_mva > 0):
        faults.add(network.source, f"the base power must be positive, not {network.base_mva:g} MVA")
    if network.shedding_power_factor is not None and not 0 < network.shedding_power_factor <= 1:
        faults.add(network.source, f"the shedding power factor {network.shedding_power_factor:g} is outside (0, 1]")
    for key, table in network.tables.items():
        _check_numbers(table, ELEMENT_NOUNS[key], faults, () if is_ac else AC_COLUMNS)
    buses, branches, generators = network.buses, network.branches, network.generators
    _flag(faults, buses, "bus", (buses.v_max_pu <= 0) & is_ac, "v_max_pu must be positive")
    _flag(faults, buses, "bus", np.abs(buses.latitude_deg) > 90, "its latitude is beyond 90 degrees")
    _flag(faults, branches, "branch", (branches.r_pu == 0) & (branches.x_pu == 0), "its impedance is zero")
    _flag(faults, branches, "branch", branches.from_bus == branches.to_bus, "both ends are at one bus")
    _flag(faults, branches, "branch", branches.tap <= 0, "its tap must be positive")
    negative = (branches.rating_mva < 0) | (branches.emergency_rating_mva < 0)
    _flag(faults, branches, "branch", negative, "its rating is negative")
    _flag(faults, network.renewables, "renewable site", network.renewables.capacity_mw < 0, "its capacity is negative")
    for table, noun in ((generators, "generator"), (network.dc_lines, "DC line")):
        _flag(faults, table, noun, (table.ramp_up_mw < 0) | (table.ramp_down_mw < 0), "a ramp limit is negative")
    _check_storage(network.storage, faults)
    for row, curves in enumerate(zip(generators.cost, generators.reactive_cost, strict=True)):
        for cause in filter(None, (curve.fault() for curve in curves)):
            faults.add(generators.place[row], f"generator '{generators.name[row]}': {cause}")
    for row, curve in enumerate(network.dc_lines.cost):
        if fault := curve.fault():
            faults.add(network.dc_lines.place[row], fault)


def _check_storage(storage: StorageUnits, faults: Faults) -> None:
    for name in ("power_mw", "energy_mwh", "charge_mw", "inflow_mw", "initial_mwh"):
        _flag(faults, storage, "store", getattr(storage, name) < 0, f"{name} is negative")
    for name in ("charge_efficiency", "discharge_efficiency", "standing_loss_per_h"):
        _flag(faults, storage, "store", abs(getattr(storage, name) - 0.5) > 0.5, f"{name} is a share, from 0 to 1")
    _flag(faults, storage, "store", storage.discharge_efficiency == 0, "discharge_efficiency must be above 0")
    _flag(faults, storage, "store", np.isinf(storage.charge_mw) | np.isinf(storage.initial_mwh), "a size is infinite")


def check_supply(network: Network, faults: Faults, reached: Collection[str] = ()) -> None:
    buses = network.buses
    stranded = ~supplied_buses(network, reached) & ((buses.load_mw != 0) | (buses.load_mvar != 0))
    _flag(faults, buses, "bus", stranded, "its load has no path to a generator")


def check_dc_model(network: Network, faults: Faults) -> None:
    """DC flow divides by the reactance alone."""
    _flag(faults, network.branches, "branch", network.branches.x_pu == 0, "the DC model needs a reactance other than 0")


def check_least_output(network: Network, load_mw: Floats, faults: Faults, *, is_ac: bool, when: str = "") -> None:
    """Generators must have somewhere to put their least output. `load_mw` is by bus."""
    lines, island = network.dc_lines, topology(network).island * (not len(network.dc_lines))
    min_mw = np.bincount(island[network.generator_index], network.generators.p_min_mw, island.max() + 1)
    demand_mw = np.bincount(island, load_mw + network.buses.shunt_mw)
    lost_mw = (
        lines.loss_mw.sum()
        + lines.loss_share @ np.clip(lines.p_max_mw, 0, 1e9)
        + is_ac * MAX_AC_LOSS_SHARE * np.maximum(min_mw, 0.0)
    )
    for at in np.flatnonzero(min_mw - lost_mw > demand_mw + 1e-3):
        where = f" in the island of bus {network.buses.name[np.argmax(island == at)]}" if len(demand_mw) > 1 else ""
        figures = f"add up to {min_mw[at]:,.6g} MW{where}, and the whole load is {demand_mw[at]:,.6g} MW{when}"
        faults.add(
            network.source, f"the generators' least outputs {figures}; lower them, or take a unit out of service"
        )


def check_has_costs(network: Network, faults: Faults) -> None:
    if not any(curve.points or curve.degree for curve in network.generators.cost):
        faults.add(network.source, "no generator has a cost, and this study minimises the cost of generation")


def supplied_buses(network: Network, reached: Collection[str] = ()) -> Flags:
    """The buses whose island holds a generator, a renewable site, a store, the end of a DC line or a `reached` bus."""
    island = topology(network).island
    lines = network.dc_lines
    sources = np.concatenate([network.generators.bus, network.renewables.bus, lines.from_bus, lines.to_bus])
    sources = np.array([*sources, *network.storage.bus, *(bus for bus in reached if bus in network.bus_index)], str)
    return np.isin(island, island[network.locate(sources)])


def _check_numbers(table: Table, noun: str, faults: Faults, unused: Collection[str]) -> None:
    columns = {name: values for name, values in table.columns() if name not in unused}
    for name, values in columns.items():
        if values.dtype == float and name not in MAY_BE_ABSENT:
            bad = np.isnan(values) if name in MAY_BE_INFINITE else ~np.isfinite(values)
            _flag(faults, table, noun, bad, f"{name} is not a finite number")
    for low, high in ORDERED_LIMITS:
        if low in columns:
            lower, upper = columns[low], columns[high]
            for row in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
                cause = f"the limits are the wrong way round: {low} is {lower[row]:g} and {high} is {upper[row]:g}"
                faults.add(table.place[row], f"{noun} '{table.name[row]}': {cause}")


def _flag(faults: Faults, table: Table, noun: str, offending: Flags, cause: str) -> None:
    for row in np.flatnonzero(offending):
        faults.add(table.place[row], f"{noun} '{table.name[row]}': {cause}")


MAX_LIKELY_SPAN_RAD = 20.0


def oddities(network: Network) -> list[str]:
    branches, lines, notes = network.branches, network.dc_lines, []
    rows = set(map(str, branches.row.tolist()))
    pairs = zip(branches.name.tolist(), branches.row.tolist(), strict=True)
    if confused := [(name, row) for name, row in pairs if name in rows and name != str(row)]:
        name, row = confused[0]
        notes.append(
            f"Some branches have numbers as names: the one named {name} is in row {row}. A bare number such as {name} "
            f'is always a row. Text is first taken as a name, so "{name}" is that branch, and so is {name} as a key of '
            f"network.ratings or in a table's cell. branch-{name} is the row there."
        )
    creates_energy = ((lines.p_min_mw < 0) & (lines.loss_share > 0)) | ((lines.p_max_mw > 0) & (lines.loss_share < 0))
    if creates_energy.any():
        notes.append(
            "These DC lines can create energy, as they do in the file's own tool: "
            f"{some_of(lines.name[creates_energy])}. "
            "A loss turns into a gain when the flow runs backwards, so give each direction a line of its own."
        )
    if len(closed := branches.name[np.flatnonzero(branches.rating_mva == 0)]):
        notes.append(
            "These branches have a rating of 0, so they carry nothing and tie the angles of their ends: "
            f"{some_of(closed)}."
        )
    is_rated = np.isfinite(branches.rating_mva)
    spans_rad = np.abs(branches.x_pu[is_rated]) * branches.rating_mva[is_rated] / network.base_mva
    if len(spans_rad) and np.median(spans_rad) > MAX_LIKELY_SPAN_RAD:
        notes.append(
            "Most branches could not reach their ratings at any angle. Are the reactances in ohms? They must be "
            "per unit."
        )
    return notes
