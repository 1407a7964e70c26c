"""PSS/E RAW files of versions 30 to 35. Each section is used, or cannot change a result, or is refused by name."""

from dataclasses import replace
from pathlib import Path

from ...errors import some_of
from ...network.elements import Branches, Buses, DcLines, Generators, Network
from ...network.names import long_names_by_name
from ...network.service import unsupplied_buses
from ...network.unmodelled import Purpose, Unmodelled
from .branches import add_branches, add_substation_switches
from .dc_lines import add_dc_lines
from .grid import BASE_MVA, Grid, table_of
from .injections import add_injections
from .records import read_records

RAW_FORMAT = "PSS/E"


def read_raw(path: Path, purpose: Purpose) -> Network:
    """Areas, zones, owners, transfers and the solver's settings are parsed and not used, since a study finds its own
    dispatch."""
    grid = Grid(read_records(path), is_ac=purpose.is_ac)
    add_branches(grid)
    add_injections(grid)
    add_dc_lines(grid)
    add_substation_switches(grid)
    # Only a redispatch runs a power flow. An optimisation chooses every generator's voltage.
    if purpose.is_ac and purpose.is_market and grid.remote_controls:
        what = "the control of other buses' voltages by generators, which would hold their own"
        grid.left_out["remote-voltage-control", what] = grid.remote_controls
    if switches := [row["name"] for row in grid.branches if row.get("is_switch") and row["in_service"]]:
        grid.noted['These branches are switches or have no impedance, so "n-1" does not open them'] = switches
    for number, row in enumerate(grid.branches, start=1):
        row["row"] = number
    for row in grid.generators:
        row["v_pu"] = grid.buses[row["bus"]].get("held_pu", 1.0)
    network = Network(
        source=str(path),
        base_mva=BASE_MVA,
        buses=table_of(Buses, list(grid.buses.values())),
        branches=table_of(Branches, grid.branches),
        generators=table_of(Generators, grid.generators),
        dc_lines=table_of(DcLines, grid.dc_lines),
        bus_aliases=grid.aliases,
        generator_aliases={row["name"].replace("-G ", "-G"): row["name"] for row in grid.generators},
        branch_groups={label: names for label, names in grid.branch_groups.items() if names},
        long_names={
            table: long_names_by_name((row["name"] for row in rows), (row.get("long_name") for row in rows))
            for table, rows in (("buses", [*grid.buses.values()]), ("branches", grid.branches))
        },
        format=RAW_FORMAT,
        notes=tuple(f"{note}: {some_of(dict.fromkeys(names))}." for note, names in grid.noted.items()),
        unmodelled=tuple(Unmodelled(name, f"{what} ({some_of(own)})") for (name, what), own in grid.left_out.items()),
    )
    if not len(network.buses):
        return network
    # An island that open switches have cut off is as ordinary here as a bus that is out of service.
    is_live = network.buses.in_service & ~unsupplied_buses(network, purpose)
    return replace(network, buses=replace(network.buses, in_service=is_live))
