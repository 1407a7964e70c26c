"""What contingency screening passes around: the arguments and answers of its tasks, and what the solve of one part
has found out about its states and hands on to the next coalition."""

import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.studies.investment.study import Concession, InvestmentStudy
from ..modelling.warm_start import pack_arrays, unpack_arrays
from ..outcome import resolution
from ..security.layout import Start

Record = TypeVar("Record")
UNUSED_MW = 1e-4
"""Less of a project than this is the solver's noise, and well inside the independent check's tolerance."""
MAX_SPARE_START_BYTES = 2e6
"""A start holds the solutions of states outside the master problem up to this size."""


class Basis(NamedTuple):
    """Of a master problem in the DC kernel, whose steps are these states."""

    states: Indices
    start: Start
    row_states: Indices
    """The state to which each of its own rows belongs."""


class Starts(NamedTuple):
    """What the solvers restart from."""

    shared: Floats | None = None
    by_state: Mapping[int, Floats] = {}
    """These two are those of a `WarmStart`."""
    basis: Basis | None = None
    alone: Mapping[int, Start] = {}
    """By outage state that costs something, the rows, columns and basis of its own LP in the DC kernel."""

    @property
    def is_cold(self) -> bool:
        return self.shared is None

    def of_states(self, states: Iterable[int]) -> "Starts":
        wanted = set(states)
        by_state = {state: self.by_state[state] for state in sorted(wanted & self.by_state.keys())}
        alone = {state: self.alone[state] for state in sorted(wanted & self.alone.keys())}
        return Starts(self.shared, by_state, self.basis, alone)

    def updated(self, newer: "Starts") -> "Starts":
        shared = self.shared if newer.is_cold else newer.shared
        return Starts(
            shared, {**self.by_state, **newer.by_state}, newer.basis or self.basis, {**self.alone, **newer.alone}
        )


class Reach(NamedTuple):
    """What the master problem has decided for some outage states."""

    size: Floats
    intact_mw: Floats
    first_intact_mw: Floats
    intact_row: Indices
    """By state, its row in those two."""


@dataclass
class Records:
    """By state, what is kept of a verified operating point. For a master problem, one row stands for all its states."""

    is_known: Flags
    """Whether the point is verified, and optimal for the state on its own."""
    excess: Floats
    """If it is not optimal, the most by which its cost exceeds that optimum."""
    cost: Floats
    violation_pu: Floats
    shed_mw: Floats
    worst_bus_mw: Floats
    used: Floats
    """By project, the share of it that the point draws on."""
    gains: Floats
    """By project, the most that it could lower the cost. It is 0 for those that were available."""
    move_mw: Floats
    """By unit, its output less that of the first intact solution. NaN where no redispatch limit applies."""

    @classmethod
    def unknown(cls, study: InvestmentStudy, count: int) -> "Records":
        has_limit = study.settings.security.redispatch_limit_mw is not None
        widths = (len(study.projects), len(study.projects), has_limit * study.unit_count)
        by_state = (np.zeros(count) for _ in range(5))
        return cls(np.zeros(count, dtype=bool), *by_state, *(np.zeros((count, width)) for width in widths))

    def take(self, rows: Array) -> "Records":
        return Records(*(values[rows] for values in vars(self).values()))

    def put(self, rows: Array, other: "Records") -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)

    def worst_mw(self, metric: str) -> Floats:
        return self.worst_bus_mw if metric == "worst-bus" else self.shed_mw

    def still_optimal(self, members: Flags, size: Floats, noise: Floats) -> Flags:
        """Whether each point needs no more than `size`, and cannot gain from the members that are new to it."""
        fits = (self.used <= size + noise).all(axis=1)
        return self.is_known & fits & (self.gains[:, members].sum(axis=1) <= resolution(self.cost) / 4)


class MasterOptimum(NamedTuple):
    record: Records
    """One row for all its states."""
    shares: Floats
    """By state, its share of the objective, and its shedding at the worst bus and in all."""
    size: Floats
    intact_mw: Floats


class Answer(NamedTuple):
    """Of a task. What it did not look for, or did not find, is None."""

    master: MasterOptimum | None = None
    records: Records | None = None
    """Of outage states that were examined alone."""
    slopes: Floats | None = None
    """By state, the slope of its cost if it is verified and held back, and else NaN."""
    starts: Starts = Starts()
    unmet: tuple[str, ...] = ()
    """By state, the limit that cannot be met, if any."""
    concession: Concession | None = None
    seconds: float = 0.0
    iterations: int = 0


