"""The grid model that every study kind shares: frozen tables in MW, MVAr and per-unit impedance, with the time steps
that a network file brings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ..arrays import Array, Flags, Floats, Indices, Texts
from ..errors import nearest
from .costs import CostCurve
from .unmodelled import Unmodelled


@dataclass(frozen=True)
class CapabilityCurve:
    points: tuple[tuple[float, float, float], ...] = ()
    """(MW, least MVAr, most MVAr), in order of rising MW. The outer segments go on beyond them."""

    @property
    def limits(self) -> list[tuple[float, float, float]]:
        """(a, b, c) for each limit a P + b Q <= c. A curve that is not convex is held to its convex hull."""
        found = []
        for column, sign in ((1, -1.0), (2, 1.0)):
            hull: list[tuple[float, float]] = []
            for p_mw, height in ((point[0], sign * point[column]) for point in self.points):
                while len(hull) > 1 and _slope(*hull[-2:]) <= _slope(hull[-1], (p_mw, height)):
                    hull.pop()
                hull.append((p_mw, height))
            slopes = ((_slope(start, end), start) for start, end in pairwise(hull))
            found += [(-slope, sign, height - slope * p_mw) for slope, (p_mw, height) in slopes]
        return found


def _slope(start: tuple[float, float], end: tuple[float, float]) -> float:
    return (end[1] - start[1]) / (end[0] - start[0])


Varying = Literal[
    "load",
    "available",
    "inflow",
    "rating",
    "load_mvar",
    "min_mw",
    "min_pu",
    "added_price",
    "link_min_mw",
    "link_max_mw",
    "link_price",
    "min_level_mwh",
    "max_level_mwh",
]
"""The first four are factors on an element's own value, and the prices are added to its own. A store's level at
the end of a step lies between 0 and its energy, unless it has these series. Only a generator without a size has
"min_pu"."""


class UnitSize(NamedTuple):
    mw: float
    """The nominal capacity, which is PyPSA's p_nom."""
    peak_pu: float
    """The highest share of that which is ever available."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    labels: tuple[str, ...]
    weight_h: Floats
    """How many hours each counts in the cost."""
    step_h: Floats
    """How long each lasts for a store."""
    series: dict[Varying, dict[str, Floats]]
    """By quantity, and then by the element's name."""
    energy_h: Floats | None = None
    """How many hours each counts in the network's energy limits, if it has any."""
    sizes: Mapping[str, UnitSize] = field(default_factory=dict)
    """By generator."""


REQUIRED = object()
"""In place of a default, for a column that must be given."""


def column(dtype: type = float, default: object = REQUIRED) -> Any:
    """Declare a table's column. One without a default must be given."""
    return field(metadata={"dtype": dtype, "default": default})


@dataclass(frozen=True, eq=False)
class Table:
    """Equally long, read-only columns with one row per element."""

    name: Texts = column(str)
    place: Texts = column(str, "")
    """Where the row stands in its file, for messages."""
    in_service: Flags = column(bool, True)

    def __post_init__(self) -> None:
        for _, values in self.columns():
            values.flags.writeable = False

    @classmethod
    def of(cls, **given: Any) -> Self:
        """A table from some of its columns; the others take their defaults. With no columns, the empty table."""
        count = len(given.get("name", ()))
        columns = {}
        for spec in fields(cls):
            values = given.pop(spec.name, spec.metadata["default"] if count else ())
            if values is REQUIRED:
                raise TypeError(f"{cls.__name__} needs the column {spec.name}")
            columns[spec.name] = np.broadcast_to(np.array(values, dtype=spec.metadata["dtype"]), count).copy()
        if given:
            raise TypeError(f"{cls.__name__} has no column {', '.join(given)}")
        return cls(**columns)

    def __len__(self) -> int:
        return len(self.name)

    def columns(self) -> Iterator[tuple[str, Array]]:
        return ((spec.name, getattr(self, spec.name)) for spec in fields(self))

    @classmethod
    def joined(cls, *tables: Self) -> Self:
        return cls(**{spec.name: np.concatenate([getattr(each, spec.name) for each in tables]) for spec in fields(cls)})

    def take(self, rows: Array) -> Self:
        return replace(self, **{name: values[rows] for name, values in self.columns()})


