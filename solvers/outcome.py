"""What a solve or a plan's search hands to the workflow. Bit i of a coalition says whether player i is in."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from ..cases.arrays import Flags, Floats

Size = TypeVar("Size", float, Floats)
COST_NOISE = 1e-8
"""The share by which a bound and a cost may differ through the solver's tolerances alone."""


@dataclass(frozen=True, slots=True)
class Outcome:
    coalition: int
    failure: str | None = None
    """The solver's reason. A failed solve has no objective, metrics or decisions."""
    objective: float = math.nan
    metrics: Mapping[str, float] = field(default_factory=dict)
    decisions: tuple[float, ...] = ()
    """In the order in which the game names them."""
    violation_pu: float = math.nan
    """The largest violation that the independent check found."""
    seconds: float = 0.0
    iterations: int = 0
    required: int = 0
    allowed: int = 0
    """The solution is optimal for every coalition that holds `required` and lies within `allowed`."""
    start: bytes | None = field(default=None, repr=False, compare=False)
    """The solution, in a form that only the solver reads, for another solve to start from."""

    shares: Floats | None = field(default=None, repr=False, compare=False)
    """Pairs of a cause's number, such as a state's, and what it adds to the objective. If the worst case that is shared
    out lies in cause k, the last pair is -1 - k and that worst case."""
    accounts: Floats | None = field(default=None, repr=False, compare=False)
    """As many further numbers as the game says, which only its kind reads."""

    def proves(self, coalition: int) -> bool:
        return self.failure is None and not self.required & ~coalition and not coalition & ~self.allowed


class CoalitionSolver(Protocol):
    def solve(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        """The same arguments must give the same outcome, whatever was solved before."""


class SolveError(Exception):
    """No verified optimum was found. The message is the reason."""


class Infeasible(SolveError):
    """The solver has shown that no solution exists."""


def out_of_time(limit_s: float | None) -> str:
    return f"the time limit of {limit_s:g} s ran out"


def resolution(objective: Size) -> Size:
    """The smallest difference between two objectives of this size that the solvers' tolerances let us trust."""
    return 1e-4 + 1e-7 * abs(objective)


def mask_of(players: Iterable[int]) -> int:
    return sum(1 << int(player) for player in players)


def members_of(coalition: int, player_count: int) -> Flags:
    return np.array([coalition >> player & 1 for player in range(player_count)], dtype=bool)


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
