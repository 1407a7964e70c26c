"""A game that is a weighted sum of many small games, each among a few of its players.

Each small game is played whole by one worker, in memory. Its other players add nothing to it, so Shapley values,
PINT and TOOT all add up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Floats
from ...cases.players import GameSettings
from ...solvers.outcome import CoalitionSolver, Outcome, SolveError
from .game import Game
from .methods import Methods
from .reduction import shapley_by_row
from .repair import Repairs
from .search import Search
from .shapley import screening_coalitions
from .table import GameTable, Solve


class SmallGame(NamedTuple):
    """What is kept of one, as JSON data. The lists are by its own players."""

    empty: float
    grand: float
    alone: list[float]
    without: list[float]
    shapley: list[float]
    stderr: list[float]
    is_sampled: bool
    solves: int
    seconds: float
    violation_pu: float


class InMemory:
    def __init__(self, solver: CoalitionSolver, *, plain: bool, polish: bool) -> None:
        self._solver, self._plain, self._polish = solver, plain, polish
        self.solves: list[Solve | None] = []
        self._starts: list[Floats | None] = []
        self._violation_pu = 0.0

    def play(self, game: Game, settings: GameSettings) -> SmallGame:
        """Raises SolveError if any coalition has no value."""
        Methods(game, settings, self.solves, self._begin, self._plain, is_grand_cold=self._plain).play()
        table, count = self._table, len(game.players)
        members = table.coalitions.members(np.arange(table.row_count))
        [shapley], [errors] = shapley_by_row(
            table.game, members, game.sign * (table.objective - table.objective[0])[None]
        )
        alone, without = (
            [
                table.objective[table.cell(0, side ^ 1 << at)] if settings.method != "plan" else np.nan
                for at in range(count)
            ]
            for side in (0, (1 << count) - 1)
        )
        is_sampled, seconds = table.game.method == "sampled", sum(each.seconds for each in self.solves if each)
        return SmallGame(
            table.objective[0],
            table.objective[-1],
            alone,
            without,
            shapley.tolist(),
            errors.tolist() if is_sampled else [0.0] * count,
            is_sampled,
            len(self.solves),
            seconds,
            self._violation_pu,
        )

    def _begin(self, suffix: str, table: GameTable) -> "InMemory":
        self._table = table
        return self

    def run(self, search: Search) -> None:
        while jobs := search.ready_jobs():
            outcomes = [
                self._solver.solve(job.coalition, self._starts[job.source] if job.source >= 0 else None) for job in jobs
            ]
            search.accept([(job, self._kept(outcome, job.source)) for job, outcome in zip(jobs, outcomes, strict=True)])

    def save(self) -> None:
        """Nothing outlasts the task."""

    def finish(self) -> None:
        Repairs(self._table, self.run, infer=not self._plain).mend(polish=self._polish)

    def _kept(self, outcome: Outcome, source: int) -> Solve:
        if outcome.failure:
            raise SolveError(f"the coalition of {self._table.game.names(outcome.coalition)} failed: {outcome.failure}")
        found = outcome.objective, outcome.objective, outcome.required, outcome.allowed
        solve = Solve(
            len(self.solves), 0, outcome.coalition, False, *found, source, outcome.seconds, 0, outcome.iterations
        )
        self.solves.append(solve)
        self._starts.append(outcome.start)
        self._violation_pu = max(self._violation_pu, outcome.violation_pu)
        return solve


class Sum(NamedTuple):
    outcomes: list[Outcome]
    """Of the coalitions of a screening, or of a plan."""
    shapley_by_game: Floats
    """Weighted, and by player."""
    stderr: Floats


def sum_of(games: Sequence[SmallGame], players: Sequence[Sequence[int]], weights: Any, count: int, method: str) -> Sum:
    """`players` gives each small game's own among all `count`. Those that were sampled must have had other seeds."""
    empty, grand = (float(np.dot(weights, [getattr(each, end) for each in games])) for end in ("empty", "grand"))
    (alone, without, variance), shapley = np.zeros((3, count)), np.zeros((len(games), count))
    for at, (game, own, weight) in enumerate(zip(games, map(list, players), weights, strict=True)):
        alone[own] += weight * np.subtract(game.alone, game.empty)
        without[own] += weight * np.subtract(game.without, game.grand)
        shapley[at, own] = weight * np.array(game.shapley)
        variance[own] += np.square(weight * np.array(game.stderr))
    everyone = (1 << count) - 1
    objective = {1 << at: empty + alone[at] for at in range(count)}
    objective |= {everyone ^ 1 << at: grand + without[at] for at in range(count)} | {0: empty, everyone: grand}
    listed = sorted({0, everyone} if method == "plan" else screening_coalitions(count))
    violation_pu, seconds = max(each.violation_pu for each in games), sum(each.seconds for each in games)
    outcomes = [
        Outcome(each, objective=objective[each], violation_pu=violation_pu, seconds=seconds / len(listed))
        for each in listed
    ]
    return Sum(outcomes, shapley, np.sqrt(variance))
