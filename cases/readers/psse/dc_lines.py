"""The DC lines of a RAW file. Each has the losses of its set point, as a fixed part and a share of what it carries."""

import math
from collections import Counter

from .grid import Grid, Row, limit, mvar_per_mw
from .records import MIN_DIVISOR, Record

UP_TO_SCHEDULE = "The file gives these DC lines no size but their schedules, so they carry at most that, and one way"


def add_dc_lines(grid: Grid) -> None:
    seen = Counter[str]()
    for section, add in (("two-terminal DC line", _add_two_terminal_line), ("VSC DC line", _add_vsc_line)):
        for record in grid.file[section]:
            label = record.text("NAME").strip()
            seen[key := f"{section} {label}"] += 1
            add(grid, record, label if seen[key] == 1 else f"{label} ({seen[key]})")
    for record in grid.file["multi-terminal DC line"]:
        if record.integer("MDC", 0, range(3)):
            what = "multi-terminal DC lines, which would be out of service"
            grid.left_out["dc-grids", what].append(record.text("NAME").strip())


def _add_two_terminal_line(grid: Grid, record: Record, label: str) -> None:
    """The line holds VSCHD at the inverter plus RCOMP times the current. SETVL is its current in A if MDC is 2, and
    else its power: at the rectifier if positive, and at the inverter if negative."""
    rectifier, inverter = record.parts
    start, end = (grid.bus_of(grid.number(each, "IP"), "D", record.text("NAME")) for each in record.parts)
    mode, name = record.integer("MDC", 0, range(3)), f"TwoTerminalDc-{label}"
    row = _link(record, name, start, end, mode > 0)
    grid.dc_lines.append(row)
    if not row["in_service"]:
        return
    grid.noted[UP_TO_SCHEDULE].append(name)
    if not (setting := record.number("SETVL")):
        return
    held_kv, line_ohm, compounding_ohm = record.positive("VSCHD"), record.number("RDC"), record.number("RCOMP", 0.0)
    if mode == 2:
        current_ka = abs(setting) / 1000
    else:
        current_ka = _current_ka(record, abs(setting), held_kv, (line_ohm if setting > 0 else 0.0) - compounding_ohm)
    inverter_kv = held_kv - compounding_ohm * current_ka
    # Behind each converter's commutating resistance.
    sending_kv = inverter_kv + (line_ohm + 2 * rectifier.number("NB") * rectifier.number("RC", 0.0)) * current_ka
    receiving_kv = inverter_kv - 2 * inverter.number("NB") * inverter.number("RC", 0.0) * current_ka
    if min(sending_kv, receiving_kv) < MIN_DIVISOR:
        raise record.fault("its resistances leave no voltage at the scheduled current")
    sent_mw = sending_kv * current_ka
    row |= {"p_mw": sent_mw, "p_max_mw": sent_mw, "loss_share": 1 - receiving_kv / sending_kv}
    if not grid.is_ac:
        return
    for side, converter, bus, dc_kv in (("from", rectifier, start, sending_kv), ("to", inverter, end, receiving_kv)):
        drawn_mvar = dc_kv * current_ka * _converter_mvar_per_mw(converter, bus["v_pu"], dc_kv, current_ka)
        row |= {f"q_{side}_min_mvar": -drawn_mvar, f"q_{side}_max_mvar": -drawn_mvar}
    grid.noted["The converters of these DC lines draw the reactive power of their schedules at any flow"].append(name)
    if any(each.number("XCAP", 0.0) for each in record.parts):
        grid.left_out["commutating-capacitors", "the commutating capacitors of DC lines"].append(name)


def _converter_mvar_per_mw(converter: Record, v_pu: float, dc_kv: float, current_ka: float) -> float:
    """Of a line-commutated converter at its bus's stored voltage. Where that puts its firing or extinction angle beyond
    its limits, the tap moves until the angle is at the limit."""
    bridges, base_kv = converter.number("NB"), converter.number("EBAS")
    min_rad, max_rad = (math.radians(min(max(converter.number(key), 0.0), 89.0)) for key in ("ANMN", "ANMX"))
    if min(bridges, base_kv) <= 0:  # Without data of the bridges, the overlap is taken to end at 60 degrees.
        return math.tan(math.acos((math.cos(max_rad) + 0.5) / 2))
    drop_kv = 3 / math.pi * bridges * abs(converter.number("XC")) * current_ka
    valve_kv = v_pu * base_kv * converter.positive("TR", 1.0) / converter.positive("TAP", 1.0)
    no_load_kv = 3 * math.sqrt(2) / math.pi * bridges * valve_kv
    no_load_kv = max(min(no_load_kv, (dc_kv + drop_kv) / math.cos(max_rad)), (dc_kv + drop_kv) / math.cos(min_rad))
    begin_rad, end_rad = (math.acos(min((dc_kv + sign * drop_kv) / no_load_kv, 1.0)) for sign in (1, -1))
    overlap_rad, active = end_rad - begin_rad, math.cos(2 * begin_rad) - math.cos(2 * end_rad)
    if active < 1e-9:
        return math.tan(begin_rad)
    return (2 * overlap_rad + math.sin(2 * begin_rad) - math.sin(2 * end_rad)) / active


