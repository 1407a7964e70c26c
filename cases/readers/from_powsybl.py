"""The operators' own formats, as pypowsybl reads them: what stands at the buses, what is not modelled, and the whole
network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Texts
from ..errors import InputError, count_of, some_of
from ..network.elements import Branches, Buses, CapabilityCurve, DcLines, Generators, Network
from ..network.service import lost_load_note, unsupplied_buses, with_joined_buses
from ..network.unmodelled import Purpose, Unmodelled
from .foreign import library, numbers, review
from .powsybl_files import SourceFacts, load
from .powsybl_topology import BASE_MVA, BranchParts, BranchReader, BusView, finite_or_unlimited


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


COUPLER_PU = 1e-8
"""A branch of less impedance joins its buses, as in powsybl's own power flow."""
SMALLEST_X_PU = 1e-6


def read_powsybl(path: Path, purpose: Purpose) -> Network:
    with library("pypowsybl", path, "powsybl") as pypowsybl:
        network, facts = load(pypowsybl, path)
        if not len(network.get_buses()):
            raise InputError(
                f"{path}: no bus is connected. A CGMES model needs its EQ, TP and SSH files, and its boundary's"
            )
        if len(network.get_dc_nodes()):
            raise InputError(f"{path}: gridworth has no model of DC grids, only of HVDC links between two converters")
        _check_set_points(network, path)
        return _Converter(network, BusView(network, str(path), facts.out_of_service), facts, purpose).network()


def _check_set_points(network: Any, path: Path) -> None:
    """pypowsybl also takes a model of the equipment alone."""
    loads, borders = network.get_loads(), network.get_boundary_lines(all_attributes=True).query("not paired")
    lacking = [key for frame in (loads, borders) for key in frame.index[frame.p0.isna() & frame.connected]]
    for changers in (network.get_ratio_tap_changers(), network.get_phase_tap_changers()):
        lacking += changers.index[changers.tap.isna()].tolist()
    if lacking:
        cause = f"these have no set point: {some_of(lacking)}. In CGMES, set points come from the SSH file"
        raise InputError(f"{path}: {cause}")


