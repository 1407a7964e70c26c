"""PyPSA networks, as netCDF or a folder of CSV files, at one snapshot or over all of them."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..errors import MAX_FAULTS_SHOWN, MAX_FILE_BYTES, Faults, InputError, nearest, some_of
from ..network.costs import CostCurve
from ..network.elements import Branches, Buses, DcLines, Generators, Network
from ..network.names import long_names_by_name
from ..network.unmodelled import Purpose
from .foreign import coordinates, library, numbers
from .pypsa_carriers import (
    apply_standard_types,
    electric_buses,
    free_to_grow,
    keep_electric_part,
    keep_to_period,
    links_between_periods,
    take_found_sizes,
    take_lost_load,
)
from .pypsa_folder import LONG_NAME_COLUMNS, TABLES_AT_BUSES, read_folder
from .pypsa_series import Accounts, with_time_series
from .pypsa_values import Values
from .text import check_size

BASE_MVA = 100.0
"""PyPSA's own per-unit values are on 1 MVA."""
BUS_TYPES = {"Slack": "reference", "PV": "pv", "PQ": "pq"}


def is_pypsa(path: Path) -> bool:
    if path.is_dir():
        names = {file.name for file in path.iterdir()}
        return (
            "buses.csv" in names
            and "branches.csv" not in names
            and bool({"network.csv", "snapshots.csv", "loads.csv"} & names)
        )
    return path.suffix.lower() == ".nc"


def read_pypsa(path: Path, hour: int, purpose: Purpose) -> Network:
    for file in path.glob("*.csv") if path.is_dir() else [path]:
        check_size(file, MAX_FILE_BYTES)
    with library("pypsa", path) as pypsa, pypsa.option_context("general.allow_network_requests", False):
        n = read_folder(pypsa, path) if path.is_dir() else pypsa.Network(path)
        if n.has_scenarios:
            raise InputError(f"{path}: the network has scenarios of its own; export one of them")
        if hour > len(n.snapshots):
            raise InputError(f"{path}: network.hour is {hour}, but it has {len(n.snapshots)} snapshots")
        if purpose.takes_snapshots and len(n.snapshots) > 1:
            purpose = replace(purpose, over_time=True)
        _check_elements(n, str(path), purpose)
        snapshots, notes = n.snapshots if purpose.over_time else n.snapshots[hour - 1 : hour], []
        if n.has_periods:
            snapshots = snapshots[snapshots.get_level_values(0) == (period := n.snapshots[hour - 1][0])]
            notes += keep_to_period(n, period)
        values = Values(n, str(path), snapshots, purpose)
        first_hours = {}
        if len(n.periods) > 1 and purpose.over_time:
            first_hours = {int(each): n.snapshots.get_level_values(0).tolist().index(each) + 1 for each in n.periods}
            what = f"the investment periods beside {period}, which network.hour chooses"
            values.leave_out("other-periods", what, n.periods.drop(period))
            if "other-periods" not in purpose.ignored:
                what = "stores and limits that reach from one investment period into another"
                values.leave_out("linked-periods", what, links_between_periods(n))
        values.free_to_grow |= free_to_grow(n)
        apply_standard_types(n)
        notes += take_found_sizes(n, is_ac=purpose.is_ac)
        n.stores.loc[n.stores.carrier == "", "carrier"] = n.stores.bus.map(n.buses.carrier)
        accounts = Accounts(values)
        lost_load_price, lost_load_notes = take_lost_load(values)
        notes += [*lost_load_notes, *keep_electric_part(values, accounts)]
        values.faults.raise_any()
        notes += values.review()
        n.calculate_dependent_values()
        n.buses["control"] = bus_controls(n)
        network = _Converter(values).network().noting(*notes)
        network = replace(network, energy_limits=accounts.limits(), lost_load_price=lost_load_price)
        network = with_time_series(values, network) if purpose.over_time else network
        values.faults.raise_any()
        return replace(network, unmodelled=tuple(values.unmodelled), periods=first_hours)