@dataclass
class Findings:
    states: Indices
    intact: Indices
    """The intact states that they start from, each once."""
    is_joined: Flags
    """By state, whether the master problem holds it."""
    built: Flags
    """By project, the members that can harm. Nothing is known of a grid with others."""
    size: Floats
    intact_mw: Floats
    first_intact_mw: Floats
    slope: Floats
    """How the cost of the states outside the master problem grows with `decisions`. The master pays it as a price."""
    records: Records
    master: Records
    joined_shares: Floats
    """The `shares` of the master problem's optimum."""
    starts: Starts = Starts()

    @classmethod
    def none_yet(cls, study: InvestmentStudy, states: Iterable[int], *, screens: bool) -> "Findings":
        own = [study.states[number] for number in states]
        intact, nothing = np.unique([state.intact for state in own]), np.zeros(len(study.projects))
        is_joined = np.array([state.outage is None or not screens for state in own])
        no_mw = np.zeros((len(intact), study.unit_count))
        records = Records.unknown(study, len(own)), Records.unknown(study, 1)
        decisions = nothing > 0, nothing, no_mw, no_mw, np.append(nothing, no_mw)
        return cls(np.array(states), intact, is_joined, *decisions, *records, np.zeros((0, 3)))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Findings":
        return from_arrays(cls, unpack_arrays(data))

    def to_bytes(self) -> bytes:
        """Of the states outside the master problem, the dearest keep their solutions."""
        starts, kept, spare_bytes = self.starts, [*self.intact.tolist(), *self.joined], 0
        by_cost = np.argsort(-self.records.cost, kind="stable")
        for state in self.states[by_cost[~self.is_joined[by_cost]]].tolist():
            if state in starts.by_state or state in starts.alone:
                own = as_arrays(starts.of_states([state])._replace(shared=None, basis=None))
                if (spare_bytes := spare_bytes + sum(each.nbytes for each in own.values())) > MAX_SPARE_START_BYTES:
                    break
                kept.append(state)
        return pack_arrays(as_arrays(replace(self, starts=starts.of_states(kept))), compress=True)

    @property
    def decisions(self) -> Floats:
        """What the master problem decides for the other states."""
        return np.append(self.size, self.intact_mw)

    @property
    def joined(self) -> tuple[int, ...]:
        return tuple(self.states[self.is_joined].tolist())

    def by_state(self) -> Floats:
        """The columns of `joined_shares`, for all states."""
        shares = np.column_stack([self.records.cost, self.records.worst_bus_mw, self.records.shed_mw])
        shares[self.is_joined] = self.joined_shares if len(self.joined_shares) == self.is_joined.sum() else np.nan
        return shares

    def starts_of(self, states: Iterable[int], *, of_master: bool) -> Starts:
        starts = self.starts.of_states((*self.intact.tolist(), *states))
        return starts if of_master else starts._replace(basis=None)

    def of_states(self, states: Iterable[int]) -> "Findings":
        """The master's record is kept only if all of its states are."""
        rows = np.searchsorted(self.states, list(states))
        is_joined, master = self.is_joined[rows], self.master.take(np.array([0]))
        if is_joined.sum() < self.is_joined.sum():
            master = Records(*map(np.zeros_like, vars(master).values()))
        starts = self.starts_of(self.states[rows].tolist(), of_master=bool(is_joined.any()))
        return replace(
            self,
            states=self.states[rows],
            is_joined=is_joined,
            records=self.records.take(rows),
            master=master,
            starts=starts,
            joined_shares=self.by_state()[rows][is_joined],
        )


class HeldBack:
    """The outage states that stay outside the master problem, although its decisions hold them back a little.

    Where generation has a price after outages, that can be nearly every state. The master problem then pays the slope
    of their cost, which gives a lower bound, as one Benders cut would.
    """

    def __init__(self) -> None:
        self._slopes: dict[int, tuple[int, Floats]] = {}
        """By position, the row of its intact state, and its slope by project and then by unit."""
        self._earlier: dict[int, tuple[int, Floats]] = {}

    @property
    def positions(self) -> list[int]:
        return list(self._slopes)

    def add(self, positions: Indices, intact_rows: Indices, slopes: Floats) -> None:
        self._slopes |= dict(zip(positions.tolist(), zip(intact_rows.tolist(), slopes, strict=True), strict=True))

    def outdate(self) -> None:
        """The master's decisions have changed."""
        self._earlier, self._slopes = self._slopes or self._earlier, {}

    def slope(self, size: Floats, intact_mw: Floats, positions: list[int] | None = None) -> Floats:
        """Their sum, laid out as these decisions are."""
        by_size, by_mw = np.zeros(size.shape), np.zeros(intact_mw.shape)
        for row, slope in (self._slopes[at] for at in (self._slopes if positions is None else positions)):
            by_size += slope[: len(size)]
            by_mw[row] += slope[len(size) :]
        return np.append(by_size, by_mw)

    def most_curved(self, count: int) -> list[int]:
        """The few whose slopes make most of the latest change. If no few do, all."""
        change = {
            at: np.abs(slope - self._earlier[at][1]).sum()
            for at, (_, slope) in self._slopes.items()
            if at in self._earlier
        }
        worst = sorted(change, key=lambda at: -change[at])[:count]
        is_enough = 2 * len(change) > len(self._slopes) and 2 * sum(change[at] for at in worst) > sum(change.values())
        return worst if is_enough else self.positions


_types: Callable[[Any], dict[str, Any]] = cache(typing.get_type_hints)


def as_arrays(record: Any, path: str = "") -> dict[str, Array]:
    """A record of arrays, numbers and further records, by dotted paths. That is how journals and stores keep it."""
    if is_dataclass(record) or hasattr(record, "_fields") or isinstance(record, Mapping):
        items = (
            record if isinstance(record, Mapping) else {name: getattr(record, name) for name in _types(type(record))}
        )
        return {key: each for name, own in items.items() for key, each in as_arrays(own, f"{path}{name}.").items()}
    return {} if record is None else {path[:-1]: np.asarray(record)}


def from_arrays(kind: type[Record], arrays: Mapping[str, Array]) -> Record:
    """The inverse of `as_arrays`. A field of which nothing was kept has its default."""
    tree: dict[str, Any] = {}
    for path, array in arrays.items():
        (*parents, name), node = path.split("."), tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = array
    return _built(kind, tree)


def _built(kind: Any, node: Any) -> Any:
    if not isinstance(node, dict):
        return tuple(node.tolist()) if typing.get_origin(kind) is tuple else node if node.ndim else node.item()
    if typing.get_origin(kind) is Mapping:
        return {int(key): _built(typing.get_args(kind)[1], each) for key, each in node.items()}
    kind = (*typing.get_args(kind), kind)[0]  # of an optional one, the first
    return kind(**{name: _built(_types(kind)[name], each) for name, each in node.items()})
