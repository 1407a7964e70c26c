"""The branches of a RAW file: lines, switches, and transformers with their impedance correction tables."""

import math
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Phasors
from ...errors import InputError
from .grid import BASE_MVA, Grid, Row, limit
from .records import MIN_DIVISOR, Record

SWITCH_X_PU = 1e-6
"""The reactance of a branch that has none. It stays a branch, so its rating holds and an outage can open it."""
ZERO_IMPEDANCE_PU = 1e-4
"""PSS/E's default threshold, THRSHZ."""
SWITCH_MARKS = ("@", "*")
"""The first character in the identifier of a breaker, and of a switch."""
PAIRS = ("1-2", "2-3", "3-1")
WINDING_OUT = (4, 2, 3)
"""The STAT that takes out only the first, the second or the third winding."""
PHASE_CONTROLS = (3, 5)


class CorrectionTable(NamedTuple):
    position: Floats
    factor: Phasors

    def at(self, ratio_pu: float, angle_deg: float) -> complex:
        """A table that reaches beyond the ratios 0.5 to 1.5 is one of angles. Its end points hold beyond them."""
        is_of_angles = self.position[0] < 0.5 or self.position[-1] > 1.5
        return complex(np.interp(angle_deg if is_of_angles else ratio_pu, self.position, self.factor))


class Winding(NamedTuple):
    record: Record
    bus: Row
    ratio_pu: float
    """Of its bus's base voltage."""
    nominal_pu: float
    """Its rated voltage, on the same base."""


def add_branches(grid: Grid) -> None:
    """The rows are the lines, the transformers of two windings, the first, second and third windings of the others,
    and then the switching devices."""
    for record in grid.file["branch"]:
        _add_line(grid, record)
    tables = {
        record.integer("I"): _correction_table(record, grid.file.version)
        for record in grid.file["impedance correction"]
    }
    transformers = [_transformer(grid, record, tables) for record in grid.file["transformer"]]
    grid.branches += [rows[0] for rows in transformers if len(rows) == 1]
    grid.branches += [rows[at] for at in range(3) for rows in transformers if len(rows) == 3]
    for record in grid.file["system switching device"]:
        _add_line(grid, record)
    if groupings := grid.file["multi-section line"]:
        between = defaultdict[frozenset[str], list[str]](list)
        for row in grid.branches:
            between[frozenset(row[end].partition(".")[0] for end in ("from_bus", "to_bus"))].append(row["name"])
        for record in groupings:
            try:
                _add_multi_section_line(grid, record, between)
            except InputError as error:  # The grouping only serves a .con file.
                grid.noted["A .con file cannot open these multi-section lines, which have a fault"].append(str(error))


def add_substation_switches(grid: Grid) -> None:
    """One between two buses is a branch. One within a bus carries at most half of all that can enter and leave it."""
    if not grid.substation_switches:
        return
    reach_mva = defaultdict[str, float](float)
    for name, bus in grid.buses.items():
        reach_mva[name] = math.hypot(bus["load_mw"], bus["load_mvar"]) + math.hypot(bus["shunt_mw"], bus["shunt_mvar"])
    for record, start, end in grid.substation_switches:
        if start != end:
            row: Row = {"name": f"S-{start}-{end}-{record.text('NI')}-{record.text('NJ')}-{record.text('CKT', '1')}"}
            row |= {"place": record.place, "in_service": True, "from_bus": start, "to_bus": end}
            grid.branches.append(
                row | {"x_pu": _least_x_pu(grid, record), "is_switch": True} | _ratings(grid, record, "NXFRAT")
            )
    for row in (*grid.branches, *grid.dc_lines, *grid.generators):
        if row["in_service"]:
            sizes = (row.get(key, 0.0) for key in ("rating_mva", "emergency_rating_mva", "p_max_mw", "p_min_mw"))
            size_mva = max(abs(size) for size in sizes if not math.isnan(size))
            for key in ("bus", "from_bus", "to_bus"):
                reach_mva[row.get(key, "")] += size_mva
    for record, start, end in grid.substation_switches:
        if start == end and grid.buses[start]["in_service"] and 0 < record.number("RATE1", 0.0) < reach_mva[start] / 2:
            name = record.text("NAME").strip() or f"{record.text('NI')}-{record.text('NJ')}"
            grid.left_out["switch-ratings", "the ratings of switches in substations"].append(f"{name} at bus {start}")


