"""The time and memory that a study will take, from its sizes alone.

Times are CPU seconds on one core of the machine of docs/benchmarks.md. No clock is read, so what is decided by them
is the same on every machine. `benchmarks/estimates.py` prints each estimate beside a measurement.
"""

from typing import NamedTuple


class Sizes(NamedTuple):
    branches: int
    outages: int
    steps: int
    """Of all scenarios together."""
    players: int
    is_ac: bool


class Effort(NamedTuple):
    before_s: float
    """The empty coalition from a cold start, or the plans."""
    coalition_s: float
    """One further coalition in all parts, from a warm start."""
    after_s: float
    """The explanation of the results."""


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


def of_dispatch(sizes: Sizes) -> Effort:
    secured_share = min(sizes.outages / max(sizes.branches, 1), 1.0)
    warm_s = sizes.steps * SECURE_STEP(sizes.branches) * (INTACT_SHARE + (1 - INTACT_SHARE) * secured_share)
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


BY_KIND = {"appraisal": of_dispatch, "investment": of_investment, "redispatch": of_redispatch}


def effort_of(kind: str, sizes: Sizes) -> Effort:
    return BY_KIND.get(kind, of_plans)(sizes)
