"""PyPSA networks, as netCDF or a folder of CSV files, at one snapshot or over all of them."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import MAX_FAULTS_SHOWN, Faults, InputError, nearest
from ..limits import MAX_FILE_BYTES
from ..network.costs import CostCurve
from ..network.elements import Branches, Buses, DcLines, Generators, Network
from .foreign import coordinates, library, listing, numbers
from .pypsa_folder import TABLES_AT_BUSES, write_tidy_copy
from .pypsa_series import left_out_always, with_time_series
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


def read_pypsa(path: Path, hour: int, *, over_time: bool = False) -> Network:
    for file in path.glob("*.csv") if path.is_dir() else [path]:
        check_size(file, MAX_FILE_BYTES)
    with library("pypsa", path) as pypsa, pypsa.option_context("general.allow_network_requests", False):
        network = _from_folder(pypsa, path) if path.is_dir() else pypsa.Network(path)
        if network.has_scenarios:
            raise InputError(f"{path}: the network has scenarios of its own; export one of them")
        if hour > len(network.snapshots):
            raise InputError(f"{path}: network.hour is {hour}, but it has {len(network.snapshots)} snapshots")
        _check_elements(network, str(path), over_time)
        network.calculate_dependent_values()
        network.determine_network_topology()
        at_hour = _Converter(network, str(path), hour - 1).network()
        return with_time_series(network, at_hour) if over_time else at_hour


def _from_folder(pypsa: Any, folder: Path) -> Any:
    with tempfile.TemporaryDirectory() as tidy:
        write_tidy_copy(folder, Path(tidy), pypsa.Network())
        return pypsa.Network(tidy)


def _check_elements(network: Any, source: str, over_time: bool) -> None:
    """A DC study can hold a bus of another carrier, such as a battery's, where only links reach it."""
    faults, buses = Faults(), network.buses.index
    for table in TABLES_AT_BUSES:
        for column, ends in getattr(network, table).filter(regex="^bus[01]?$").items():
            for name, bus in ends[~ends.isin(buses)][:MAX_FAULTS_SHOWN].items():
                faults.add(f"{source}, {table}, {name}", f"{column} '{bus}' does not exist{nearest(bus, buses)}")
    on_branches = [bus for frame in (network.lines, network.transformers) for bus in (*frame.bus0, *frame.bus1)]
    is_unreadable = ~network.buses.carrier.isin(["AC", ""]) & (buses.isin(on_branches) | (not over_time))
    for name, carrier in network.buses.carrier[is_unreadable].items():
        faults.add(f"{source}, bus {name}", f"its carrier is '{carrier}', and only AC buses can be read")
    for name in network.links.index[(network.links.filter(regex=r"^bus([2-9]|\d\d+)$").fillna("") != "").any(axis=1)]:
        faults.add(f"{source}, link {name}", "it has more than two buses")
    if len(getattr(network, "processes", ())):
        faults.add(source, "gridworth has no model of its processes")
    faults.raise_any()


class _Converter:
    def __init__(self, network: Any, source: str, snapshot: int) -> None:
        self._n, self._source, self._snapshots = network, source, network.snapshots[snapshot : snapshot + 1]

    def network(self) -> Network:
        n = self._n
        left_out = {
            "the other snapshots; network.hour chooses one": len(n.snapshots) - 1,
            "the energy and control of storage, which keeps its setpoint": len(n.storage_units) + len(n.stores),
            **left_out_always(n),
            "the costs of links": int(np.count_nonzero(self._now("Link", "marginal_cost"))),
            "global constraints": len(n.global_constraints),
        }
        tables = self._buses(), self._branches(), self._generators()
        return Network(self._source, BASE_MVA, *tables, dc_lines=self._links(), notes=listing("PyPSA", left_out))

    def _now(self, component: str, attribute: str) -> Floats:
        return np.nan_to_num(
            self._n.get_switchable_as_dense(component, attribute, self._snapshots).to_numpy(dtype=float)[0]
        )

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

    def _buses(self) -> Buses:
        n, frame = self._n, self._n.buses
        fixed = {"Load": n.loads, "StorageUnit": n.storage_units, "Store": n.stores}
        load_mw, load_mvar = (
            -np.sum(
                [self._by_bus(table, table.sign.to_numpy() * self._now(name, power)) for name, table in fixed.items()],
                axis=0,
            )
            for power in ("p_set", "q_set")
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
            v_pu=self._now("Bus", "v_mag_pu_set"),
            **coordinates(numbers(frame, "x", np.nan), numbers(frame, "y", np.nan)),
        )

    def _branches(self) -> Branches:
        parts = []
        for component, frame in (("Line", self._n.lines), ("Transformer", self._n.transformers)):
            # A tap at the far side is the same branch drawn the other way.
            is_reversed, elements = numbers(frame, "tap_side", 0) == 1, self._elements(frame, component.lower())
            rating_mva = frame.s_nom.to_numpy() * self._now(component, "s_max_pu")
            tap = numbers(frame, "tap_ratio", 1.0)
            if component == "Transformer" and frame.index.isin(self._n.lines.index).any():
                elements["name"] = [f"transformer {name}" for name in elements["name"]]
            parts.append(
                elements
                | {
                    "from_bus": np.where(is_reversed, frame.bus1, frame.bus0),
                    "to_bus": np.where(is_reversed, frame.bus0, frame.bus1),
                    "tap": np.where(tap == 0, 1.0, tap),
                    "shift_deg": np.where(is_reversed, -1, 1) * numbers(frame, "phase_shift", 0.0),
                    "rating_mva": np.where(rating_mva > 0, rating_mva, np.inf),
                }
                | {name: frame[name].to_numpy() * BASE_MVA for name in ("r_pu", "x_pu")}
                | {name: frame[name].to_numpy() / BASE_MVA for name in ("g_pu", "b_pu")}
            )
        columns = {name: [value for part in parts for value in part[name]] for name in parts[0]}
        return Branches.of(row=np.arange(1, len(columns["name"]) + 1), **columns)

    def _generators(self) -> Generators:
        frame = self._n.generators
        sign = frame.sign.to_numpy()
        limits_mw = np.sort(
            [sign * frame.p_nom.to_numpy() * self._now("Generator", name) for name in ("p_min_pu", "p_max_pu")], axis=0
        )
        prices = zip(
            self._now("Generator", "marginal_cost") / sign,
            self._now("Generator", "marginal_cost_quadratic") / sign**2,
            strict=True,
        )
        return Generators.of(
            **self._elements(frame, "generator"),
            bus=frame.bus,
            p_min_mw=limits_mw[0],
            p_max_mw=limits_mw[1],
            p_mw=sign * self._now("Generator", "p_set"),
            q_mvar=sign * self._now("Generator", "q_set"),
            v_pu=self._now("Bus", "v_mag_pu_set")[self._n.buses.index.get_indexer(frame.bus)],
            cost=[CostCurve((0.0, float(linear), float(quadratic))) for linear, quadratic in prices],
        )

    def _links(self) -> DcLines:
        frame = self._n.links
        return DcLines.of(
            **self._elements(frame, "link"),
            from_bus=frame.bus0,
            to_bus=frame.bus1,
            p_min_mw=frame.p_nom.to_numpy() * self._now("Link", "p_min_pu"),
            p_max_mw=frame.p_nom.to_numpy() * self._now("Link", "p_max_pu"),
            p_mw=self._now("Link", "p_set"),
            loss_share=1 - self._now("Link", "efficiency"),
            v_from_pu=0.0,
            v_to_pu=0.0,
        )