def _add_line(grid: Grid, record: Record) -> None:
    start, end, circuit = grid.number(record, "I"), grid.number(record, "J"), record.text("CKT", "1")
    is_device, scale = record.kind != "branch", BASE_MVA / grid.file_base_mva
    r_pu, x_pu = record.number("R", 0.0), record.number("X", ZERO_IMPEDANCE_PU if is_device else None)
    is_switch = is_device or circuit.startswith(SWITCH_MARKS) or r_pu == x_pu == 0
    is_short = is_switch and r_pu == 0 and abs(x_pu) <= ZERO_IMPEDANCE_PU
    at_from, at_to = (
        complex(record.number(f"G{side}", 0.0), record.number(f"B{side}", 0.0) + record.number("B", 0.0) / 2) / scale
        for side in "IJ"
    )
    row = {
        "name": f"L-{start}-{end}-{circuit}",
        "place": record.place,
        "in_service": bool(record.integer("STAT", 1, range(3 if is_device else 2))),
        "from_bus": grid.bus_of(start, "B", circuit, end)["name"],
        "to_bus": grid.bus_of(end, "B", circuit, start)["name"],
        "r_pu": r_pu * scale,
        "x_pu": _least_x_pu(grid, record) if is_short else x_pu * scale,
        "is_switch": is_switch,
    }
    grid.branches.append(row | _shunts(at_from, at_to) | _ratings(grid, record, "NXFRAT"))
    _add_label(grid, record, [row])


def _add_label(grid: Grid, record: Record, rows: list[Row]) -> None:
    """A label that several branches bear names none of them."""
    if label := record.text("NAME").strip():
        for row in rows:
            row["long_name"] = label
        grid.branch_groups[label] = () if label in grid.branch_groups else tuple(row["name"] for row in rows)


def _add_multi_section_line(grid: Grid, record: Record, between: dict[frozenset[str], list[str]]) -> None:
    """Its dummy buses have two branches each, so the buses alone identify its sections."""
    dummies = (at for at in range(record.layout["DUM1"], len(record.fields)) if record.written(at) not in ("", "0"))
    path = [grid.number(record, at) for at in (0, *dummies, 1)]
    name = f"L-{path[0]}-{path[-1]}-{record.text('ID', '&1').strip()}"
    sections = [between.get(frozenset(ends), []) for ends in pairwise(path)]
    for ends, found in zip(pairwise(path), sections, strict=True):
        if not found:
            raise record.fault(f"no branch joins the buses {ends[0]} and {ends[1]}")
    grid.branch_groups[name] = tuple(each for found in sections for each in found)


def _least_x_pu(grid: Grid, record: Record) -> float:
    """For a branch without reactance. In AC, rounding keeps Ipopt from holding a rating on the smaller one."""
    return ZERO_IMPEDANCE_PU if grid.is_ac and record.number("RATE1", 0.0) else SWITCH_X_PU


def _shunts(at_from: complex, at_to: complex) -> Row:
    total, skew = at_from + at_to, at_from - at_to
    return {"g_pu": total.real, "b_pu": total.imag, "g_skew_pu": skew.real, "b_skew_pu": skew.imag}


def _ratings(grid: Grid, record: Record, units_key: str) -> Row:
    """`units_key` is the header's field that says whether these ratings are currents."""
    normal_mva, second_mva, third_mva = (limit(record, f"RATE{number}", 0.0) for number in "123")
    is_current = grid.file.header.number(units_key, float(units_key == "NXFRAT")) > 0
    return {
        "rating_mva": normal_mva or math.inf,
        "emergency_rating_mva": (normal_mva and (third_mva or second_mva)) or math.nan,
        "limits_current": is_current,
    }


