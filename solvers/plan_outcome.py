"""What the search for one plan hands to the workflow."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from .outcome import Outcome

COST_NOISE = 1e-8
"""The share by which a bound and a cost may differ through the solver's tolerances alone."""


@dataclass(frozen=True)
class PlanOutcome:
    """JSON data throughout. A failed plan has no cost."""

    failure: str | None = None
    total_cost: float = math.nan
    lower_bound: float = math.nan
    violation_pu: float = math.nan
    """The largest that the independent check found."""
    seconds: float = 0.0
    built: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    """The kind's own numbers, by name."""

    @property
    def gap(self) -> float:
        return gap_between(self.total_cost, self.lower_bound)

    def is_within(self, gap: float) -> bool:
        return self.failure is None and self.gap <= gap + COST_NOISE

    def for_coalition(self, coalition: int, users: int, gap: float, **metrics: float) -> Outcome:
        """`users` are the players that the plan needs. A plan that is not proved gives a coalition no value."""
        if not self.is_within(gap):
            reason = self.failure or f"the plan was not proved: its search ended at a gap of {self.gap:.3%}"
            return Outcome(coalition, failure=reason, seconds=self.seconds)
        return Outcome(
            coalition,
            objective=self.total_cost,
            metrics={"lower-bound": self.lower_bound} | metrics,
            violation_pu=self.violation_pu,
            seconds=self.seconds,
            required=users,
            allowed=coalition,
        )


def gap_between(cost: float, bound: float) -> float:
    return max(cost - bound, 0.0) / max(abs(cost), 1.0) if math.isfinite(cost) else math.inf


class Clock:
    def __init__(self, limit_s: float | None) -> None:
        self._began, self._limit_s = time.monotonic(), limit_s or math.inf

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began

    @property
    def is_out(self) -> bool:
        return self.elapsed_s >= self._limit_s

    @property
    def left_s(self) -> float:
        return max(self._limit_s - self.elapsed_s, 1e-3)
