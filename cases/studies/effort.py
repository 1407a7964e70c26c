"""The time and memory that a study will take, from its sizes alone. All constants of that model are here.

Times are CPU seconds on one core of the machine of docs/benchmarks.md. No clock is read, so what is decided by them
is the same on every machine. `benchmarks/estimates.py` prints each estimate beside a measurement.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..players import Choice


class Sizes(NamedTuple):
    branches: int
    outages: int
    projects: int
    steps: int
    """Of all scenarios together."""
    block_steps: int
    """Of the longest block."""
    is_ac: bool
    limits_redispatch: bool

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
    unproved_exponent: float
    """In an exact game, this power of the number of coalitions needs a solve."""
    search_s: float = 0.0
    """After a sampled game, the search for the best portfolio."""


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


START_S, START_BYTES = 6.0, 80e6
"""Loading the libraries, and drawing the report."""
UNPROVED_SHARE = 0.55
"""Of a sample or a screening, what needs a solve."""
UNPROVED_EXPONENT = 0.75
"""Where few players matter to each part."""
BYTES_PER_BRANCH, BYTES_PER_STEP_AND_BRANCH, DRIVER_BYTES_PER_CELL = 20_000, 1500, 300
"""Beyond the least that a process needs."""

SECURE_STEP, PROJECT_STEP_S = Law(3e-5, 8e-3, 1.6), 6e-6
"""One step of a DC dispatch under every single outage from a warm start, and what each project adds."""
INTACT_SHARE = 0.2
"""Of the first, what a step takes without outages."""
COLD_DISPATCHES, EXAMINED_DISPATCHES, SEARCHED_DISPATCHES = 10.0, 12.0, 50.0
"""In warm ones: the first coalition, the survey of weak points, and the finalists for the best portfolio."""

DC_STATE, AC_STATE = Law(3e-4, 3e-4, 0.35), Law(3e-3, 1.6e-2, 1.0)
"""One state of an investment study, from a cold start."""
LIMITED_REDISPATCH_FACTOR = 8.0
WARM_STATES_SHARE, DC_EXPLAINED_SHARE, AC_EXPLAINED_SHARE = 0.05, 0.5, 2.0
"""Of a cold coalition."""

DC_OPF, AC_OPF = Law(5e-3, 5e-2, 1.0), Law(1e-2, 0.4, 1.0)
SURVEY_OPFS, REDISPATCH_STEP_S = 3, 1e-3
CONGESTED_INTACT, CONGESTED_SHARE = 6, 0.15
"""How many branches a redispatch game is taken to find overloaded in a step: so many, and under every single outage
this share of all."""

DISPATCHES_PER_PLAN, USUAL_PLANS = 200, 3


def of_dispatch(sizes: Sizes) -> Effort:
    """In a single block, every project is taken to matter."""
    share = INTACT_SHARE + (1 - INTACT_SHARE) * sizes.secured_share
    warm_s = sizes.steps * (share * SECURE_STEP(sizes.branches) + PROJECT_STEP_S * sizes.projects)
    exponent = UNPROVED_EXPONENT if sizes.steps > sizes.block_steps else 1.0
    return Effort(
        COLD_DISPATCHES * warm_s, warm_s, EXAMINED_DISPATCHES * warm_s, exponent, SEARCHED_DISPATCHES * warm_s
    )


def of_investment(sizes: Sizes) -> Effort:
    state, explained_share = (AC_STATE, AC_EXPLAINED_SHARE) if sizes.is_ac else (DC_STATE, DC_EXPLAINED_SHARE)
    cold_s = sizes.steps * (1 + sizes.outages) * state(sizes.branches)
    cold_s *= LIMITED_REDISPATCH_FACTOR if sizes.limits_redispatch else 1.0
    return Effort(cold_s, WARM_STATES_SHARE * cold_s, explained_share * cold_s, UNPROVED_EXPONENT)


def of_redispatch(sizes: Sizes) -> Effort:
    cold_s = sizes.steps * (AC_OPF if sizes.is_ac else DC_OPF)(sizes.branches)
    warm_s = cold_s if sizes.is_ac else of_dispatch(sizes).coalition_s + REDISPATCH_STEP_S * sizes.steps
    return Effort(SURVEY_OPFS * cold_s, warm_s, 0.0, UNPROVED_EXPONENT)


def of_plans(sizes: Sizes) -> Effort:
    """No size tells how long a search for integers takes, so this is an order of magnitude at best."""
    plan_s = DISPATCHES_PER_PLAN * of_dispatch(sizes._replace(projects=0)).coalition_s
    return Effort(USUAL_PLANS * plan_s, plan_s, 0.0, UNPROVED_EXPONENT)


def effort_of(kind: str, sizes: Sizes) -> Effort:
    of_games = {"appraisal": of_dispatch, "investment": of_investment, "redispatch": of_redispatch}
    return of_games.get(kind, of_plans)(sizes)


def congested_branches(sizes: Sizes) -> int:
    return min(CONGESTED_INTACT + round(CONGESTED_SHARE * sizes.secured_share * sizes.branches), sizes.branches)


def estimate_of(sizes: Sizes, effort: Effort, choice: Choice, min_bytes: Sequence[float], *, plain: bool) -> Estimate:
    """`min_bytes` is the least that a worker needs, and that the driver does."""
    coalitions = choice.solves / len(choice.budgets) - 1
    solved = coalitions**effort.unproved_exponent if choice.method == "exact" else UNPROVED_SHARE * coalitions
    branch_bytes = BYTES_PER_BRANCH + BYTES_PER_STEP_AND_BRANCH * sizes.block_steps
    return Estimate(
        START_S + effort.before_s,
        coalitions * effort.before_s if plain else solved * effort.coalition_s,
        effort.after_s + (effort.search_s if choice.method == "sampled" else 0.0),
        min_bytes[0] + START_BYTES + branch_bytes * sizes.branches,
        min_bytes[1] + START_BYTES + BYTES_PER_BRANCH * sizes.branches / 2 + DRIVER_BYTES_PER_CELL * choice.solves,
    )
