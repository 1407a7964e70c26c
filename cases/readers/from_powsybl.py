"""The operators' own formats, as pypowsybl reads them: what stands at the buses, and the whole network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Texts
from ..errors import InputError, count_of, some_of
from ..network.capability import CapabilityCurve
from ..network.checks import supplied_buses
from ..network.elements import Branches, Buses, DcLines, Generators, Network
from ..network.purpose import Purpose
from ..network.service import lost_load_note, with_joined_buses
from ..network.unmodelled import Unmodelled
from .foreign import library
from .powsybl_branches import BranchParts, BranchReader
from .powsybl_buses import BASE_MVA, BusView, finite_or_unlimited
from .powsybl_files import load

COUPLER_PU = 1e-8
"""A branch of less impedance joins its buses, as in powsybl's own power flow."""
SMALLEST_X_PU = 1e-6
UNSTATED_LIMIT_MW = 9999


def read_powsybl(path: Path, purpose: Purpose) -> Network:
    with library("pypowsybl", path, "powsybl") as pypowsybl:
        network = load(pypowsybl, path)
        if not len(network.get_buses()):
            raise InputError(
                f"{path}: no bus is connected. A CGMES model needs its EQ, TP and SSH files, and its boundary's"
            )
        if len(network.get_dc_nodes()):
            raise InputError(f"{path}: gridworth has no model of DC grids, only of HVDC links between two converters")
        view = BusView(network, str(path))
        return _Converter(network, view, purpose).network()


class _Converter:
    def __init__(self, network: Any, view: BusView, purpose: Purpose) -> None:
        self._n, self._view, self._is_ac = network, view, purpose.is_ac
        self._keeps_cut_off_buses, self._is_market = purpose.grows, purpose.is_market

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
            format=self._n.source_format,
            notes=(
                *self._notes(units),
                *lost_load_note(np.array(view.names_of(loads))[is_off].tolist(), loads.p0[is_off].tolist()),
            ),
            unmodelled=self._unmodelled(units),
        )
        network = _without_couplers(network)
        if self._keeps_cut_off_buses:
            return network
        # An island that open switches have cut off is as ordinary here as a bus that is out of service.
        live: dict[str, Any] = {
            key: table.take(table.in_service) for key, table in network.tables.items() if key != "buses"
        }
        is_supplied = supplied_buses(replace(network, **live))
        return replace(network, buses=replace(network.buses, in_service=network.buses.in_service & is_supplied))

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
        sources = {"generator": units}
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

    def _with_types(self, buses: Buses, generators: Generators, holds_voltage: Flags) -> Buses:
        """Without a slack of the file's own, the reference is the largest generator that holds its voltage."""
        slacks = [self._view.name_of.get(bus) for bus in self._n.get_extensions("slackTerminal").bus_id]
        by_size = np.argsort(-np.where(holds_voltage, generators.p_max_mw, -np.inf), kind="stable")
        references = [bus for bus in slacks if bus] or generators.bus[by_size[:1]].tolist()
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
            "p_max_mw": finite_or_unlimited(links.max_p, np.inf),
            "v_from_pu": 0.0,
            "v_to_pu": 0.0,
        }
        forward = DcLines.of(**common, from_bus=view.at(sender), to_bus=view.at(receiver), p_mw=sent_mw)
        common["name"] = [f"{name} reversed" for name in common["name"]]
        backward = DcLines.of(**common, from_bus=view.at(receiver), to_bus=view.at(sender))
        factors = np.concatenate([each.power_factor.to_numpy(dtype=float) for each in (sender, receiver)])
        drawn_mvar = (
            np.abs(np.tan(np.arccos(factors))) * np.append(sent_mw, sent_mw * efficiency) * np.tile(in_service, 2)
        )
        return DcLines.joined(forward, backward), (np.append(forward.from_bus, forward.to_bus), drawn_mvar)

    def _unmodelled(self, units: Any) -> tuple[Unmodelled, ...]:
        view, is_ac = self._view, self._is_ac
        windings = [self._table(f"{count}_windings_transformers") for count in "23"]
        live = [
            key
            for frame in windings
            for key in frame.index[view.is_connected(frame, "1") & view.is_connected(frame, "2")]
        ]

        def regulating(kind: str) -> list[str]:
            changers = self._table(f"{kind}_tap_changers")
            can_move = changers.regulating & (changers.high_tap > changers.low_tap) & changers.index.isin(live)
            return list(dict.fromkeys(changers.index[can_move]))

        batteries, emulating = self._table("batteries"), self._n.get_extensions("hvdcAngleDroopActivePowerControl")
        is_remote = units.regulating & units.connected & (units.regulated_bus_id != units.bus_id)
        found = {
            ("tap-control", "the control of taps, which would stay as they are"): regulating("ratio") if is_ac else [],
            ("phase-shifter-control", "the control of phase shifters, which would stay as they are"): regulating(
                "phase"
            ),
            # Only a redispatch runs a power flow. An optimisation chooses every generator's voltage.
            (
                "remote-voltage-control",
                "the control of other buses' voltages by generators, which would hold their own",
            ): (units.index[is_remote] if is_ac and self._is_market else []),
            ("storage", "the energy and control of batteries, which would keep their set points"): batteries.index[
                view.is_connected(batteries) & (batteries.max_p > batteries.min_p)
            ],
            ("hvdc-emulation", "the AC emulation of HVDC links, which would be dispatched freely"): emulating.index[
                emulating.enabled.astype(bool)
            ],
        }
        return tuple(Unmodelled(name, f"{what} ({some_of(own)})") for (name, what), own in found.items() if len(own))

    def _notes(self, units: Any) -> list[str]:
        banks, notes = self._table("shunt_compensators"), []
        if self._is_ac and (switched := int((banks.regulating & banks.connected).sum())):
            notes.append(
                f"As in powsybl's power flow, switched shunts keep the step that the file gives ({switched:,})."
            )
        if alone := int((~self._table("boundary_lines").paired.astype(bool)).sum()):
            notes.append(f"The model ends at {count_of(alone, 'boundary line')}, whose scheduled exchanges are loads.")
        if unstated := int(np.sum((units.max_p >= UNSTATED_LIMIT_MW) & units.connected)):
            notes.append(
                f"The file gives no real limit on the output of {unstated:,} of its generators, so they can supply "
                "any load."
            )
        return notes


def _without_couplers(network: Network) -> Network:
    """A branch without impedance joins its buses. One that has a ratio gets a tiny reactance."""
    branches = network.branches
    is_short = np.hypot(branches.r_pu, branches.x_pu) < COUPLER_PU
    joins = is_short & np.isclose(branches.tap, 1) & (branches.shift_deg == 0) & branches.in_service
    network = replace(network, branches=replace(branches, x_pu=np.where(is_short, SMALLEST_X_PU, branches.x_pu)))
    return with_joined_buses(network, branches.from_bus[joins], branches.to_bus[joins])
