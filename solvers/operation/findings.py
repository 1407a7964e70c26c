"""What the solve of one part has found out about its states, and hands on to the next coalition."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..modelling.warm_start import packed, unpacked
from ..outcome import resolution

Arrays = dict[str, Array]
UNUSED_MW = 1e-4
"""Less of a project than this is the solver's noise, and well inside the independent check's tolerance."""
MAX_SPARE_START_BYTES = 2e6
"""A start holds the solutions of states outside the master problem up to this size."""
SHARED = "start shared"


def start_key(state: int) -> str:
    return f"start {state}"


def basis_key(state: int) -> str:
    return f"basis {state}"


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
    """By generator, its output less that of the first intact solution. NaN where no redispatch limit applies."""

    @classmethod
    def unknown(cls, study: InvestmentStudy, count: int) -> "Records":
        has_limit = study.settings.security.redispatch_limit_mw is not None
        widths = (len(study.projects), len(study.projects), has_limit * len(study.network.generators))
        by_state = (np.zeros(count) for _ in range(5))
        return cls(np.zeros(count, dtype=bool), *by_state, *(np.zeros((count, width)) for width in widths))

    @classmethod
    def of(cls, arrays: Mapping[str, Array], prefix: str = "") -> "Records":
        return cls(*(arrays[prefix + spec.name] for spec in fields(cls)))

    def as_arrays(self, prefix: str = "") -> Arrays:
        return {prefix + name: values for name, values in vars(self).items()}

    def take(self, rows: Array) -> "Records":
        return Records(*(values[rows] for values in vars(self).values()))

    def put(self, rows: Array, other: "Records") -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)

    def still_optimal(self, members: Flags, size: Floats, noise: Floats) -> Flags:
        """Whether each point needs no more than `size`, and cannot gain from the members that are new to it."""
        fits = (self.used <= size + noise).all(axis=1)
        return self.is_known & fits & (self.gains[:, members].sum(axis=1) <= resolution(self.cost) / 4)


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
    starts: Arrays = field(default_factory=dict)
    """What the solvers restart from."""
    joined_shares: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    """By state of the master problem, its share of the objective, and its shedding at the worst bus and in all."""

    @classmethod
    def none_yet(cls, study: InvestmentStudy, states: Iterable[int], *, screens: bool) -> "Findings":
        own = [study.states[number] for number in states]
        intact, nothing = np.unique([state.intact for state in own]), np.zeros(len(study.projects))
        is_joined = np.array([state.outage is None or not screens for state in own])
        no_mw = np.zeros((len(intact), len(study.network.generators)))
        records = Records.unknown(study, len(own)), Records.unknown(study, 1)
        no_slope = np.append(nothing, no_mw)
        return cls(np.array(states), intact, is_joined, nothing > 0, nothing, no_mw, no_mw, no_slope, *records)

    @classmethod
    def from_vector(cls, vector: Floats) -> "Findings":
        arrays = unpacked(vector)
        own = {name: values for name, values in arrays.items() if name.isidentifier()}
        starts = {name: values for name, values in arrays.items() if " " in name}
        return cls(**own, records=Records.of(arrays, "records."), master=Records.of(arrays, "master."), starts=starts)

    def to_vector(self) -> Floats:
        """Of the states outside the master problem, the dearest keep their solutions."""
        starts, spare_bytes = dict(self.starts), 0
        by_cost = np.argsort(-self.records.cost, kind="stable")
        for key in map(start_key, self.states[by_cost[~self.is_joined[by_cost]]].tolist()):
            if key in starts and (spare_bytes := spare_bytes + starts[key].nbytes) > MAX_SPARE_START_BYTES:
                del starts[key]
        own = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return packed(own | self.records.as_arrays("records.") | self.master.as_arrays("master.") | starts)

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

    def starts_of(self, states: Iterable[int]) -> Arrays:
        keys = [SHARED, *(key(state) for state in (*self.intact.tolist(), *states) for key in (start_key, basis_key))]
        return {key: self.starts[key] for key in keys if key in self.starts}

    def of_states(self, states: Iterable[int]) -> "Findings":
        """The master's record is kept only if all of its states are."""
        rows = np.searchsorted(self.states, list(states))
        is_joined, master = self.is_joined[rows], self.master.take(np.array([0]))
        if is_joined.sum() < self.is_joined.sum():
            master = Records(*map(np.zeros_like, vars(master).values()))
        starts = self.starts_of(self.states[rows].tolist())
        return replace(
            self,
            states=self.states[rows],
            is_joined=is_joined,
            records=self.records.take(rows),
            master=master,
            starts=starts,
            joined_shares=self.by_state()[rows][is_joined],
        )