@dataclass(frozen=True, eq=False)
class Buses(Table):
    type: Texts = column(str, "pv")
    """"reference"; "pv", where a generator holds the voltage in a power flow; or "pq", where none does."""
    area: Texts = column(str, "1")
    base_kv: Floats = column(default=0.0)
    v_min_pu: Floats = column(default=0.9)
    v_max_pu: Floats = column(default=1.1)
    load_mw: Floats = column(default=0.0)
    load_mvar: Floats = column(default=0.0)
    shunt_mw: Floats = column(default=0.0)
    """Consumed at 1 p.u., and growing with the square of the voltage."""
    shunt_mvar: Floats = column(default=0.0)
    """Injected at 1 p.u., and growing with the square of the voltage."""
    injection_mvar: Floats = column(default=0.0)
    """Injected whatever the voltage."""
    v_pu: Floats = column(default=1.0)
    angle_deg: Floats = column(default=0.0)
    latitude_deg: Floats = column(default=np.nan)
    longitude_deg: Floats = column(default=np.nan)
    profile: Texts = column(str, "")
    """The column of a study's profile table that scales the load."""


@dataclass(frozen=True, eq=False)
class Branches(Table):
    row: Indices = column(int)
    """Position in the file, from 1, counting those out of service."""
    from_bus: Texts = column(str)
    to_bus: Texts = column(str)
    r_pu: Floats = column(default=0.0)
    x_pu: Floats = column()
    b_pu: Floats = column(default=0.0)
    """Total charging, half at each end."""
    g_pu: Floats = column(default=0.0)
    """Total shunt conductance, half at each end."""
    tap: Floats = column(default=1.0)
    shift_deg: Floats = column(default=0.0)
    rating_mva: Floats = column(default=np.inf)
    emergency_rating_mva: Floats = column(default=np.nan)
    """NaN where the branch has no separate rating after outages."""
    angle_min_deg: Floats = column(default=-np.inf)
    angle_max_deg: Floats = column(default=np.inf)
    length_km: Floats = column(default=0.0)
    """0 where it is not known. Only the costs of projects depend on it."""
    circuits: Indices = column(int, 1)
    """How many equal circuits the row stands for. An outage takes out one of them."""
    b_skew_pu: Floats = column(default=0.0)
    g_skew_pu: Floats = column(default=0.0)
    """By how much the shunt at the from end exceeds that at the to end."""
    limits_current: Flags = column(bool, False)
    """Whether its ratings are currents, given as MVA at nominal voltage."""
    transformer: Texts = column(str, "")
    """The three-winding transformer of which it is a winding."""
    is_switch: Flags = column(bool, False)
    """Whether it is a breaker or a tie without impedance. "n-1" has no outage of these."""


@dataclass(frozen=True, eq=False)
class Generators(Table):
    bus: Texts = column(str)
    p_min_mw: Floats = column(default=0.0)
    p_max_mw: Floats = column()
    q_min_mvar: Floats = column(default=-np.inf)
    q_max_mvar: Floats = column(default=np.inf)
    p_mw: Floats = column(default=0.0)
    q_mvar: Floats = column(default=0.0)
    v_pu: Floats = column(default=1.0)
    cost: Array = column(object, CostCurve())
    reactive_cost: Array = column(object, CostCurve())
    mvar_per_mw: Floats = column(default=np.nan)
    """The fixed ratio of a dispatchable load; NaN where Q is free of P."""
    profile: Texts = column(str, "")
    carrier: Texts = column(str, "")
    co2_t_per_mwh: Floats = column(default=0.0)
    capability: Array = column(object, CapabilityCurve())
    ramp_up_mw: Floats = column(default=np.inf)
    ramp_down_mw: Floats = column(default=np.inf)
    """The most by which its output may change from one step to the next."""


@dataclass(frozen=True, eq=False)
class Renewables(Table):
    bus: Texts = column(str)
    capacity_mw: Floats = column()
    profile: Texts = column(str, "")
    carrier: Texts = column(str, "")


@dataclass(frozen=True, eq=False)
class DcLines(Table):
    """P enters at the from end, and P - loss_mw - loss_share * P leaves at the other."""

    from_bus: Texts = column(str)
    to_bus: Texts = column(str)
    p_min_mw: Floats = column()
    p_max_mw: Floats = column()
    loss_mw: Floats = column(default=0.0)
    loss_share: Floats = column(default=0.0)
    q_from_min_mvar: Floats = column(default=0.0)
    q_from_max_mvar: Floats = column(default=0.0)
    q_to_min_mvar: Floats = column(default=0.0)
    q_to_max_mvar: Floats = column(default=0.0)
    p_mw: Floats = column(default=0.0)
    v_from_pu: Floats = column(default=1.0)
    v_to_pu: Floats = column(default=1.0)
    cost: Array = column(object, CostCurve())
    """Of P."""
    ramp_up_mw: Floats = column(default=np.inf)
    ramp_down_mw: Floats = column(default=np.inf)
    """The most by which P may change from one step to the next."""
    is_converter: Flags = column(bool, False)
    """Whether it joins a store or a fuel to the grid, as a battery's inverter does. "n-1" has no outage of these."""