def _add_vsc_line(grid: Grid, record: Record, label: str) -> None:
    """A row for each direction, since it has losses in both. A converter of TYPE 2 feeds DCSET MW into its bus, and one
    of TYPE 1 holds DCSET kV. In AC, each is also a generator without active power."""
    name, types = f"VscDcTransmissionLine-{label}", [each.integer("TYPE", allowed=range(3)) for each in record.parts]
    numbers = [grid.number(each, "IBUS") for each in record.parts]
    buses = [grid.bus_of(number, "V", record.text("NAME")) for number in numbers]
    is_on = record.flag("MDC") and all(types) and all(bus["in_service"] for bus in buses)
    if not is_on:
        grid.dc_lines.append(_link(record, name, buses[0], buses[1], False))
        return
    if 2 not in types:
        raise record.fault("one converter must set the power, with TYPE 2")
    setter = types.index(2)
    set_mw = record.parts[setter].number("DCSET")
    size_mva = min(_rating_mva(each, bus["base_kv"]) for each, bus in zip(record.parts, buses, strict=True))
    fixed_mw = sum(max(each.number("ALOSS", 0.0), each.number("MINLOSS", 0.0), 0.0) for each in record.parts) / 1000
    # An idle line has the share of losses that it would have at its rating.
    working_mw = set_mw or (-size_mva if math.isfinite(size_mva) else 0.0)
    lost_mw = _vsc_loss_mw(record, setter, types, working_mw)
    sent_mw = working_mw + lost_mw if working_mw > 0 else -working_mw
    share = max(lost_mw - fixed_mw, 0.0) / sent_mw if sent_mw > MIN_DIVISOR else 0.0
    sender = 1 - setter if set_mw > 0 else setter
    start, end, p_mw = buses[sender], buses[1 - sender], sent_mw if set_mw else 0.0
    common = {"p_max_mw": size_mva if math.isfinite(size_mva) else p_mw, "loss_share": share}
    grid.dc_lines.append(_link(record, name, start, end, True) | common | {"p_mw": p_mw, "loss_mw": fixed_mw})
    if math.isfinite(size_mva):
        grid.dc_lines.append(_link(record, f"{name} reversed", end, start, True) | common)
    else:
        grid.noted[UP_TO_SCHEDULE].append(name)
    if not grid.is_ac:
        return
    grid.noted["The converters of these DC lines have separate limits on active and reactive power"].append(name)
    for at, (converter, bus) in enumerate(zip(record.parts, buses, strict=True)):
        fed_mw = -p_mw if at == sender else p_mw * (1 - share) - fixed_mw
        holds_voltage, own_mva = converter.integer("MODE", 1, range(1, 3)) == 1, _rating_mva(converter, bus["base_kv"])
        grid.add_generator(
            bus,
            converter.number("ACSET", 1.0) if holds_voltage else None,
            converter.text("VSREG"),
            name=f"VscConverter-{numbers[at]}-{label}",
            place=converter.place,
            in_service=True,
            q_mvar=0.0 if holds_voltage else fed_mw * mvar_per_mw(converter, "ACSET"),
            q_min_mvar=max(limit(converter, "MINQ", -9999.0), -own_mva),
            q_max_mvar=min(limit(converter, "MAXQ", 9999.0), own_mva),
        )


def _vsc_loss_mw(record: Record, setter: int, types: list[int], set_mw: float) -> float:
    """A converter loses ALOSS kW and BLOSS kW for each A, and at least MINLOSS kW."""
    own, other = record.parts[setter], record.parts[1 - setter]
    if 1 not in types:  # Both set their power.
        return max(-set_mw - other.number("DCSET"), 0.0)

    def converter_mw(converter: Record, current_ka: float) -> float:
        linear_mw = converter.number("ALOSS", 0.0) / 1000 + converter.number("BLOSS", 0.0) * current_ka
        return max(linear_mw, converter.number("MINLOSS", 0.0) / 1000, 0.0)

    held_kv, line_ohm, current_ka = other.positive("DCSET"), abs(record.number("RDC", 0.0)), 0.0
    for _ in range(8):  # Its own loss is a small part of its power, so this converges at once.
        dc_mw = set_mw + converter_mw(own, current_ka)
        current_ka = _current_ka(record, abs(dc_mw), held_kv, -line_ohm if dc_mw > 0 else line_ohm)
        if converter_mw(own, current_ka) > 1e9:
            raise own.fault("its losses exceed any power that the line could carry")
    return converter_mw(own, current_ka) + converter_mw(other, current_ka) + line_ohm * current_ka**2


def _rating_mva(converter: Record, base_kv: float) -> float:
    """The lesser of SMAX, and of IMAX at the bus's base voltage. 0 is none."""
    sizes_mva = (limit(converter, "SMAX", 0.0), math.sqrt(3) * base_kv * limit(converter, "IMAX", 0.0) / 1000)
    return min((size for size in sizes_mva if size > 0), default=math.inf)


def _current_ka(record: Record, power_mw: float, held_kv: float, ohm: float) -> float:
    """The smaller root of (held_kv + ohm I) I = power_mw."""
    if (discriminant := held_kv**2 + 4 * ohm * power_mw) < 0:
        raise record.fault(f"the line cannot carry {power_mw:g} MW at {held_kv:g} kV")
    return 2 * power_mw / (held_kv + math.sqrt(discriminant))


def _link(record: Record, name: str, start: Row, end: Row, is_on: bool) -> Row:
    """A row that carries nothing yet, and holds no voltage."""
    return {
        "name": name,
        "place": record.place,
        "in_service": is_on and start["in_service"] and end["in_service"],
        "from_bus": start["name"],
        "to_bus": end["name"],
        **dict.fromkeys(("p_min_mw", "p_max_mw", "v_from_pu", "v_to_pu"), 0.0),
    }
