"""Plans in the store: a record for each, which is kept current, and the arrays that are made from those."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import zarr

from ...solvers.outcome import PlanOutcome
from .arrays import Records, batch, write_array


class Variable(NamedTuple):
    """One of each plan's `details`, which becomes an array by plan and these dimensions."""

    dimensions: tuple[str, ...]
    units: str
    meaning: str


@dataclass(frozen=True)
class PlanLayout:
    """All that the store and the report know of a study's plans beforehand."""

    titles: dict[str, str]
    """By the plans' names."""
    main: str
    """The plan that answers the study."""
    units: str
    """Of the costs."""
    labels: dict[str, list[Any]] = field(default_factory=dict)
    """By dimension."""
    variables: dict[str, Variable] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    """JSON data for the kind's own tables and figures."""

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "PlanLayout":
        variables = {name: Variable(tuple(each[0]), *each[1:]) for name, each in data["variables"].items()}
        return cls(**{**data, "variables": variables})


GROUP = "records"
LAYOUT = "catalogue"
"""The name under which the PlanLayout is stored."""


def record_name(prefix: str, *subject: object) -> str:
    """Users' names may hold any character, and so stay out of file names."""
    return f"{prefix}-{hashlib.sha256(repr(subject).encode()).hexdigest()[:12]}"


@dataclass(frozen=True)
class PlanResults:
    layout: PlanLayout
    gap: float
    outcomes: dict[str, PlanOutcome]
    """Of the plans whose search has ended."""
    searches: dict[str, dict[str, Any]]
    """The bounds so far, of the others."""
    records: Records

    @property
    def usable(self) -> dict[str, PlanOutcome]:
        return {name: outcome for name, outcome in self.outcomes.items() if outcome.failure is None}

    @property
    def main(self) -> PlanOutcome | None:
        return self.usable.get(self.layout.main)

    @property
    def is_complete(self) -> bool:
        return all(self.status(name) == "proved" for name in self.layout.titles)

    def status(self, name: str) -> str:
        if name not in self.outcomes:
            return "pending"
        outcome = self.outcomes[name]
        return "failed" if outcome.failure else "proved" if outcome.is_within(self.gap) else "not proved"

    def difference(self, dearer: str, cheaper: str) -> tuple[float, float, float]:
        """Of two plans' costs, and the least and the most that it can be at their true optima."""
        one, other = (self.usable.get(name, PlanOutcome()) for name in (dearer, cheaper))
        return one.total_cost - other.total_cost, one.lower_bound - other.total_cost, one.total_cost - other.lower_bound


def read_plans(root: zarr.Group) -> PlanResults | None:
    records = Records(root, GROUP)
    if (stored := records.get(LAYOUT)) is None:
        return None
    layout, outcomes, searches = PlanLayout.from_json(stored), {}, {}
    for name in layout.titles:
        if outcome := records.get(record_name("plan", name)):
            outcomes[name] = PlanOutcome(**outcome)
        elif search := records.get(record_name("search", name)):
            searches[name] = search
    study: Any = root.attrs["study"]
    return PlanResults(layout, study["solve"]["gap"], outcomes, searches, records)


def write_plan_arrays(root: zarr.Group, plans: PlanResults) -> None:
    """NaN wherever a plan has no value."""
    layout = plans.layout
    outcomes = [plans.usable.get(name, PlanOutcome()) for name in layout.titles]
    with batch(root):
        for dimension, labels in ({"plan": list(layout.titles)} | layout.labels).items():
            write_array(root, dimension, (dimension,), np.array(labels) if labels else np.zeros(0, dtype=str))
        statuses = np.array([plans.status(name) for name in layout.titles], dtype=str)
        write_array(root, "status", ("plan",), statuses, "1", "pending | proved | not proved | failed")
        common = {
            "total_cost": Variable((), layout.units, "cost of the best plan found"),
            "lower_bound": Variable((), layout.units, "no plan costs less"),
            "violation": Variable((), "p.u.", "largest violation in the independent check"),
        }
        for name, variable in (common | layout.variables).items():
            values = np.full((len(outcomes), *(len(layout.labels[each]) for each in variable.dimensions)), math.nan)
            for at, outcome in enumerate(outcomes):
                given = vars(outcome) | {"violation": outcome.violation_pu} | outcome.details
                if name in given:
                    values[at] = np.reshape(given[name], values.shape[1:])
            write_array(root, name, ("plan", *variable.dimensions), values, variable.units, variable.meaning)