@dataclass(frozen=True, eq=False)
class StorageUnits(Table):
    bus: Texts = column(str)
    power_mw: Floats = column()
    energy_mwh: Floats = column()
    charge_efficiency: Floats = column(default=1.0)
    discharge_efficiency: Floats = column(default=1.0)
    charge_mw: Floats = column(default=np.nan)
    """NaN where it can take as much as it can give."""
    standing_loss_per_h: Floats = column(default=0.0)
    cost_per_mwh: Floats = column(default=0.0)
    """Of what it gives."""
    charge_cost_per_mwh: Floats = column(default=0.0)
    """Of what it takes."""
    inflow_mw: Floats = column(default=0.0)
    profile: Texts = column(str, "")
    """The column that scales the inflow."""
    initial_mwh: Floats = column(default=np.nan)
    """NaN where it ends as it began."""


@dataclass(frozen=True)
class EnergyLimit:
    """Bounds on a weighted sum of generators' energy over all snapshots, such as a cap on CO2."""

    name: str
    per_mwh: tuple[tuple[str, float], ...]
    """Each generator's name, and what one MWh of it counts."""
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True)
class ListedOutage:
    """An outage as a file names it: a corridor, a branch or a generator."""

    place: str = field(compare=False, repr=False)
    corridor: tuple[str, str] | None = None
    branch: str | int | None = None
    generator: str | None = None


