"""What a worker does with a batch of a game's jobs."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from cachetools import LRUCache

from ...solvers.outcome import Outcome
from ...solvers.tasks import WorkerCache
from ..errors import RunError
from ..games.game import SolverRecipe

MAX_PART_SOLVERS = 192
"""A worker keeps this many, of a game that has a solver for each part."""


class Request(NamedTuple):
    part: int
    coalition: int
    start: bytes | None
    via: tuple[int, ...]
    """Coalitions to solve first, each from the one before, to rebuild a start that was not kept."""
    keep_start: bool
    restarts: bool
    then: tuple[int, ...]
    """Coalitions to solve afterwards, each from the last solve unless that proves it."""


def solve_requests(
    cache: WorkerCache,
    name: str,
    recipes: SolverRecipe | Mapping[int, SolverRecipe],
    requests: list[Request],
    chain_s: float,
) -> list[list[Outcome]]:
    """For each request its own outcome, and those that followed within `chain_s`. If a chain breaks off, its last
    outcome keeps its start. `recipes` is one for all parts, or one for each."""

    def solver_of(part: int) -> Any:
        if callable(recipes):
            return cache.kept(name, lambda: recipes(cache))
        solvers: LRUCache[int, Any] = cache.kept(name, lambda: LRUCache(MAX_PART_SOLVERS))
        if part not in solvers:
            solvers[part] = recipes[part](cache)
        return solvers[part]

    def solve(request: Request) -> Outcome:
        part, coalition, start, via, _, restarts, _ = request
        try:
            solver = solver_of(part)
            for earlier in via:
                start = solver.solve(earlier, start, part).start
            return (solver.restart if restarts else solver.solve)(coalition, start, part)
        except RunError:
            raise  # only a solver in the driver, which hands out tasks itself, can be stopped like this
        except Exception as error:  # one solve's trouble, such as a lack of memory, must not end the others
            return Outcome(coalition, failure=f"{type(error).__name__}: {error}")

    def chain(request: Request) -> list[Outcome]:
        def kept(outcome: Outcome) -> Outcome:
            return outcome if request.keep_start else replace(outcome, start=None)

        deadline, outcomes = time.monotonic() + chain_s, list[Outcome]()
        last = solve(request)
        for coalition in request.then:
            if last.proves(coalition):
                continue
            if last.failure or time.monotonic() > deadline:
                return [*outcomes, last]
            following = solve(request._replace(coalition=coalition, start=last.start, via=()))
            if following.failure:  # it fails again when it is asked for, and is recorded then
                return [*outcomes, last]
            outcomes.append(kept(last))
            last = following
        return [*outcomes, kept(last)]

    return list(map(chain, requests))