def bus_controls(n: Any) -> Any:
    """By PyPSA's rule: each island's slack is its first slack generator, or its first generator, or its first bus.
    PyPSA's own function for this needs a dense matrix of buses by buses."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    names, units = n.buses.index, n.generators
    closed = [table[table.active] for table in (n.lines, n.transformers)]
    start, end = (np.concatenate([names.get_indexer(each[side]) for each in closed]) for side in ("bus0", "bus1"))
    _, island = connected_components(coo_array((np.ones(len(start)), (start, end)), (len(names),) * 2), directed=False)
    bus, controls = names.get_indexer(units.bus), np.full(len(names), "PQ", dtype=object)
    controls[bus[units.control.isin(("PV", "Slack"))]] = "PV"
    by_rank = np.concatenate([bus[units.control == "Slack"], bus, np.arange(len(names))])
    controls[by_rank[np.unique(island[by_rank], return_index=True)[1]]] = "Slack"
    return controls


def _check_elements(network: Any, source: str, purpose: Purpose) -> None:
    faults, buses = Faults(), network.buses.index
    for table in TABLES_AT_BUSES:
        for column, ends in getattr(network, table).filter(regex="^bus[01]?$").items():
            for name, bus in ends[~ends.isin(buses)][:MAX_FAULTS_SHOWN].items():
                faults.add(f"{source}, {table}, {name}", f"{column} '{bus}' does not exist{nearest(bus, buses)}")
    for name in network.lines.index[network.lines.bus0.map(network.buses.carrier).eq("DC") & purpose.is_ac]:
        faults.add(f"{source}, line {name}", 'it lies in a DC grid, which only a study with model = "dc" can hold')
    faults.raise_any()


def _long_names(frame: Any) -> dict[str, str]:
    columns = (long_names_by_name(frame.index, frame[name]) for name in LONG_NAME_COLUMNS if name in frame)
    return {name: text for column in columns for name, text in column.items()}


class _Converter:
    """The network at the first of the snapshots."""

    def __init__(self, values: Values) -> None:
        self._n, self._source, self._values, self._purpose = values.n, values.source, values, values.purpose

    def network(self) -> Network:
        n, notes = self._n, list[str]()
        fixed, reservoirs = self._storage()
        if not self._purpose.over_time and len(n.snapshots) > 1:
            when = self._values.snapshots.get_level_values(-1)[0]
            notes.append(
                f"The study is of the snapshot {when}, which network.hour chooses among {len(n.snapshots):,}. "
                "With profiles = {} it takes them all as its year."
            )
        if len(reservoirs):
            notes.append(
                "These stores are generators, of what flows into them or what they begin with: "
                f"{some_of(reservoirs.name)}."
            )
        if self._values.is_power_flow_case and not self._purpose.is_market:
            notes.append("Every generator has a p_set, so these are taken as a power flow's dispatch, and fix nothing.")
        tables = self._buses(fixed), self._branches(notes), Generators.joined(self._generators(), reservoirs)
        return Network(
            self._source,
            BASE_MVA,
            *tables,
            dc_lines=self._links(),
            notes=tuple(notes),
            branch_aliases=self._branch_aliases(),
            long_names={
                "buses": _long_names(n.buses),
                "branches": _long_names(n.lines) | _long_names(n.transformers.set_axis(self._transformer_names)),
                "generators": _long_names(n.generators),
                "dc_lines": _long_names(n.links),
                "storage": _long_names(n.stores) | _long_names(n.storage_units),
            },
        )

    @cached_property
    def _transformer_names(self) -> list[str]:
        names = self._n.transformers.index
        prefix = "transformer " if names.isin(self._n.lines.index).any() else ""
        return [f"{prefix}{name}" for name in names]

    def _branch_aliases(self) -> dict[str, str]:
        """Each may be called a line or a transformer. One that had to be renamed keeps its claim to its own name."""
        lines, transformers = [*map(str, self._n.lines.index)], self._transformer_names
        own = dict(zip(map(str, self._n.transformers.index), transformers, strict=True))
        spelt = {f"line {name}": name for name in lines} | {f"transformer {name}": own[name] for name in own}
        taken = {*lines, *transformers}
        aliases = {alias: name for alias, name in spelt.items() if alias not in taken} | own
        return {alias: name for alias, name in aliases.items() if alias != name}

    def _now(self, table: str, attribute: str) -> Floats:
        return self._values.of(table, attribute)[0]

    def _dispatch_mw(self, table: str, result: str = "p") -> Floats:
        """That of a solved network, or else the set point. NaN where there is neither."""
        solved, given = self._values.solved(table, result), self._values.given(table, "p_set")[0]
        return given if solved is None else solved[0]

    def _elements(self, frame: Any, noun: str) -> dict[str, Any]:
        names = [str(name) for name in frame.index]
        return {
            "name": names,
            "place": [f"{self._source}, {noun} {name}" for name in names],
            "in_service": numbers(frame, "active", 1) > 0,
        }

    def _by_bus(self, frame: Any, amounts: Any) -> Floats:
        at = self._n.buses.index.get_indexer(frame.bus)
        return np.bincount(at, amounts * numbers(frame, "active", 1), len(self._n.buses)).astype(float)

    def _storage(self) -> tuple[dict[str, Floats], Generators]:
        """In a study of one hour: by table, the power that storage keeps, and those stores that can give more."""
        values, fixed, reservoirs = self._values, {}, [Generators.of()]
        for table in () if self._purpose.over_time else ("storage_units", "stores"):
            frame, given = values.static(table), values.given(table, "p_set")[0]
            kept_mw = self._dispatch_mw(table) if self._purpose.is_market else given
            # Only in a network of one snapshot is the initial energy there to be used up.
            per_h = (len(values.throughout.snapshots) == 1) / self._n.snapshot_weightings.stores.loc[
                values.snapshots[0]
            ]
            if table == "stores":
                floor_mwh = values.sized(table, "e_nom", "e_min_pu")[0]
                max_mw = per_h * np.where(values.is_cyclic(table), 0.0, np.maximum(frame.e_initial - floor_mwh, 0.0))
            else:
                net_mw = (values.given(table, name)[0] for name in ("p_dispatch_set", "p_store_set"))
                kept_mw = np.where(
                    np.isnan(kept_mw) & ~np.isnan(parts := [*net_mw]).all(axis=0),
                    np.subtract(*np.nan_to_num(parts)),
                    kept_mw,
                )
                stock_mw = per_h * np.where(values.is_cyclic(table), 0.0, frame.state_of_charge_initial)
                max_mw = (self._now(table, "inflow") + stock_mw) * self._now(table, "efficiency_dispatch")
                max_mw = np.minimum(max_mw, values.sized(table, "p_nom", "p_max_pu")[0])
            fixed[table], elements = np.nan_to_num(kept_mw), self._elements(frame, "store")
            elements["name"] = [
                f"{table[:-1]} {name}" if name in self._n.generators.index else name for name in elements["name"]
            ]
            sign = frame.sign.to_numpy(dtype=float)
            cost = [CostCurve((0.0, price)) for price in (self._now(table, "marginal_cost") / sign).tolist()]
            own = Generators.of(
                **elements, bus=frame.bus, p_max_mw=sign * max_mw, q_min_mvar=0.0, q_max_mvar=0.0, cost=cost
            )
            reservoirs.append(own.take(np.isnan(kept_mw) & (max_mw > 0) & own.in_service))
            is_free = np.isnan(given) if self._purpose.is_market else np.isnan(kept_mw)
            values.leave_out(
                "storage",
                "the energy that stores carry from one snapshot to another",
                frame.index[is_free & own.in_service & self._needs_other_hours(table)],
            )
        return fixed, Generators.joined(*reservoirs)

    def _needs_other_hours(self, table: str) -> Flags:
        """Whether each store can shift energy to or from the study's hour, or must reach a level in it."""
        values, frame = self._values, self._values.static(table)
        if len(values.throughout.snapshots) > 1:
            return np.array(frame.e_nom if table == "stores" else frame.p_nom * frame.max_hours) > 0
        if table == "storage_units":
            return ~np.isnan(values.given(table, "state_of_charge_set")[0])
        must_fill = (values.sized(table, "e_nom", "e_min_pu")[0] > frame.e_initial.to_numpy()) & ~values.is_cyclic(
            table
        )
        return must_fill | ~np.isnan(values.given(table, "e_set")[0])

    def _buses(self, storage_mw: dict[str, Floats]) -> Buses:
        n, frame = self._n, self._n.buses
        active = {"loads": self._now("loads", "p_set"), **storage_mw}
        load_mw, load_mvar = (
            -np.sum(
                [
                    self._by_bus(own := self._values.static(table), own.sign.to_numpy() * each)
                    for table, each in powers.items()
                ],
                axis=0,
            )
            for powers in (active, {table: np.nan_to_num(self._values.given(table, "q_set")[0]) for table in active})
        )
        least, most = numbers(frame, "v_mag_pu_min", 0.0), numbers(frame, "v_mag_pu_max", np.inf)
        return Buses.of(
            **self._elements(frame, "bus"),
            type=[BUS_TYPES[control] for control in frame.control],
            area=frame.country.fillna("").replace("", "1") if "country" in frame else "1",
            base_kv=frame.v_nom,
            v_min_pu=np.where(least > 0, least, 0.9),
            v_max_pu=np.where(np.isfinite(most), most, 1.1),
            load_mw=load_mw,
            load_mvar=load_mvar,
            shunt_mw=self._by_bus(n.shunt_impedances, n.shunt_impedances.g_pu.to_numpy()),
            shunt_mvar=self._by_bus(n.shunt_impedances, n.shunt_impedances.b_pu.to_numpy()),
            v_pu=self._now("buses", "v_mag_pu_set"),
            **coordinates(numbers(frame, "x", np.nan), numbers(frame, "y", np.nan)),
        )

    def _branches(self, notes: list[str]) -> Branches:
        parts = []
        for component, frame in (("Line", self._n.lines), ("Transformer", self._n.transformers)):
            # A tap at the far side is the same branch drawn the other way.
            is_reversed, elements = numbers(frame, "tap_side", 0) == 1, self._elements(frame, component.lower())
            rating_mva = self._values.sized(f"{component.lower()}s", "s_nom", "s_max_pu")[0]
            if self._purpose.is_ac:  # an AC branch that may carry nothing, not even its charging, is open
                elements["in_service"] &= rating_mva != 0
            circuits = np.maximum(np.floor(numbers(frame, "num_parallel", 1.0) + 1e-6), 1)
            if len(uneven := frame.index[(frame.num_parallel > circuits + 1e-6) & frame.active]):
                notes.append(
                    f"For outages, num_parallel is rounded down to a whole number of circuits: {some_of(uneven)}."
                )
            in_dc_grid = frame.bus0.map(self._n.buses.carrier).eq("DC").to_numpy()
            tap = numbers(frame, "tap_ratio", 1.0)
            if component == "Transformer":
                elements["name"] = self._transformer_names
            parts.append(
                elements
                | {
                    "from_bus": np.where(is_reversed, frame.bus1, frame.bus0),
                    "to_bus": np.where(is_reversed, frame.bus0, frame.bus1),
                    "tap": np.where(tap == 0, 1.0, tap),
                    "shift_deg": np.where(is_reversed, -1, 1) * numbers(frame, "phase_shift", 0.0),
                    "rating_mva": rating_mva,
                    "length_km": np.nan_to_num(numbers(frame, "length", 0.0), posinf=0.0, neginf=0.0),
                    "circuits": circuits,
                    "r_pu": frame.r_pu.to_numpy() * BASE_MVA,
                    "x_pu": np.where(in_dc_grid, frame.r_pu, frame.x_pu) * BASE_MVA,
                }
                | {name: frame[name].to_numpy() / BASE_MVA for name in ("g_pu", "b_pu")}
            )
        columns = {name: [value for part in parts for value in part[name]] for name in parts[0]}
        return Branches.of(row=np.arange(1, len(columns["name"]) + 1), **columns)

    def _generators(self) -> Generators:
        frame = self._n.generators
        sign = frame.sign.to_numpy()
        limits_mw = np.sort(sign * self._values.operating_limits_mw("generators")[:, 0], axis=0)
        prices = zip(
            self._now("generators", "marginal_cost") / sign,
            self._now("generators", "marginal_cost_quadratic") / sign**2,
            strict=True,
        )
        return Generators.of(
            **self._elements(frame, "generator"),
            bus=frame.bus,
            carrier=frame.carrier.fillna("").tolist(),
            p_min_mw=limits_mw[0],
            p_max_mw=limits_mw[1],
            p_mw=sign * np.nan_to_num(self._dispatch_mw("generators")),
            q_mvar=sign * np.nan_to_num(self._values.given("generators", "q_set")[0]),
            v_pu=self._now("buses", "v_mag_pu_set")[self._n.buses.index.get_indexer(frame.bus)],
            cost=[CostCurve((0.0, float(linear), float(quadratic))) for linear, quadratic in prices],
        )

    def _links(self) -> DcLines:
        frame, (min_mw, max_mw) = self._n.links, self._values.operating_limits_mw("links")[:, 0]
        prices = (self._now("links", name).tolist() for name in ("marginal_cost", "marginal_cost_quadratic"))
        return DcLines.of(
            **self._elements(frame, "link"),
            from_bus=frame.bus0,
            to_bus=frame.bus1,
            p_min_mw=min_mw,
            p_max_mw=max_mw,
            p_mw=np.nan_to_num(self._dispatch_mw("links", "p0")),
            loss_share=1 - self._now("links", "efficiency"),
            cost=[CostCurve((0.0, *own)) if any(own) else CostCurve() for own in zip(*prices, strict=True)],
            is_converter=~frame[["bus0", "bus1"]].isin(electric_buses(self._n)).all(axis=1),
            v_from_pu=0.0,
            v_to_pu=0.0,
        )
