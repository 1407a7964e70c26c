"""The solved states of one coalition: as tables, as JSON, and as MATPOWER cases for the user's own tool."""

import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...cases.arrays import Floats
from ...cases.errors import InputError, count_of
from ...cases.network.topology import islands_with, references_of
from ...cases.whole_files import write_whole
from ...solvers.checks.grid import summed_by_bus
from ...solvers.views import StateView
from ..formatting import amount, printable
from ..store.ownership import head_of
from ..store.results import GameResults
from .tables import Table
from .terminal import without_nan

MAX_ROWS = 10
NOTICEABLE_MW = 1e-3
SINGULAR = {"branches": "branch", "buses": "bus", "generators": "generator", "other_supply": "bus"}
OTHER_SUPPLY = "from renewables, DC lines, storage and flexibility (MW)"
PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
NO_LIMIT = 1e6
HEADER = """function mpc = {function}
% Written by gridworth: {state}. Check it with {command}.
% A bus's load is net of what is shed, and of renewable sites, DC lines, storage and flexibility.
mpc.version = '2';
mpc.baseMVA = {base_mva!r};
"""


def state_tables(view: StateView, main: GameResults) -> list[Table]:
    """The rows that matter most come first. Prices are per hour of this state, whatever its weight."""
    network, (at_from, _), moved_mw = view.network, view.flows_mva, view.generation_mva.real - view.before_mw
    per = "MW/MW" if main.game.metrics["objective"].units == "MW" else f"{main.study['currency']}/MWh"
    weight, loading = view.weight or np.nan, view.loading_percent
    price, rating_price = view.prices.load / weight, view.prices.rating * view.is_binding / weight

    def in_ac(label: str, values: Floats) -> dict[str, Floats]:
        return {label: values} if view.model == "ac" else {}

    def table(
        name: str, names: Any, importance: tuple[Floats, ...], columns: dict[str, Any], is_listed: Any = None
    ) -> Table:
        rows = list(zip(names.tolist(), *(np.asarray(each).tolist() for each in columns.values()), strict=True))
        order = np.lexsort([-np.nan_to_num(np.round(each, 3)) for each in importance[::-1]])
        return Table(
            name,
            name.capitalize(),
            (SINGULAR[name], *columns),
            [rows[at] for at in order if is_listed is None or is_listed[at]],
        )

    branches = {
        "buses": [network.corridor_name(at) for at in range(len(loading))],
        "flow (MW)": at_from.real,
        **in_ac("flow (MVAr)", at_from.imag),
        "limit (MVA)": np.where(np.isnan(loading), np.nan, view.capacity_mva),
        "loading (%)": loading,
        f"shadow price ({per})": rating_price,
    }
    buses = {
        **in_ac("voltage (p.u.)", view.v_pu),
        "angle (deg)": np.degrees(view.angle_rad),
        "load (MW)": view.load_mw,
        "shed (MW)": view.shed_mw,
    }
    units = {
        "output (MW)": view.generation_mva.real,
        **in_ac("output (MVAr)", view.generation_mva.imag),
        "redispatch (MW)": moved_mw,
    }
    other_mw = view.load_mw - view.shed_mw - view.demand_mva.real
    return [
        table("branches", network.branches.name, (loading,), branches, view.branch_share > 0),
        table("buses", network.buses.name, (view.shed_mw, price), buses | {f"nodal price ({per})": price}),
        table("generators", network.generators.name, (np.abs(moved_mw),), {"bus": network.generators.bus} | units),
        table(
            "other_supply", network.buses.name, (np.abs(other_mw),), {OTHER_SUPPLY: other_mw}, np.abs(other_mw) > 0.01
        ),
    ]


def states_json(main: GameResults, names: list[str], objective: float, views: list[StateView]) -> dict[str, Any]:
    states = [
        {"name": view.name, "shed_mw": float(view.shed_mw.sum())}
        | {table.name: table.as_records() for table in state_tables(view, main)}
        for view in views
    ]
    units = main.game.metrics["objective"].units
    return without_nan({"coalition": names, "objective": objective, "units": units, "states": states})


def states_text(main: GameResults, names: list[str], objective: float, views: list[StateView]) -> str:
    quantity, who = main.game.metrics["objective"], f"{main.game.title}. With {', '.join(names) or 'no player'}"
    lines = [
        f"{who}:" if np.isnan(objective) else f"{who}, the {quantity.label} is {amount(objective, quantity.units)}."
    ]
    for view in views:
        shed_mw, binding = float(view.shed_mw.sum()), count_of(int(view.is_binding.sum()), "rating")
        shed = f"{amount(shed_mw, 'MW')} shed" if shed_mw > NOTICEABLE_MW else "no load shed"
        lines += ["", f"== {view.name[0].upper()}{view.name[1:]}: {shed}, {binding} binding"]
        for table in state_tables(view, main):
            if table.rows:
                lines += ["", *table.as_lines(MAX_ROWS, "--json has them all")]
    return "\n".join(lines)