class _Converter:
    def __init__(self, network: Any, view: BusView, facts: SourceFacts, purpose: Purpose) -> None:
        self._n, self._view, self._facts, self._purpose, self._is_ac = network, view, facts, purpose, purpose.is_ac
        self._slacks = self._marked_slacks()
        self._notes = list[str]()

    def _table(self, name: str) -> Any:
        return getattr(self._n, f"get_{name}")(all_attributes=True)

    def network(self) -> Network:
        view, parts = self._view, BranchReader(self._n, self._view).read()
        branches, units, loads = Branches.joined(*parts.tables), self._table("generators"), self._table("loads")
        (generators, holds_voltage), (dc_lines, converter_draws) = self._generators(units), self._dc_lines()
        buses = self._with_draws(Buses.joined(view.buses(), *parts.inner_buses), parts, converter_draws)
        is_off = ~view.is_connected(loads)
        network = Network(
            source=view.source,
            base_mva=BASE_MVA,
            buses=self._with_types(buses, generators, holds_voltage),
            branches=replace(branches, row=np.arange(1, len(branches) + 1)),
            generators=generators,
            dc_lines=dc_lines,
            bus_aliases=view.aliases,
            generator_aliases=dict(zip(units.index.str.strip(), view.names_of(units), strict=True)),
            long_names=dict.fromkeys(("buses", "branches", "generators", "dc_lines"), view.long_names),
            format=self._n.source_format,
            notes=(
                *self._notes,
                *self._other_notes(generators),
                *lost_load_note(np.array(view.names_of(loads))[is_off].tolist(), loads.p0[is_off].tolist()),
            ),
            unmodelled=unmodelled_in(self._n, view, self._facts, self._purpose),
        )
        network = _without_couplers(network, self._facts.couplers)
        # An island that open switches have cut off is as ordinary here as a bus that is out of service.
        in_service = network.buses.in_service & ~unsupplied_buses(network, self._purpose)
        return replace(network, buses=replace(network.buses, in_service=in_service))

    def _with_draws(self, buses: Buses, parts: BranchParts, converter_draws: tuple[Texts, Floats]) -> Buses:
        position, view = {name: at for at, name in enumerate(buses.name.tolist())}, self._view
        load, shunt, reactive = (
            buses.load_mw + 1j * buses.load_mvar,
            np.zeros(len(buses), complex),
            np.zeros(len(buses)),
        )

        def add(totals: Any, names: Texts, amounts: Any) -> None:
            np.add.at(totals, np.array([position[name] for name in names.tolist()], dtype=int), np.nan_to_num(amounts))

        loads, batteries, banks = (self._table(name) for name in ("loads", "batteries", "shunt_compensators"))
        for totals, frame, amounts in (
            (load, loads, loads.p0 + 1j * loads.q0),
            (load, batteries, -batteries.target_p - 1j * batteries.target_q.fillna(0)),
            (shunt, banks, (banks.g + 1j * banks.b) * view.nominal_kv(banks) ** 2),
        ):
            add(totals, view.at(frame), np.asarray(amounts, dtype=complex) * view.is_connected(frame))
        for names, admittance in parts.shunts:
            add(shunt, names, admittance * BASE_MVA)
        add(reactive, *converter_draws)
        return replace(
            buses,
            load_mw=load.real.copy(),
            load_mvar=load.imag.copy(),
            shunt_mw=shunt.real.copy(),
            shunt_mvar=shunt.imag.copy(),
            injection_mvar=-reactive,
        )

    def _generators(self, units: Any) -> tuple[Generators, Flags]:
        """In AC, static compensators and voltage-source converters are generators without active power. With them
        comes whether each holds its voltage."""
        view, tables, holds = self._view, [], []
        sources = {"generator": self._with_real_limits(units)}
        if self._is_ac:
            compensators = self._table("static_var_compensators")
            square_kv = view.nominal_kv(compensators) ** 2
            limits = {"min_q": compensators.b_min * square_kv, "max_q": compensators.b_max * square_kv}
            sources["compensator"] = compensators.assign(
                **limits, target_q=-compensators.target_q * compensators.regulating
            )
            sources["converter"] = self._table("vsc_converter_stations")
        points = self._n.get_reactive_capability_curve_points().groupby(level=0)
        curves = {
            key: sorted({p: (p, low, high) for p, low, high in own.to_numpy().tolist()}.values()) for key, own in points
        }
        for noun, frame in sources.items():
            active = {name: frame[name] if noun == "generator" else 0.0 for name in ("min_p", "max_p", "target_p")}
            own = [
                np.array(curves.get(key, [(0.0, low, high)]))
                for key, low, high in zip(frame.index, frame.min_q, frame.max_q, strict=True)
            ]
            regulated = self._n.get_buses().voltage_level_id.reindex(frame.regulated_bus_id).map(view.levels.nominal_v)
            v_pu = frame.target_v.to_numpy(dtype=float) / np.where(regulated.isna(), view.nominal_kv(frame), regulated)
            holds.append((frame.regulating & (frame.regulation_mode == "VOLTAGE")).to_numpy(dtype=bool) & (v_pu > 0))
            has_curve = self._is_ac and noun == "generator"
            tables.append(
                Generators.of(
                    **view.elements(frame, noun),
                    in_service=view.is_connected(frame),
                    bus=view.at(frame),
                    p_min_mw=finite_or_unlimited(active["min_p"], -np.inf),
                    p_max_mw=finite_or_unlimited(active["max_p"], np.inf),
                    p_mw=np.nan_to_num(active["target_p"]),
                    q_mvar=np.nan_to_num(frame.target_q),
                    q_min_mvar=finite_or_unlimited([each[:, 1].min() for each in own], -np.inf),
                    q_max_mvar=finite_or_unlimited([each[:, 2].max() for each in own], np.inf),
                    v_pu=np.where(holds[-1], v_pu, 1.0),
                    capability=[
                        CapabilityCurve(tuple(map(tuple, each.tolist())) if has_curve and len(each) > 1 else ())
                        for each in own
                    ],
                )
            )
        generators, holds_voltage = Generators.joined(*tables), np.concatenate(holds)
        holds_voltage &= generators.in_service
        held_pu = dict(
            zip(generators.bus[holds_voltage].tolist()[::-1], generators.v_pu[holds_voltage][::-1], strict=True)
        )
        return replace(
            generators, v_pu=np.array([held_pu.get(bus, 1.0) for bus in generators.bus.tolist()])
        ), holds_voltage

    def _with_real_limits(self, units: Any) -> Any:
        """A limit that is not stated makes no pump, and no endless source of what is only a set injection."""
        min_p, max_p, min_q, max_q = (_stated(units[name]) for name in ("min_p", "max_p", "min_q", "max_q"))
        target_p, target_q = units.target_p.fillna(0.0), units.target_q.fillna(0.0)
        is_slack = np.isin(self._view.at(units), self._slacks)
        holds_voltage = units.regulating & (units.regulation_mode == "VOLTAGE")
        is_plant = holds_voltage | is_slack | (not holds_voltage.any())
        is_endless = is_plant & ((target_p >= 0) | is_slack) & ~units.condenser
        max_p = max_p.fillna(np.fmax(target_p, min_p).mask(is_endless, np.inf))
        min_p = min_p.fillna(np.minimum(target_p, max_p).clip(upper=0.0))
        min_q = min_q.fillna(np.fmin(target_q, max_q).mask(is_plant, -np.inf))
        max_q = max_q.fillna(np.fmax(target_q, min_q).mask(is_plant, np.inf))
        is_pump = units.index.isin(list(self._facts.pumps)) & (target_p <= 0) & (min_p >= 0)
        return units.assign(
            min_p=min_p.mask(is_pump, target_p), max_p=max_p.mask(is_pump, target_p), min_q=min_q, max_q=max_q
        )

    def _marked_slacks(self) -> list[str]:
        """The buses of the slack terminals, or else those of the elements with the first priority as a reference."""
        buses = self._n.get_extensions("slackTerminal").bus_id
        if not len(buses) and len(ranks := self._n.get_extensions("referencePriorities").query("priority > 0")):
            buses = self._n.get_injections().bus_id.reindex(ranks.index[ranks.priority == ranks.priority.min()])
        return [self._view.name_of[bus] for bus in buses if bus in self._view.name_of]

    def _with_types(self, buses: Buses, generators: Generators, holds_voltage: Flags) -> Buses:
        """Without a slack of the file's own, the reference is the largest generator that holds its voltage."""
        by_size = np.argsort(-np.where(holds_voltage, generators.p_max_mw, -np.inf), kind="stable")
        references = self._slacks or generators.bus[by_size[:1]].tolist()
        types = np.where(np.isin(buses.name, generators.bus[holds_voltage]), "pv", "pq")
        return replace(buses, type=np.where(np.isin(buses.name, references), "reference", types))

    def _dc_lines(self) -> tuple[DcLines, tuple[Texts, Floats]]:
        """A link is two lines of one direction each, since it has losses in both. Also gives the reactive power that
        line-commutated converters draw at their set points."""
        import pandas as pd

        view, links = self._view, self._table("hvdc_lines")
        stations = pd.concat([self._table(f"{kind}_converter_stations") for kind in ("vsc", "lcc")])
        is_forward = (links.converters_mode == "SIDE_1_RECTIFIER_SIDE_2_INVERTER").to_numpy()
        first, second = (links[f"converter_station{side}_id"].to_numpy() for side in "12")
        sender, receiver = (
            stations.loc[np.where(is_forward, first, second)],
            stations.loc[np.where(is_forward, second, first)],
        )
        sent_mw, in_service = (
            np.nan_to_num(links.target_p.to_numpy(dtype=float)),
            view.is_connected(sender) & view.is_connected(receiver),
        )
        rectified, inverted = (1 - each.loss_factor.to_numpy(dtype=float) / 100 for each in (sender, receiver))
        efficiency = (
            rectified * inverted * (1 - links.r.to_numpy() * sent_mw * rectified / links.nominal_v.to_numpy() ** 2)
        )
        common: dict[str, Any] = view.elements(links, "HVDC line") | {
            "in_service": in_service,
            "loss_share": 1 - efficiency,
        }
        common |= {
            "p_min_mw": 0.0,
            "v_from_pu": 0.0,
            "v_to_pu": 0.0,
        }
        onward_mw, back_mw = self._link_ranges_mw(links, is_forward, in_service)
        forward = DcLines.of(
            **common, p_max_mw=onward_mw, from_bus=view.at(sender), to_bus=view.at(receiver), p_mw=sent_mw
        )
        common["name"] = [f"{name} reversed" for name in common["name"]]
        backward = DcLines.of(**common, p_max_mw=back_mw, from_bus=view.at(receiver), to_bus=view.at(sender))
        factors = np.concatenate([each.power_factor.to_numpy(dtype=float) for each in (sender, receiver)])
        drawn_mvar = (
            np.abs(np.tan(np.arccos(factors))) * np.append(sent_mw, sent_mw * efficiency) * np.tile(in_service, 2)
        )
        return DcLines.joined(forward, backward), (np.append(forward.from_bus, forward.to_bus), drawn_mvar)

    def _link_ranges_mw(self, links: Any, is_forward: Flags, in_service: Flags) -> tuple[Floats, Floats]:
        """The most that each link can carry in the direction of its set point, and against it."""
        max_mw = np.tile(finite_or_unlimited(links.max_p, np.inf), (2, 1))
        if self._n.source_format == "CGMES":  # pypowsybl makes up a size, a fifth above the set point
            curves_mw = self._n.get_reactive_capability_curve_points().p.abs().groupby(level=0).max()
            sizes_mw = curves_mw[curves_mw > 0].to_dict() | self._facts.converter_max_mw
            size_mw = np.fmin(*(links[f"converter_station{side}_id"].map(sizes_mw).to_numpy(float) for side in "12"))
            max_mw = np.where(np.isnan(size_mw), np.outer([1, 0], links.target_p.fillna(0.0)), size_mw)
            if len(unsized := np.array(self._view.names_of(links))[np.isnan(size_mw) & in_service]):
                self._notes.append(
                    "The file gives these HVDC links no size, so they carry up to their set point, in its direction: "
                    f"{some_of(unsized)}."
                )
        ranges = self._n.get_extensions("hvdcOperatorActivePowerRange").reindex(links.index)
        allowed_mw = ranges[["opr_from_cs1_to_cs2", "opr_from_cs2_to_cs1"]].to_numpy(dtype=float).T
        onward_mw, back_mw = np.fmin(max_mw, np.where(is_forward, allowed_mw, allowed_mw[::-1]))
        return onward_mw, back_mw

    def _other_notes(self, generators: Generators) -> list[str]:
        banks, notes = self._table("shunt_compensators"), []
        if self._is_ac and (switched := int((banks.regulating & banks.connected).sum())):
            notes.append(
                f"As in powsybl's power flow, switched shunts keep the step that the file gives ({switched:,})."
            )
        if alone := int((~self._table("boundary_lines").paired.astype(bool)).sum()):
            notes.append(f"The model ends at {count_of(alone, 'boundary line')}, whose scheduled exchanges are loads.")
        if len(endless := generators.name[np.isinf(generators.p_max_mw) & generators.in_service]):
            notes.append(
                "The file gives no real limit on the output of these generators, so they can supply any load: "
                f"{some_of(endless)}."
            )
        return notes


def _stated(limits: Any) -> Any:
    """NaN in place of 9,999 and the larger numbers that stand for a blank."""
    return limits.mask(limits.abs().between(9_999, 10_000, inclusive="left") | (limits.abs() >= 99_999))


def _without_couplers(network: Network, named: set[str]) -> Network:
    """A branch without impedance joins its buses. One that has a ratio or a rating gets a tiny reactance."""
    branches = network.branches
    is_short = (np.hypot(branches.r_pu, branches.x_pu) < COUPLER_PU) | np.isin(branches.name, list(named))
    is_coupler = is_short & np.isclose(branches.tap, 1) & (branches.shift_deg == 0)
    joins = is_coupler & branches.in_service & np.isinf(branches.rating_mva)
    branches = replace(branches, x_pu=np.where(is_short, SMALLEST_X_PU, branches.x_pu), is_switch=is_coupler)
    return with_joined_buses(replace(network, branches=branches), branches.from_bus[joins], branches.to_bus[joins])
