"""What a pypowsybl network has that would change a result and is not modelled. attributes.toml has the words."""

from typing import Any

import numpy as np

from ..network.purpose import Purpose
from ..network.unmodelled import Unmodelled
from .attributes import review
from .foreign import numbers
from .powsybl_buses import BusView
from .powsybl_sources import SourceFacts


def unmodelled_in(network: Any, view: BusView, facts: SourceFacts, purpose: Purpose) -> tuple[Unmodelled, ...]:
    found, attributes = facts.found | set_attributes(network, view), dict[str, list[str]]()
    for table, attribute in found:
        attributes.setdefault(table, []).append(attribute)
    return tuple(review("powsybl", attributes, lambda table, name, _: list(found[table, name]), purpose)[0])


def set_attributes(network: Any, view: BusView) -> dict[tuple[str, str], Any]:
    """By table and attribute, the elements in service in which it has an effect."""

    def live(table: str, *sides: str) -> Any:
        frame = getattr(network, f"get_{table}")(all_attributes=True)
        return frame[np.sum([view.is_connected(frame, side) for side in sides or [""]], axis=0) >= (2 if sides else 1)]

    def remote(frame: Any) -> Any:
        return frame.index[frame.regulating & (frame.regulated_bus_id != frame.bus_id)]

    transformers = [*live("2_windings_transformers", *"12").index, *live("3_windings_transformers", *"123").index]
    ratios, phases = (
        frame[(frame.high_tap > frame.low_tap) & frame.index.isin(transformers)]
        for frame in (network.get_ratio_tap_changers(), network.get_phase_tap_changers())
    )
    # pypowsybl keeps the target of a UCTE file's phase shifter, and switches its control off.
    has_target = (network.source_format == "UCTE") & (phases.regulation_mode == "ACTIVE_POWER_CONTROL")
    batteries, compensators = live("batteries"), live("static_var_compensators")
    converters, borders = live("vsc_converter_stations"), live("boundary_lines")
    points = network.get_reactive_capability_curve_points()
    is_sloped = points.groupby(level=0)[["min_q", "max_q"]].nunique().max(axis=1) > 1
    made = network.get_boundary_lines_generation().query("voltage_regulator_on")
    limits = view.limits.query("type == 'ACTIVE_POWER'")
    rated = [*transformers, *live("lines", *"12").index, *borders.index]
    links = network.get_hvdc_lines().query("connected1 and connected2")
    emulating = network.get_extensions("hvdcAngleDroopActivePowerControl").query("enabled")
    switches = network.get_switches(all_attributes=True).query("not open")
    return {
        ("ratio_tap_changer", "regulating"): ratios.index[ratios.regulating],
        ("phase_tap_changer", "regulating"): phases.index[phases.regulating | has_target],
        ("generator", "regulated_bus_id"): remote(live("generators")),
        ("static_var_compensator", "regulated_bus_id"): remote(compensators),
        ("vsc_converter_station", "regulated_bus_id"): remote(converters),
        ("static_var_compensator", "slope"): compensators.index[numbers(compensators, "slope", 0.0) != 0],
        ("vsc_converter_station", "reactive_limits_kind"): converters.index.intersection(is_sloped.index[is_sloped]),
        ("battery", "max_p"): batteries.index[batteries.max_p > batteries.min_p],
        ("battery", "regulating"): batteries.index[batteries.regulating & (batteries.regulation_mode == "VOLTAGE")],
        ("boundary_line_generation", "voltage_regulator_on"): made.index.intersection(
            borders.query("not paired").index
        ),
        ("hvdcAngleDroopActivePowerControl", "enabled"): emulating.index.intersection(links.index),
        ("loading_limits", "ACTIVE_POWER"): limits.element_id[limits.element_id.isin(rated)],
        ("voltage_angle_limits", "*"): network.get_voltage_angle_limits().index,
        ("overload_management_system", "*"): network.get_overload_management_systems().query("enabled").index,
        ("switch", "currentLimit"): switches.index[_is_rated(switches)],
    }


def _is_rated(switches: Any) -> Any:
    """A network that came from a UCTE file has its couplers' limits as a property, in text."""
    import pandas as pd

    return pd.to_numeric(switches.get("currentLimit", pd.Series(0, switches.index)), errors="coerce") > 0