def write_case(view: StateView, path: Path) -> None:
    """A power flow of the case gives this state again."""
    if path.suffix != ".m":
        raise InputError(f"--matpower {path}: the file's name must end in .m")
    function = re.sub(r"^(?=[\d_])", "case", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
    command, names = "runpf" if view.model == "ac" else "rundcpf", view.network.buses.name.tolist()
    text = HEADER.format(
        function=function, state=printable(view.name), command=command, base_mva=float(view.network.base_mva)
    )
    for name, columns in _matrices(view).items():
        rows = np.column_stack(np.broadcast_arrays(*columns)).tolist()
        text += (
            f"mpc.{name} = [\n" + "".join("\t".join(f"{cell:.12g}" for cell in row) + ";\n" for row in rows) + "];\n"
        )
    quoted = (printable(name).replace("'", "''") for name in names)
    text += "mpc.bus_name = {\n" + "".join(f"'{name}';\n" for name in quoted) + "};\n"
    try:
        if (head := head_of(path)) is None or (head and not _is_signed(path.read_bytes())):
            raise InputError(
                f"--matpower {path}: this file exists, and is not as gridworth wrote it. Give another name"
            )
        write_whole([(path, _signed(text.encode()))])
    except OSError as error:
        raise InputError(f"--matpower {path}: {error.strerror}") from None


def _signed(case: bytes) -> bytes:
    """The checksum tells a case that may be replaced from one that the user has edited."""
    return case + b"%% Checksum %08x\n" % zlib.crc32(case)


def _is_signed(content: bytes) -> bool:
    return content == _signed(content[: -len(_signed(b""))])


def _matrices(view: StateView) -> dict[str, list[Any]]:
    network, share, is_ac = view.network, view.branch_share, view.model == "ac"
    buses, branches, units, at = network.buses, network.branches, network.generators, network.generator_index
    has_numbers = all(re.fullmatch(r"[1-9]\d{0,8}", name, re.ASCII) for name in buses.name.tolist())
    number = buses.name.astype(int) if has_numbers else np.arange(1, len(buses) + 1)

    def by_bus(where: Any, amounts: Any) -> Any:
        return summed_by_bus(network, where, amounts[None] + 0j)[0]

    # MATPOWER's branches have no conductance, and the same charging at both ends. The rest goes to the buses.
    rest, skew = share * branches.g_pu / 2, share * (branches.g_skew_pu + 1j * branches.b_skew_pu) / 2
    moved = by_bus(network.from_index, (rest + skew) / branches.tap**2) + by_bus(network.to_index, rest - skew)
    load, shunt = view.demand_mva, buses.shunt_mw + 1j * buses.shunt_mvar + is_ac * network.base_mva * moved
    island, has_unit = islands_with(network, share > 0), np.isin(np.arange(len(buses)), at[view.generator_on])
    kind = np.where(np.isin(island, island[has_unit]), np.where(has_unit, PV, PQ), ISOLATED)
    for reference in references_of(network, island):
        kind[([reference] if has_unit[reference] else np.flatnonzero(has_unit & (island == island[reference])))[:1]] = (
            REFERENCE
        )
    scale, capacity = np.where(share > 0, share, 1.0), np.nan_to_num(view.capacity_mva, posinf=0.0)
    limits = [
        np.clip(each, -NO_LIMIT, NO_LIMIT)
        for each in (units.q_max_mvar, units.q_min_mvar, units.p_max_mw, units.p_min_mw)
    ]
    tap = np.where((branches.tap == 1) & (branches.shift_deg == 0) & (view.steer_rad == 0), 0.0, branches.tap)
    return {
        "bus": [
            *(
                number,
                kind,
                load.real,
                is_ac * load.imag,
                shunt.real,
                shunt.imag,
                1,
                view.v_pu,
                np.degrees(view.angle_rad),
            ),
            *(np.nan_to_num(buses.base_kv), 1, buses.v_max_pu, buses.v_min_pu),
        ],
        "gen": [
            *(number[at], view.generation_mva.real, view.generation_mva.imag, *limits[:2], view.v_pu[at]),
            *(network.base_mva, view.generator_on, *limits[2:], *[0] * 11),
        ],
        "branch": [
            *(number[network.from_index], number[network.to_index], branches.r_pu / scale, branches.x_pu / scale),
            *(branches.b_pu * scale, *[capacity] * 3, tap, branches.shift_deg - np.degrees(view.steer_rad), share > 0),
            *(np.clip(each, -360, 360) for each in (branches.angle_min_deg, branches.angle_max_deg)),
        ],
    }
