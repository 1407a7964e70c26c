"""The time and memory that a study will take, from its sizes alone.

Times are CPU seconds on one core of the machine of docs/benchmarks.md. No clock is read, so what is decided by them
is the same on every machine. `benchmarks/estimates.py` prints each estimate beside a measurement.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..players import Choice


class Sizes(NamedTuple):
    branches: int
    outages: int
    steps: int
    """Of all scenarios together."""
    block_steps: int
    """Of the longest block."""
    is_ac: bool

    @property
    def secured_share(self) -> float:
        """1 under every single outage."""
        return min(self.outages / max(self.branches, 1), 1.0)


class Effort(NamedTuple):
    before_s: float
    """The empty coalition from a cold start, or the plans."""
    coalition_s: float
    """One further coalition in all parts, from a warm start."""
    after_s: float
    """The explanation of the results."""


class Estimate(NamedTuple):
    """Of a whole run."""

    before_s: float
    game_s: float
    after_s: float
    worker_bytes: float
    driver_bytes: float

    @property
    def cpu_s(self) -> float:
        return self.before_s + self.game_s + self.after_s


class Law(NamedTuple):
    """Seconds, as a constant and a power of the number of branches."""

    fixed_s: float
    at_1000_branches_s: float
    exponent: float

    def __call__(self, branches: int) -> float:
        return self.fixed_s + self.at_1000_branches_s * (branches / 1000) ** self.exponent


SECURE_STEP = Law(2e-4, 1e-2, 1.5)
"""One step of a DC dispatch under every single outage, from a warm start."""
INTACT_SHARE = 0.2
"""Of that, what a step takes without outages."""
COLD_FACTOR, EXAMINED_FACTOR = 4.0, 4.0
OUTAGE_STATE = {False: Law(1e-3, 3e-3, 0.5), True: Law(1e-2, 5e-2, 1.0)}
"""One state of an investment study from a cold start, in DC and in AC."""
WARM_STATES_SHARE = 0.05
OPTIMAL_POWER_FLOW = {False: Law(5e-3, 5e-2, 1.0), True: Law(1e-2, 0.4, 1.0)}
PLAN_ROUNDS = 50
CONGESTED_INTACT, CONGESTED_SHARE = 6, 0.15
"""How many branches a redispatch game is taken to find overloaded in a step: so many, and under every single outage
this share of all."""
START_S = 4.0
"""Loading the libraries, and drawing the report."""
UNPROVED_EXPONENT, UNPROVED_SHARE = 0.8, 0.5
"""Of all coalitions of a part, this power of their number needs a solve. Of a sample, this share does."""
BYTES_PER_STEP_BRANCH, DRIVER_BYTES_PER_CELL = 2000, 300


def of_dispatch(sizes: Sizes) -> Effort:
    warm_s = sizes.steps * SECURE_STEP(sizes.branches) * (INTACT_SHARE + (1 - INTACT_SHARE) * sizes.secured_share)
    return Effort(COLD_FACTOR * warm_s, warm_s, EXAMINED_FACTOR * warm_s)


def of_investment(sizes: Sizes) -> Effort:
    cold_s = sizes.steps * (1 + sizes.outages) * OUTAGE_STATE[sizes.is_ac](sizes.branches)
    return Effort(cold_s, WARM_STATES_SHARE * cold_s, cold_s / 2)


def of_redispatch(sizes: Sizes) -> Effort:
    cold_s = sizes.steps * OPTIMAL_POWER_FLOW[sizes.is_ac](sizes.branches)
    return Effort(3 * cold_s, cold_s if sizes.is_ac else of_dispatch(sizes).coalition_s, 0.0)


def of_plans(sizes: Sizes) -> Effort:
    plan_s = PLAN_ROUNDS * of_dispatch(sizes).coalition_s
    return Effort(3 * plan_s, plan_s, 0.0)


def congested_branches(sizes: Sizes) -> int:
    return min(CONGESTED_INTACT + round(CONGESTED_SHARE * sizes.secured_share * sizes.branches), sizes.branches)


BY_KIND = {"appraisal": of_dispatch, "investment": of_investment, "redispatch": of_redispatch}


def effort_of(kind: str, sizes: Sizes) -> Effort:
    return BY_KIND.get(kind, of_plans)(sizes)


def estimate_of(
    sizes: Sizes, effort: Effort, choice: Choice, min_bytes: Sequence[float], *, plain: bool = False
) -> Estimate:
    """`min_bytes` is the least that a worker needs, and that the driver does."""
    coalitions = choice.solves / len(choice.budgets) - 1
    solved = coalitions**UNPROVED_EXPONENT if choice.method == "exact" else UNPROVED_SHARE * coalitions
    return Estimate(
        START_S + effort.before_s,
        coalitions * effort.before_s if plain else solved * effort.coalition_s,
        effort.after_s,
        min_bytes[0] + BYTES_PER_STEP_BRANCH * sizes.block_steps * sizes.branches,
        min_bytes[1] + DRIVER_BYTES_PER_CELL * choice.solves,
    )
