"""What stands at the buses of a RAW file: loads, shunts, machines and FACTS devices."""

import math

import numpy as np

from ...network.elements import CapabilityCurve
from .grid import Grid, Row, limit, mvar_per_mw
from .records import MIN_DIVISOR, Record

UNSTATED = 9999.0
"""The default of a machine's limits, in MW or MVAr."""
VOLTAGE_DEPENDENT = "voltage-dependent-loads"
SLIPS = np.geomspace(1e-8, 1.0, 4000)


def add_injections(grid: Grid) -> None:
    readers = {
        "load": _add_load,
        "fixed shunt": _add_fixed_shunt,
        "switched shunt": _add_switched_shunt,
        "generator": _add_machine,
        "induction machine": _add_induction_machine,
        "FACTS device": _add_facts_device,
    }
    for section, add in readers.items():
        for record in grid.file[section]:
            add(grid, record)
    for record in grid.file["GNE device"]:
        if record.parts[0].flag("STATUS"):
            grid.left_out["gne-devices", "GNE devices, whose models are not in the file"].append(record.text("NAME"))


def _bus(grid: Grid, record: Record, terminal_type: str) -> Row:
    return grid.bus_of(grid.number(record, "I"), terminal_type, record.text("ID", "1"))


def _power(record: Record, active: str, reactive: str) -> complex:
    return complex(record.number(active, 0.0), record.number(reactive, 0.0))


def _add_load(grid: Grid, record: Record) -> None:
    """At 1 p.u., less its distributed generation. YQ is a susceptance, so it is negative for an inductive load."""
    bus, current_mva, admittance_mva = _bus(grid, record, "L"), _power(record, "IP", "IQ"), _power(record, "YP", "YQ")
    if not record.flag("STATUS"):
        return
    made_mva = _power(record, "DGENP", "DGENQ") if record.flag("DGENF", 0) else 0j
    grid.add_draw(bus, _power(record, "PL", "QL") + current_mva + admittance_mva.conjugate() - made_mva)
    if grid.is_ac and bus["in_service"] and (current_mva or admittance_mva):
        what = "load of constant current or admittance, which would be of constant power"
        grid.left_out[VOLTAGE_DEPENDENT, what].append(
            f"{(current_mva + admittance_mva).real:,.6g} MW at bus {bus['name']}"
        )


def _add_fixed_shunt(grid: Grid, record: Record) -> None:
    bus = _bus(grid, record, "F")
    if record.flag("STATUS"):
        grid.add_draw(bus, shunt_mva=_power(record, "GL", "BL"))


def _add_switched_shunt(grid: Grid, record: Record) -> None:
    bus = _bus(grid, record, "S")
    if record.flag("STAT"):
        grid.add_draw(bus, shunt_mva=1j * record.number("BINIT", 0.0))
        if record.integer("MODSW", 1, range(7)) and grid.is_ac and bus["in_service"]:
            grid.noted["Switched shunts keep the admittance that the file gives, BINIT, at these buses"].append(
                bus["name"]
            )


def _add_machine(grid: Grid, record: Record) -> None:
    """It runs only at a bus of type 2 or 3. WMOD may derive its reactive power from a power factor."""
    number, identifier = grid.number(record, "I"), record.text("ID", "1")
    name, p_mw = f"B{number}-G{identifier}", record.number("PG", 0.0)
    p_min_mw, p_max_mw = limit(record, "PB", -UNSTATED), limit(record, "PT", UNSTATED)
    if p_min_mw <= -UNSTATED:  # No least output is given, which does not make a pump of it.
        p_min_mw = min(p_mw, p_max_mw, 0.0)
    q_min_mvar, q_max_mvar = limit(record, "QB", -UNSTATED), limit(record, "QT", UNSTATED)
    row: Row = {"q_mvar": record.number("QG", 0.0)}
    mode = record.integer("WMOD", 0, range(5))
    if mode in (2, 3):
        ratio = mvar_per_mw(record, "WPF")
        q_max_mvar = abs(ratio) * max(abs(p_max_mw), abs(p_min_mw)) if ratio else 0.0
        q_min_mvar = -q_max_mvar
        if mode == 3:
            row |= {"mvar_per_mw": ratio, "q_mvar": ratio * p_mw} if ratio else {"q_mvar": 0.0}
        elif grid.is_ac and ratio and p_min_mw >= 0:
            row["capability"] = CapabilityCurve(((0.0, 0.0, 0.0), (1.0, -abs(ratio), abs(ratio))))
    elif mode == 4:
        q_min_mvar = q_max_mvar = row["q_mvar"]
    is_on, code = record.flag("STAT"), grid.bus_codes[number]
    if is_on and code == 1:
        grid.noted["As in PSS/E, these machines are off because their buses have type 1"].append(name)
    elif is_on and code != 4 and p_max_mw >= UNSTATED:
        grid.noted[
            "The file gives no real limit on the output of these generators, so they can supply any load"
        ].append(name)
    holds_voltage = code == 3 or (q_max_mvar > q_min_mvar and mode != 3)
    grid.add_generator(
        _bus(grid, record, "M"),
        record.number("VS", 1.0) if holds_voltage else None,
        record.text("IREG"),
        name=name,
        place=record.place,
        in_service=is_on and code in (2, 3),
        p_mw=p_mw,
        p_min_mw=p_min_mw,
        p_max_mw=p_max_mw,
        q_min_mvar=q_min_mvar,
        q_max_mvar=q_max_mvar,
        **row,
    )


