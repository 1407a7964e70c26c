"""All that the store and the report know of a study's plans beforehand."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Variable(NamedTuple):
    """One of each plan's `details`, which becomes an array by plan and these dimensions."""

    dimensions: tuple[str, ...]
    units: str
    meaning: str


@dataclass(frozen=True)
class PlanLayout:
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