@dataclass(frozen=True, eq=False)
class Network:
    source: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    renewables: Renewables = field(default_factory=Renewables.of)
    dc_lines: DcLines = field(default_factory=DcLines.of)
    outages: tuple[ListedOutage, ...] = ()
    shedding_power_factor: float | None = None
    dropped_buses: frozenset[str] = frozenset()
    """Buses of the file that are out of service or cut off."""
    notes: tuple[str, ...] = ()
    """What the user should know about how the file was read."""
    storage: StorageUnits = field(default_factory=StorageUnits.of)
    snapshots: Snapshots | None = None
    """These two are read only for a study that runs over time."""
    bus_aliases: Mapping[str, str] = field(default_factory=dict)
    """Further names of buses, such as those of the buses that a closed switch has joined to them."""
    generator_aliases: Mapping[str, str] = field(default_factory=dict)
    """Their identifiers, in a format that has these beside their names."""
    branch_aliases: Mapping[str, str] = field(default_factory=dict)
    """Further names, where a file names its lines and its transformers apart. One may also be another branch's own."""
    long_names: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By table and name, what the file calls an element in words. Several may have the same."""
    branch_groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The branches that a .con file may open under one further name, such as the sections of a line."""
    dropped_names: frozenset[str] = frozenset()
    """Of the file's branches and generators that are out of service or cut off."""
    format: str = "gridworth"
    energy_limits: tuple[EnergyLimit, ...] = ()
    lost_load_price: float | None = None
    """Per MWh, if the file has generators that stand for lost load. These are not among the generators."""
    unmodelled: tuple[Unmodelled, ...] = ()
    """What would change a result and is left out. A study is refused unless its `network.ignore` names each."""
    periods: Mapping[int, int] = field(default_factory=dict)
    """If its file has several investment periods: by year, the `network.hour` that chooses each."""
    variants: Mapping[tuple[int, str], "Network"] = field(default_factory=dict)
    """If a study's futures have different networks: each one's, by the position of its study year and its scenario."""

    @property
    def tables(self) -> dict[str, Table]:
        return {spec.name: table for spec in fields(self) if isinstance(table := getattr(self, spec.name), Table)}

    @cached_property
    def bus_index(self) -> dict[str, int]:
        """By name, and by alias."""
        own = {name: index for index, name in enumerate(self.buses.name.tolist())}
        return own | {alias: own[name] for alias, name in self.bus_aliases.items() if name in own and alias not in own}

    def corridor_of(self, ends: Sequence[str]) -> frozenset[str]:
        """The key of `corridors` for two buses, which may be named by alias."""
        return frozenset(str(self.buses.name[self.bus_index[bus]]) if bus in self.bus_index else bus for bus in ends)

    @cached_property
    def capability_limits(self) -> tuple[Indices, Floats]:
        """For each limit a P + b Q <= c of a capability curve: its generator, and a row of a, b and c."""
        rows = [(at, *limit) for at, curve in enumerate(self.generators.capability) for limit in curve.limits]
        table = np.array(rows).reshape(-1, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]

    def no_such_bus(self, name: object) -> str:
        """The cause, for a fault."""
        if self.bus_aliases.get(str(name), name) in self.dropped_buses:
            return f"bus '{name}' does not exist in the study: it is out of service, or cut off"
        return f"bus '{name}' does not exist{nearest(name, self.bus_index)}"

    def locate(self, bus_names: Texts) -> Indices:
        return np.array([self.bus_index[name] for name in bus_names.tolist()], dtype=np.int64)

    @cached_property
    def from_index(self) -> Indices:
        return self.locate(self.branches.from_bus)

    @cached_property
    def to_index(self) -> Indices:
        return self.locate(self.branches.to_bus)

    @cached_property
    def generator_index(self) -> Indices:
        return self.locate(self.generators.bus)

    @cached_property
    def renewable_index(self) -> Indices:
        return self.locate(self.renewables.bus)

    @cached_property
    def corridors(self) -> dict[frozenset[str], list[int]]:
        """The branches between each pair of buses, whichever way they are drawn."""
        found: dict[frozenset[str], list[int]] = {}
        for index, ends in enumerate(zip(self.branches.from_bus.tolist(), self.branches.to_bus.tolist(), strict=True)):
            found.setdefault(frozenset(ends), []).append(index)
        return found

    def find_branch(self, key: int | str) -> int | None:
        """A branch's position. A number is its row, and text is its name, or else ROW or branch-ROW. None too if the
        text has an `ambiguity`."""
        return found[0] if len(found := self._meanings(key)) == 1 else None

    def ambiguity(self, key: int | str) -> str:
        """The cause, for a fault, if this could mean several branches."""
        if len(found := self._meanings(key)) < 2:
            return ""
        return f"'{key}' could mean {' or '.join(repr(self.branch_key(at)) for at in found)}; write which"

    def _meanings(self, key: int | str) -> list[int]:
        found = [self._branch_keys[key]] if key in self._branch_keys else []
        if isinstance(key, str) and key in self.branch_aliases:
            found += np.flatnonzero(self.branches.name == self.branch_aliases[key]).tolist()
        return list(dict.fromkeys(found))

    def branch_key(self, branch: int) -> str:
        """Its name, with "line" or "transformer" in front where that could be taken for a row or another branch."""
        name = str(self.branches.name[branch])
        spelt = (
            f"{noun} {name}" for noun in ("line", "transformer") if name.isdecimal() or name in self.branch_aliases
        )
        return next((each for each in spelt if self.branch_aliases.get(each) == name), name)

    def has_own_name(self, branch: int) -> bool:
        """False if it is only named after its row."""
        return bool(self.branches.name[branch] != f"branch-{self.branches.row[branch]}")

    def branch_title(self, branch: int) -> str:
        """For a sentence: line 7 (15-21, Northern Link)."""
        long_name = self.long_names.get("branches", {}).get(str(self.branches.name[branch]))
        return f"{self.branch_key(branch)} ({self.corridor_name(branch)}{f', {long_name}' if long_name else ''})"

    def long_names_of(self, table: str) -> list[str]:
        """By row. It is empty where the file has none."""
        known = self.long_names.get(table, {})
        return [known.get(name, "") for name in self.tables[table].name.tolist()]

    @cached_property
    def _branch_keys(self) -> dict[int | str, int]:
        rows = self.branches.row.tolist()
        keys = [rows, [str(row) for row in rows], [f"branch-{row}" for row in rows], self.branches.name.tolist()]
        return {key: position for labels in keys for position, key in enumerate(labels)}

    def ends_of(self, branch: int) -> list[int]:
        return [int(self.from_index[branch]), int(self.to_index[branch])]

    def corridor_name(self, branch: int) -> str:
        return f"{self.branches.from_bus[branch]}-{self.branches.to_bus[branch]}"

    def branch_label(self, branch: int) -> str:
        """Its two buses, and which of their parallel circuits it is: 15-21/2."""
        circuits = self.corridors[frozenset((self.branches.from_bus[branch], self.branches.to_bus[branch]))]
        return self.corridor_name(branch) + (f"/{circuits.index(branch) + 1}" if len(circuits) > 1 else "")

    def noting(self, *notes: str) -> "Network":
        return replace(self, notes=self.notes + notes)

    def leaving_out(self, name: str, description: str) -> "Network":
        return replace(self, unmodelled=(*self.unmodelled, Unmodelled(name, description)))