def _add_induction_machine(grid: Grid, record: Record) -> None:
    """A load, which is negative for a generator. PCODE says whether PSET is its mechanical or its electrical power."""
    bus = _bus(grid, record, "I")
    if not (record.flag("STAT") and bus["in_service"]):
        return
    name, drawn_mva = f"{record.text('ID', '1').strip()} at bus {bus['name']}", complex(record.number("PSET"))
    is_electrical = record.integer("PCODE", 1, range(1, 3)) == 2
    if record.number("XM", 0.0):
        drawn_mva = _induction_draw_mva(grid, record, bus["base_kv"], is_electrical)
        if grid.is_ac:
            what = "induction machines, which would draw at any voltage what they draw at 1 p.u."
            grid.left_out[VOLTAGE_DEPENDENT, what].append(name)
    elif grid.is_ac or not is_electrical:
        what = "the losses and reactive power of induction machines whose circuits the file leaves out"
        grid.left_out["induction-machines", what].append(name)
    grid.add_draw(bus, drawn_mva)


def _induction_draw_mva(grid: Grid, record: Record, base_kv: float, is_electrical: bool) -> complex:
    """From the equivalent circuit at 1 p.u., without saturation, at the smallest slip that gives PSET."""
    set_mw, own_mva = record.number("PSET"), record.positive("MBASE", grid.file_base_mva)
    rated_kv = record.number("RATEKV", 0.0)
    v_pu = base_kv / rated_kv if min(base_kv, rated_kv) > MIN_DIVISOR else 1.0
    direction = math.copysign(1.0, set_mw)
    slip, x1_pu = direction * SLIPS, 1j * record.number("X1", 0.0)
    second_cage = (record.number("R2", 0.0) or 999.0) / slip + 1j * record.number("X2", 999.0)
    first_cage = record.positive("R1") / slip
    with np.errstate(all="ignore"):
        if record.integer("TCODE", 1, range(1, 3)) == 1:
            rotor = 1 / (1 / (first_cage + x1_pu) + 1 / second_cage)
        else:
            rotor = x1_pu + 1 / (1 / first_cage + 1 / second_cage)
        air_gap = 1 / (1 / (rotor + 1j * record.number("X3", 0.0)) + 1 / (1j * record.positive("XM")))
        current = v_pu / (_power(record, "RA", "XA") + air_gap)
        drawn_mva = v_pu * current.conj() * own_mva
        power_mw = drawn_mva.real if is_electrical else np.abs(current) ** 2 * air_gap.real * (1 - slip) * own_mva
        reaches = direction * power_mw >= abs(set_mw)
        if not (reaches.any() and np.isfinite(drawn_mva).all()):
            raise record.fault(f"the machine stalls before it reaches PSET, {set_mw:g} MW")
        stable = slice(int(np.argmax(reaches)) + 1)
        found_mva = complex(np.interp(abs(set_mw), direction * power_mw[stable], drawn_mva[stable]))
    return complex(set_mw, found_mva.imag) if is_electrical else found_mva


def _add_facts_device(grid: Grid, record: Record) -> None:
    """One without a series element is a static compensator: in AC, a generator without active power."""
    number, name = grid.number(record, "I"), record.text("NAME").strip()
    bus, is_on = grid.bus_of(number, "A", name), record.integer("MODE", 1, range(9)) > 0
    if record.text("J", "0") != "0":
        if is_on and bus["in_service"] and grid.buses[grid.number(record, "J")]["in_service"]:
            grid.left_out["facts", "FACTS devices with a series element, which would be out of service"].append(name)
    elif grid.is_ac:
        size_mvar = limit(record, "SHMX", UNSTATED)
        grid.add_generator(
            bus,
            record.number("VSET", 1.0) if size_mvar else None,
            record.text("FCREG"),
            name=f"FactsDevice-{name}",
            place=record.place,
            in_service=is_on,
            q_min_mvar=-size_mvar,
            q_max_mvar=size_mvar,
        )