def _correction_table(record: Record, version: int) -> CorrectionTable:
    """From version 34 on, the factors are complex. A factor of 0 ends the table."""
    width = 3 if version >= 34 else 2
    values = [line.number(at, 0.0) for line in (record, *record.parts) for at in range(len(line.fields))][1:]
    points = np.array(values + [0.0] * (-len(values) % width)).reshape(-1, width)
    factor = points[:, 1] + 1j * points[:, 2:].sum(axis=1)
    is_given = np.logical_and.accumulate(factor != 0)
    if not is_given.any() or (np.diff(points[is_given, 0]) < MIN_DIVISOR).any():
        raise record.fault("a table needs at least one point, and its ratios or angles must rise")
    return CorrectionTable(points[is_given, 0], factor[is_given])


def _transformer(grid: Grid, record: Record, tables: dict[int, CorrectionTable]) -> list[Row]:
    """PSS/E has an ideal transformer at each winding, with the impedance between them and the magnetising admittance
    at the first bus. Three windings meet at a star point."""
    impedances, *lines = record.parts
    numbers, circuit = [grid.number(record, key) for key in "IJK"[: len(lines)]], record.text("CKT", "1")
    name, status = "-".join(["T", *numbers, circuit]), record.integer("STAT", 1, range(5 if len(lines) == 3 else 2))
    windings = [
        _winding(record, line, grid.bus_of(number, str(len(lines)), circuit, *numbers[:at], *numbers[at + 1 :]))
        for at, (number, line) in enumerate(zip(numbers, lines, strict=True))
    ]
    is_live = [
        status not in (0, out) and each.bus["in_service"] for out, each in zip(WINDING_OUT, windings, strict=False)
    ]
    if len(windings) == 2:
        first, second = windings
        impedance = _impedance(grid, record, PAIRS[0]) * _correction(grid, record, first, tables, all(is_live))
        far_bus, legs = second.bus["name"], [(first.ratio_pu / second.ratio_pu, impedance * second.ratio_pu**2)]
        is_live = [all(is_live)]
    else:
        between = [_impedance(grid, record, pair) for pair in PAIRS]
        factors = [_correction(grid, record, each, tables, live) for each, live in zip(windings, is_live, strict=True)]
        if record.flag("ZCOD", 0):
            between, factors = [own * factor for own, factor in zip(between, factors, strict=True)], [1, 1, 1]
        legs = [
            (each.ratio_pu, factors[at] * (sum(between) / 2 - between[(at + 1) % 3]))
            for at, each in enumerate(windings)
        ]
        far_bus = f"{name} star"
        star = {"name": far_bus, "place": record.place, "in_service": any(is_live), "area": windings[0].bus["area"]}
        # No operator watches its voltage.
        star |= {"type": "pq", "base_kv": 1.0, "v_min_pu": 0.5, "v_max_pu": 1.5}
        star |= {"v_pu": impedances.number("VMSTAR", 1.0), "angle_deg": impedances.number("ANSTAR", 0.0)}
        grid.buses[far_bus] = star | dict.fromkeys(("load_mw", "load_mvar", "shunt_mw", "shunt_mvar"), 0.0)
    rows = []
    for at, (winding, (tap, impedance), live) in enumerate(zip(windings, legs, is_live, strict=False)):
        row: Row = {"name": name} if len(legs) == 1 else {"name": f"{name} winding {at + 1}", "transformer": name}
        row |= {
            "place": record.place,
            "in_service": live,
            "from_bus": winding.bus["name"],
            "to_bus": far_bus,
            "r_pu": impedance.real,
            "x_pu": impedance.imag if abs(impedance.imag) > SWITCH_X_PU else _least_x_pu(grid, winding.record),
            "tap": tap,
            "shift_deg": winding.record.number("ANG", 0.0),
        }
        # Our shunts stand behind the ideal transformer.
        row |= _shunts(_magnetising(grid, record, winding) * tap**2 if at == 0 else 0j, 0j)
        rows.append(row | _ratings(grid, winding.record, "XFRRAT"))
        if live:
            _note_control(grid, winding.record, row["name"])
    _add_label(grid, record, rows)
    return rows


