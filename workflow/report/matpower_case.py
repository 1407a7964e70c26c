"""One solved state as a MATPOWER case, whose power flow gives that state again in the user's own tool."""

import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...cases.errors import InputError
from ...cases.network.topology import islands_with, references_of
from ...cases.whole_files import write_whole
from ...solvers.checks.grid import summed_by_bus
from ...solvers.operation.views import StateView
from ..formatting import printable
from ..store.ownership import head_of

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
NO_LIMIT = 1e6
HEADER = """function mpc = {function}
% Written by gridworth: {state}. Check it with {command}.
% A bus's load is net of what is shed, and of renewable sites, DC lines, storage and flexibility.
mpc.version = '2';
mpc.baseMVA = {base_mva!r};
"""


def write_case(view: StateView, path: Path) -> None:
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
