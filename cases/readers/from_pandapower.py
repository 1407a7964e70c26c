"""pandapower networks in JSON. Its own converter resolves switches, standard types and transformer models."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Indices, Texts
from ..errors import InputError, count_of, some_of
from ..network.costs import CostCurve
from ..network.elements import Branches, Buses, CapabilityCurve, DcLines, Generators, Network, Renewables
from ..network.names import long_names_by_name
from ..network.service import unsupplied_buses
from ..network.topology import islands_with
from ..network.unmodelled import Purpose, Unmodelled
from .foreign import Rule, coordinates, library, numbers, review
from .text import read_text

POWER_ELECTRONICS = (
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "bus_dc",
    "line_dc",
    "source_dc",
    "load_dc",
)
VOLTAGE_CONTROLLERS = r"Tap|Shunt|BinarySearch|Droop"
"""In the names of their classes."""


def read_pandapower(path: Path, purpose: Purpose) -> Network:
    text = read_text(path)
    with library("pandapower", path) as pandapower:
        from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G, BR_G_ASYM, BR_R_ASYM, BR_X_ASYM

        net = pandapower.from_json_string(text, convert=True)
        if not isinstance(net, pandapower.pandapowerNet):
            raise InputError(f"{path}: this JSON file holds no pandapower network")
        unmodelled, notes = _review(net, purpose)
        for table in POWER_ELECTRONICS:
            if table in net:
                net[table] = net[table].iloc[:0]
        matrices = _passive_grid(pandapower, net)
        if matrices["branch"][:, [BR_R_ASYM, BR_X_ASYM]].any():
            raise InputError(
                f"{path}: an impedance or a transformer differs by direction, which gridworth cannot model"
            )
        shunts = matrices["branch"][:, [BR_G, BR_G_ASYM, BR_B_ASYM]].real.T
        network = _Converter(net, str(path), matrices, shunts, purpose).network()
        return replace(network.noting(*notes), unmodelled=tuple(unmodelled))


def _passive_grid(pandapower: Any, net: Any) -> Any:
    """The converter's matrices of the net without its sources.

    It would net an sgen against the load, and refuse what only a power flow minds: set points that differ at one bus,
    or the lack of a slack.
    """
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    sources = {table: net[table] for table in ("ext_grid", "gen", "sgen")}
    for table, frame in sources.items():
        net[table] = frame.iloc[:0].copy()
    for bus in net.bus.index[net.bus.in_service][:1]:
        pandapower.create_ext_grid(net, bus)
    to_ppc(net, init="flat", mode="pf", check_connectivity=False)
    # The public converter sets the options, but gives only what is in service, without saying which rows those are.
    matrices, _ = _pd2ppc(net)
    net.update(sources)
    return matrices


def _review(net: Any, purpose: Purpose) -> tuple[list[Unmodelled], tuple[str, ...]]:
    tables = {
        name: frame
        for name, frame in net.items()
        if hasattr(frame, "columns") and len(frame) and not name.startswith(("_", "res_"))
    }

    def set_in(table: str, attribute: str, rule: Rule | None) -> list[str]:
        frame = tables[table]
        unset = ["", "0", "0.0", "False", "inf", str(rule and rule.default)]
        is_given = (frame[attribute].notna() & ~frame[attribute].astype(str).isin(unset)).to_numpy(dtype=bool)
        matters = (is_given | bool(rule and rule.attributes == ["*"])) & (numbers(frame, "in_service", 1) > 0)
        if table == "controller" and not purpose.is_ac:
            matters &= [not re.search(VOLTAGE_CONTROLLERS, type(each).__name__) for each in frame.object]
        if attribute == "curve_style":
            matters &= numbers(frame, "reactive_capability_curve", 0) > 0
        return [f"{table} {index}" for index in frame.index[matters]]

    return review("pandapower", {name: frame.columns for name, frame in tables.items()}, set_in, purpose)


class _Converter:
    """From the matrices in MATPOWER's form that the converter makes, and the net's own tables."""

    def __init__(self, net: Any, source: str, matrices: Any, branch_shunts: Floats, purpose: Purpose) -> None:
        """`branch_shunts` are each branch's conductance, and what its to end has more of that and of susceptance."""
        self._net, self._source, self._branch_shunts, self._purpose = net, source, branch_shunts, purpose
        self._bus = matrices["bus"].real
        self._branch = matrices["branch"].real
        self._row_of = net._pd2ppc_lookups["bus"]
        names = np.array([f"inner-{row}" for row in range(len(self._bus))], dtype=object)
        names[self._row_of[net.bus.index[::-1]]] = self._names("bus", "")[::-1]
        self._bus_names: Texts = names.astype(str)
        # Closed switches join buses, and leave unused rows behind.
        self._is_used = np.isin(np.arange(len(names)), [*self._row_of[net.bus.index], *self._branch[:, :2].ravel()])
        self._types = np.where(self._bus[:, 1] == 2, "pv", "pq").astype(object)
        for table in ("gen", "ext_grid"):
            frame, rows = self._live(table)
            self._bus[rows[::-1], 7] = frame.vm_pu.to_numpy()[::-1]
            self._types[rows] = "pv"
            self._types[rows[numbers(frame, "slack", table == "ext_grid") > 0]] = "reference"

    def network(self) -> Network:
        net, sgen = self._net, self._net.sgen
        is_site = (numbers(sgen, "controllable", 0) == 0) & (sgen.p_mw.to_numpy() >= 0)
        sites = self._elements("sgen") | {"bus": self._at(sgen.bus), "capacity_mw": sgen.p_mw * sgen.scaling}
        notes, idle = [], net.dcline[(net.dcline.p_mw == 0) & net.dcline.in_service]
        if joined := len(net.bus) - len(set(self._row_of[net.bus.index])):
            notes.append(f"Closed switches join {count_of(joined, 'bus', 'buses')} to others, whose names they take.")
        if len(idle):
            names = some_of(np.array(self._names("dcline", "dcline "))[net.dcline.index.isin(idle.index)])
            notes.append(
                "These DC lines have p_mw = 0, so as in pandapower they can carry power only from to_bus to "
                f"from_bus: {names}."
            )
        if unrated := [
            table
            for table in ("line", "trafo", "trafo3w")
            if np.isnan(numbers(net[table], "max_loading_percent", np.nan)).any()
        ]:
            notes.append(
                f"Without a max_loading_percent, elements of {', '.join(unrated)} may be loaded to 100%. "
                "pandapower's own optimisation leaves them unlimited."
            )
        if np.any(is_site & sgen.in_service):
            notes.append("Each sgen that is not controllable is a renewable site, whose output may be curtailed.")
        network = Network(
            source=self._source,
            base_mva=float(net.sn_mva),
            buses=self._buses(sgen[is_site & sgen.in_service]),
            branches=self._branches(),
            generators=self._generators(~is_site),
            renewables=Renewables.of(**sites).take(is_site),
            dc_lines=self._dc_lines(),
            notes=tuple(notes),
            long_names={
                "buses": self._long_names("bus"),
                "branches": self._long_names("line", "trafo"),
                "generators": self._long_names("ext_grid", "gen", "sgen"),
                "renewables": self._long_names("sgen"),
                "dc_lines": self._long_names("dcline"),
            },
            bus_aliases=dict(
                zip(self._names("bus", ""), self._bus_names[self._row_of[net.bus.index]].tolist(), strict=True)
            ),
        )
        return network if self._purpose.grows else self._without_switched_off(network)

    def _without_switched_off(self, network: Network) -> Network:
        """An island that open switches leave without supply is out of service, and so is a lone bus without a slack."""
        switches, buses, lines = self._net.switch[~self._net.switch.closed], network.buses, network.dc_lines
        island = islands_with(network, network.branches.in_service)
        # The converter ends an open branch at a bus of its own.
        is_inner = ~np.isin(buses.name, self._at(self._net.bus.index))
        at_switch = np.isin(buses.name, [*self._at(switches.bus), *self._at(switches.element[switches.et == "b"])])
        is_dead = unsupplied_buses(network, self._purpose) & np.isin(island, island[is_inner | at_switch])
        reached = [network.bus_aliases.get(bus, bus) for bus in self._purpose.reached_buses]
        is_linked = np.isin(buses.name, [*lines.from_bus[lines.in_service], *lines.to_bus[lines.in_service], *reached])
        is_alone = (np.bincount(island)[island] == 1) & ~is_linked & (buses.type != "reference")
        return replace(network, buses=replace(buses, in_service=buses.in_service & ~is_dead & ~is_alone))

    def _live(self, table: str) -> tuple[Any, Indices]:
        """The elements in service at a bus in service, and the rows of their buses."""
        frame = self._net[table]
        frame = frame[frame.in_service & self._net.bus.in_service.loc[frame.bus].to_numpy()]
        return frame, self._row_of[frame.bus.to_numpy(dtype=int)]

    def _in_service(self) -> Flags:
        """By row. The converter also takes out every bus that no branch reaches."""
        in_service = self._bus[:, 1] != 4
        in_service[self._row_of[self._net.bus.index[self._net.bus.in_service]]] = True
        return in_service

    def _names(self, table: str, prefix: str) -> list[str]:
        """Its own if they are all different, and else its index."""
        frame = self._net[table]
        own = ["" if missing else str(name) for name, missing in zip(frame.name, frame.name.isna(), strict=True)]
        return [f"{prefix}{name}" for name in (own if all(own) and len(set(own)) == len(own) else frame.index)]

    def _long_names(self, *tables: str) -> dict[str, str]:
        """The names of those that go by their index."""
        found: dict[str, str] = {}
        for table in tables:
            prefix = "" if table == "bus" else f"{table} "
            own = long_names_by_name(self._names(table, ""), self._net[table].name)
            found |= {prefix + name: text for name, text in own.items()}
        return found

    def _elements(self, table: str) -> dict[str, Any]:
        frame = self._net[table]
        places = [f"{self._source}, {table} {index}" for index in frame.index]
        return {
            "name": self._names(table, f"{table} "),
            "place": places,
            "in_service": frame.in_service.to_numpy(dtype=bool),
        }

    def _at(self, buses: Any) -> Texts:
        return self._bus_names[self._row_of[buses.to_numpy(dtype=int)]]

    def _buses(self, sites: Any) -> Buses:
        frame, bus, rows = self._net.bus, self._bus, self._row_of[self._net.bus.index]
        least, most, point = np.full(len(bus), 0.0), np.full(len(bus), np.inf), np.full((len(bus), 2), np.nan)
        np.maximum.at(least, rows, numbers(frame, "min_vm_pu", 0.0))
        np.minimum.at(most, rows, numbers(frame, "max_vm_pu", np.inf))
        least, most = np.where(least > 0, least, 0.9), np.where(most < 2, most, 1.1)
        if self._purpose.is_ac:
            self._hold_generator_voltages(least, most)
        point[rows] = [
            json.loads(geo)["coordinates"][:2] if isinstance(geo, str) and "coordinates" in geo else [np.nan] * 2
            for geo in frame.geo
        ]
        area = np.full(len(bus), "1", dtype=object)
        area[rows] = [str(zone).removesuffix(".0") for zone in frame.zone.astype(object).where(frame.zone.notna(), "1")]
        return Buses.of(
            name=self._bus_names,
            place=self._source,
            in_service=self._in_service(),
            type=self._types,
            area=area,
            v_min_pu=least,
            v_max_pu=most,
            injection_mvar=np.bincount(
                self._row_of[sites.bus.to_numpy(dtype=int)], sites.q_mvar * sites.scaling, len(bus)
            ),
            **dict(
                zip(
                    ("load_mw", "load_mvar", "shunt_mw", "shunt_mvar", "v_pu", "base_kv"),
                    bus.T[[2, 3, 4, 5, 7, 9]],
                    strict=True,
                )
            ),
            **coordinates(*point.T),
        ).take(self._is_used)

    def _hold_generator_voltages(self, least: Floats, most: Floats) -> None:
        """As in pandapower's optimisation, a generator narrows its bus's band, or fixes it if not controllable."""
        held = []
        for table in ("gen", "ext_grid"):
            frame, rows = self._live(table)
            is_held = numbers(frame, "controllable", table == "gen") == 0
            np.maximum.at(least, rows, numbers(frame, "min_vm_pu", 0.0))
            np.minimum.at(most, rows, numbers(frame, "max_vm_pu", np.inf))
            held += [*zip(rows.tolist(), frame.vm_pu, is_held, strict=True)]
        first_pu = dict[int, float]()
        for row, v_pu, is_fixed in held:
            # A redispatch starts from a power flow, in which every one of them holds its set point.
            if (is_fixed or self._purpose.is_market) and not np.isclose(first_pu.setdefault(row, v_pu), v_pu):
                raise InputError(
                    f"{self._source}, bus {self._bus_names[row]}: its generators hold different voltages, vm_pu = "
                    f"{first_pu[row]:g} and {v_pu:g}. Give them one, or use the DC model"
                )
            if is_fixed:
                least[row] = most[row] = self._bus[row, 7] = v_pu

    def _capabilities(self, table: str) -> list[CapabilityCurve]:
        frame, points = self._net[table], self._net.get("q_capability_curve_table")
        if points is None or not self._purpose.is_ac or "id_q_capability_characteristic" not in frame:
            return [CapabilityCurve()] * len(frame)
        curves = {
            key: CapabilityCurve(
                tuple(
                    map(
                        tuple,
                        own.drop_duplicates("p_mw")
                        .sort_values("p_mw")[["p_mw", "q_min_mvar", "q_max_mvar"]]
                        .to_numpy(dtype=float)
                        .tolist(),
                    )
                )
            )
            for key, own in points.groupby("id_q_capability_curve")
        }
        keys = np.where(
            numbers(frame, "reactive_capability_curve", 0) > 0, numbers(frame, "id_q_capability_characteristic", -1), -1
        )
        return [curves.get(key, CapabilityCurve()) for key in keys.tolist()]

    def _branches(self) -> Branches:
        net, branch, (g_pu, more_g_pu, more_b_pu) = self._net, self._branch, self._branch_shunts
        names = np.array([f"branch-{row + 1}" for row in range(len(branch))], dtype=object)
        rating_mva, circuits, whole = (
            np.full(len(branch), np.inf),
            np.ones(len(branch)),
            np.full(len(branch), "", dtype=object),
        )
        line_kv = net.bus.vn_kv.loc[net.line.from_bus].to_numpy()
        sizes_mva = {
            "line": [3**0.5 * line_kv * net.line.max_i_ka * net.line.df * net.line.parallel],
            "trafo": [net.trafo.sn_mva * net.trafo.df * net.trafo.parallel],
            "trafo3w": [net.trafo3w[f"sn_{side}_mva"] for side in ("hv", "mv", "lv")],
            "impedance": [net.impedance.sn_mva],
        }
        for table, (first, last) in net._pd2ppc_lookups["branch"].items():
            if table in sizes_mva:
                sides = ("",) if table != "trafo3w" else (" hv", " mv", " lv")
                own = self._names(table, f"{table} ")
                if table != "impedance":  # these have had the names of their rows from the first
                    names[first:last] = [name + side for side in sides for name in own]
                whole[first:last] = own * 3 if table == "trafo3w" else ""
                circuits[first:last] = np.tile(np.maximum(numbers(net[table], "parallel", 1.0), 1), len(sides))
                share = numbers(net[table], "max_loading_percent", 100.0) / 100
                rating_mva[first:last] = np.concatenate([share * size for size in sizes_mva[table]])
        return Branches.of(
            name=names,
            place=[f"{self._source}, {name}" for name in names],
            row=np.arange(1, len(branch) + 1),
            in_service=branch[:, 10] > 0,
            from_bus=self._bus_names[branch[:, 0].astype(int)],
            to_bus=self._bus_names[branch[:, 1].astype(int)],
            circuits=circuits,
            transformer=whole,
            limits_current=self._purpose.is_ac,
            g_pu=g_pu + more_g_pu / 2,
            b_pu=branch[:, 4] + more_b_pu / 2,
            g_skew_pu=0 - more_g_pu / 2,
            b_skew_pu=0 - more_b_pu / 2,
            tap=np.where(branch[:, 8] == 0, 1.0, branch[:, 8]),
            rating_mva=np.where(rating_mva > 0, rating_mva, np.inf),
            **dict(zip(("r_pu", "x_pu", "shift_deg"), branch.T[[2, 3, 9]], strict=True)),
        )

    def _generators(self, is_controlled_sgen: Any) -> Generators:
        parts = []
        for table in ("ext_grid", "gen", "sgen", "xward"):
            frame, scale = self._net[table], numbers(self._net[table], "scaling", 1.0)
            p_mw, q_mvar = (numbers(frame, name, 0.0) * scale for name in ("p_mw", "q_mvar"))
            # An extended ward holds the voltage of an inner bus, and gives no active power there.
            rows = self._inner_ward_rows() if table == "xward" else self._row_of[frame.bus.to_numpy(dtype=int)]
            is_slack = (numbers(frame, "slack", 0) > 0) | (table == "ext_grid")
            is_fixed = (numbers(frame, "controllable", table == "gen") == 0) & ~is_slack
            min_mw = numbers(frame, "min_p_mw", np.where(is_slack, -np.inf, np.minimum(p_mw, 0)))
            max_mw = numbers(frame, "max_p_mw", np.where(is_slack, np.inf, np.maximum(p_mw, 0)))
            has_fixed_q = is_fixed & (table == "sgen")
            columns = self._elements(table) | {
                "bus": self._bus_names[rows],
                "p_min_mw": np.where(is_fixed, p_mw, min_mw),
                "p_max_mw": np.where(is_fixed, p_mw, max_mw),
                "q_min_mvar": np.where(has_fixed_q, q_mvar, numbers(frame, "min_q_mvar", -np.inf)),
                "q_max_mvar": np.where(has_fixed_q, q_mvar, numbers(frame, "max_q_mvar", np.inf)),
                "p_mw": p_mw,
                "q_mvar": q_mvar,
                "v_pu": self._bus[rows, 7],
                "cost": self._costs(table, "p"),
                "reactive_cost": self._costs(table, "q"),
                "capability": self._capabilities(table),
            }
            parts.append(
                Generators.of(**columns).take(is_controlled_sgen if table == "sgen" else np.arange(len(frame)))
            )
        return Generators.joined(*parts)

    def _inner_ward_rows(self) -> Any:
        first, last = self._net._pd2ppc_lookups["branch"].get("xward", (0, 0))
        return self._branch[first:last, 1].astype(int)

    def _costs(self, table: str, power: str) -> list[CostCurve]:
        net, unit = self._net, "mw" if power == "p" else "mvar"
        curves = {
            row.element: CostCurve(
                tuple(
                    float(getattr(row, f"c{power}{name}"))
                    for name in ("0_eur", f"1_eur_per_{unit}", f"2_eur_per_{unit}2")
                )
            )
            for row in net.poly_cost[net.poly_cost.et == table].itertuples()
        }
        for row in net.pwl_cost[(net.pwl_cost.et == table) & (net.pwl_cost.power_type == power)].itertuples():
            start, end, slope = np.array(row.points, dtype=float).T
            heights: Floats = np.cumsum([start[0] * slope[0], *((end - start) * slope)])
            curves[row.element] = CostCurve.through(
                zip([start[0].item(), *end.tolist()], heights.tolist(), strict=True)
            )
        return [curves.get(index, CostCurve()) for index in net[table].index]

    def _dc_lines(self) -> DcLines:
        frame = self._net.dcline
        is_reversed, columns = frame.p_mw.to_numpy() <= 0, {}
        for end, other in (("from", "to"), ("to", "from")):
            columns[f"{end}_bus"] = np.where(
                is_reversed, self._at(frame[f"{other}_bus"]), self._at(frame[f"{end}_bus"])
            )
            for name, source, default in (
                ("v_{}_pu", "vm_{}_pu", 1.0),
                ("q_{}_min_mvar", "min_q_{}_mvar", -np.inf),
                ("q_{}_max_mvar", "max_q_{}_mvar", np.inf),
            ):
                columns[name.format(end)] = np.where(
                    is_reversed, *(numbers(frame, source.format(side), default) for side in (other, end))
                )
        p_mw = np.abs(numbers(frame, "p_mw", 0.0))
        limits = {"p_mw": p_mw, "p_min_mw": 0.0, "p_max_mw": numbers(frame, "max_p_mw", p_mw)}
        limits["cost"] = [
            curve.mirrored() if own else curve
            for curve, own in zip(self._costs("dcline", "p"), is_reversed, strict=True)
        ]
        return DcLines.of(
            **self._elements("dcline"), **columns, **limits, loss_mw=frame.loss_mw, loss_share=frame.loss_percent / 100
        )