def _winding(transformer: Record, record: Record, bus: Row) -> Winding:
    """CW says whether WINDV is per unit of the bus's base voltage, in kV, or per unit of NOMV."""
    units, base_kv, nominal_kv = transformer.integer("CW", 1, range(1, 4)), bus["base_kv"], record.number("NOMV", 0.0)
    if base_kv < MIN_DIVISOR and (units == 2 or (units == 3 and nominal_kv)):
        raise record.fault(f"its voltage is in kV, so bus {bus['name']} needs a base voltage")
    nominal_pu = record.positive("NOMV") / base_kv if nominal_kv and base_kv >= MIN_DIVISOR else 1.0
    if units == 2:
        return Winding(record, bus, record.positive("WINDV", base_kv) / base_kv, nominal_pu)
    return Winding(record, bus, record.positive("WINDV", 1.0) * (nominal_pu if units == 3 else 1.0), nominal_pu)


def _impedance(grid: Grid, transformer: Record, pair: str) -> complex:
    """CZ says whether it is on the system's base or the winding's, or is a load loss in W and a magnitude."""
    units, record = transformer.integer("CZ", 1, range(1, 4)), transformer.parts[0]
    r_pu, x_pu = record.number(f"R{pair}", 0.0), record.number(f"X{pair}")
    own_mva = grid.file_base_mva if units == 1 else record.positive(f"SBASE{pair}", grid.file_base_mva)
    if units == 3:
        r_pu /= 1e6 * own_mva
        if abs(x_pu) < abs(r_pu):
            raise record.fault(f"the load loss R{pair} alone gives more impedance than X{pair}")
        x_pu = math.copysign(math.sqrt(x_pu**2 - r_pu**2), x_pu)
    return complex(r_pu, x_pu) * BASE_MVA / own_mva


def _magnetising(grid: Grid, transformer: Record, first: Winding) -> complex:
    """CM says whether it is on the system's base, or a no-load loss in W and an exciting current at rated voltage."""
    given = complex(transformer.number("MAG1", 0.0), transformer.number("MAG2", 0.0))
    if transformer.integer("CM", 1, range(1, 3)) == 1 or not given:
        return given * grid.file_base_mva / BASE_MVA
    loss_mw, drawn_mva = given.real / 1e6, given.imag * transformer.parts[0].positive("SBASE1-2", grid.file_base_mva)
    return complex(loss_mw, -math.sqrt(max(drawn_mva**2 - loss_mw**2, 0.0))) / BASE_MVA / first.nominal_pu**2


def _correction(
    grid: Grid, transformer: Record, winding: Winding, tables: dict[int, CorrectionTable], is_live: bool
) -> complex:
    if not (number := winding.record.integer("TAB", 0)) or not is_live:
        return 1.0
    if number not in tables:
        what = "impedance correction tables that transformers name and the file lacks"
        grid.left_out["correction-tables", what].append(f"table {number} in {winding.record.place}")
        return 1.0
    off_nominal = winding.ratio_pu / (1.0 if transformer.integer("CW", 1) == 1 else winding.nominal_pu)
    return tables[number].at(off_nominal, winding.record.number("ANG", 0.0))


def _note_control(grid: Grid, winding: Record, name: str) -> None:
    """A negative COD is a control that is switched off, and one of voltage needs a bus to watch."""
    code = winding.integer("COD", 0, range(-5, 6))
    if code <= 0 or winding.number("RMA", 1.1) <= winding.number("RMI", 0.9):
        return
    if code in PHASE_CONTROLS:
        grid.left_out["phase-shifter-control", "the control of phase shifters, which would stay as they are"].append(
            name
        )
    elif grid.is_ac and (code != 1 or winding.text("CONT", "0") != "0"):
        grid.left_out["tap-control", "the control of taps, which would stay as they are"].append(name)
