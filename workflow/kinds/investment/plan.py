"""The plan to build: what the grand coalition uses or, where options exclude or require each other, the best choice
that keeps to those rules. The game itself counts every coalition as if it could be built."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....cases.arrays import Flags, digest
from ....cases.economics import Cost
from ....cases.errors import some_of
from ....cases.studies.investment.study import InvestmentStudy, Split
from ....solvers.outcome import SolveError, mask_of, members_of
from ....solvers.tasks import Task, WorkerCache
from ...formatting import amount
from ...report.tables import Cell, Table

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import GameResults, Results

PLAN = "plan"
NOTICEABLE_SHARE = 1e-4
"""The plan leaves out an option of which less is used."""
MAX_SOLVES = 200
"""After so many beyond the game's own, the search only follows its best branch to the end."""


class Choice(NamedTuple):
    coalition: int
    in_full: int = 0
    """The prerequisites that are bought in full. Of other options with a cost, only as much is bought as pays."""


class Plan(NamedTuple):
    objective: float
    used: Sequence[float]
    """By option."""
    players: int
    """Those that are used, and their prerequisites."""
    required_by: Sequence[str]
    """By option, the players of the plan that require it."""
    is_proved: bool


class PlanSearch:
    """Best-first branch and bound. A choice whose optimum breaks a rule splits into one without the player at fault,
    and one that has room for it. Neither can cost less, unless it drops a player that can harm."""

    def __init__(self, study: InvestmentStudy, run: "Run", split: Split, known: "GameResults | None") -> None:
        """`known` is a complete game among all players, whose coalitions need no new solve."""
        self._study, self._run, self._split, self._known = study, run, split._replace(apart=()), known
        self._count, self._solve_count = len(study.roster), 0
        self._size = np.array([option.terms.size for option in study.options])
        self._is_priced = np.array([option.cost.per_h > 0 for option in study.options])
        self._harmful = self._owners(study.can_harm[: len(study.options)])
        exclusive, required = (each.tolist() for each in study.player_relations)
        self._needs, self._dependents = ([1 << at for at in range(self._count)] for _ in range(2))
        """By player: itself with all that it requires, and itself with all that require it."""
        for own, needed in required:
            self._needs[own] |= 1 << needed
            self._dependents[needed] |= 1 << own
        self._rivals = [0] * self._count
        """By player, all that cannot be built beside it."""
        for one, other in (*exclusive, *map(reversed, exclusive)):
            for player in self._among(self._dependents[one]):
                self._rivals[player] |= self._dependents[other]

    def best(self) -> Plan:
        """Raises Unsolvable if a solve fails."""
        roots, seen, frontier = self._roots(), set[Choice](), list[tuple[float, Choice, Sequence[float]]]()

        def add(choices: Sequence[Choice]) -> None:
            seen.update(new := [each for each in choices if each not in seen])
            for choice, (objective, used) in zip(new, self._solved(new), strict=True):
                heappush(frontier, (objective, choice, used))

        root: Choice | None
        add([root := next(roots)])
        is_proved = not self._harmful or bool(self._known and self._known.game.lists_every_coalition)
        while True:
            objective, choice, used = heappop(frontier)
            built = self._owners(np.greater(used, NOTICEABLE_SHARE * self._size))
            built |= choice.in_full | choice.coalition & self._harmful
            if not (branches := self._branches(choice, built, used)):
                return self._plan(objective, used, built, is_proved)
            if self._solve_count >= MAX_SOLVES:
                frontier.clear()
                seen.clear()
                is_proved = False
            elif choice == root and (root := next((each for each in roots if each not in seen), None)):
                branches.append(root)
            add(branches)

    def _roots(self) -> Iterator[Choice]:
        """The known coalitions that lack only players that can harm, from the best."""
        if not (self._known and self._harmful):
            yield Choice((1 << self._count) - 1)
            return
        members = self._known.array("member")
        rows = np.flatnonzero(members[:, ~members_of(self._harmful, self._count)].all(axis=1))
        for row in rows[np.argsort(self._known.array("objective")[rows], kind="stable")]:
            yield Choice(mask_of(np.flatnonzero(members[row])))

    def _branches(self, choice: Choice, built: int, used: Sequence[float]) -> list[Choice]:
        """There are none if what is built keeps to the rules."""
        coalition, in_full = choice
        unpaid = self._owners(self._is_priced & np.less(used, (1 - NOTICEABLE_SHARE) * self._size)) & ~in_full

        def without(players: int) -> Choice:
            return Choice(coalition & ~players, in_full & ~players)

        for player in self._among(built):
            dropped = without(self._dependents[player])
            if self._needs[player] & ~coalition:
                return [dropped]
            if self._rivals[player] & built:
                return [dropped, without(self._rivals[player])]
            if lacking := self._needs[player] & ~(1 << player) & unpaid:
                return [dropped, Choice(coalition, in_full | lacking)]
        return []

    def _solved(self, choices: Sequence[Choice]) -> list[tuple[float, Sequence[float]]]:
        """Each one's objective, and how much of each option it uses."""
        found, known = dict[Choice, Any](), self._known
        for choice in choices:
            names = [self._study.players[at] for at in self._among(choice.coalition)]
            if known and not choice.in_full and (row := known.row_of(names)) is not None:
                objective, used = (known.array(name, slice(row, row + 1))[0] for name in ("objective", "decided"))
                found[choice] = float(objective), used.tolist()
        if unknown := [each for each in choices if each not in found]:
            self._solve_count += len(unknown)
            arguments = [(self._split, self._run.plain, each) for each in unknown]
            tasks = [Task(f"plan-{digest((own[0].tie_break, own[2]))[-12:]}", _solve, own) for own in arguments]
            found |= zip(unknown, self._run.remember(tasks, "Finding the plan that keeps to the rules"), strict=True)
        return [found[each] for each in choices]

    def _plan(self, objective: float, used: Sequence[float], built: int, is_proved: bool) -> Plan:
        players = mask_of({needed for player in self._among(built) for needed in self._among(self._needs[player])})
        required_by = [
            some_of(self._study.players[at] for at in self._among(self._dependents[own] & players) if at != own)
            for own in self._study.player_of_option
        ]
        return Plan(objective, used, players, required_by, is_proved)

    def _owners(self, is_option: Flags) -> int:
        return mask_of(set(np.compress(is_option, self._study.player_of_option).tolist()))

    def _among(self, players: int) -> list[int]:
        return np.flatnonzero(members_of(players, self._count)).tolist()


def _solve(cache: WorkerCache, split: Split, plain: bool, choice: Choice) -> tuple[float, list[float]]:
    """An option that is bought in full is solved as a free one, and its whole cost is then added."""
    from ....solvers.studies.investment import InvestmentSolver

    study: InvestmentStudy = cache.study
    paired = list(zip(study.options, study.built(choice.in_full), strict=False))
    if choice.in_full:
        options = tuple(replace(option, cost=Cost()) if is_full else option for option, is_full in paired)
        cache = WorkerCache(replace(study, options=options))
    solver, objective = InvestmentSolver(cache, split, plain=plain), sum(each.cost.per_h for each, on in paired if on)
    used = np.zeros(len(study.options))
    for at, part in enumerate(solver.parts):
        if (outcome := solver.solve(choice.coalition, None, at)).failure:
            raise SolveError(outcome.failure)
        objective, used = objective + part.weight * outcome.objective, np.maximum(used, outcome.decisions)
    return float(objective), used.tolist()


def stored(results: "Results") -> Plan | None:
    record = results.is_complete and results.games[""].game.facts.get("rules") and results.record(PLAN)
    return Plan(**record) if record else None


def findings(results: "Results") -> list[str]:
    game, first, sentences = results.games[""].game, results.games.get("screen"), []
    if first and first.game.method == "plan" and game.method == "exact":
        count = len(first.game.players)
        sentences.append(f"The players are the {len(game.players)} of {count} that the optimal plan uses.")
    if rules := game.facts.get("rules"):
        sentences.append(
            f"Not every combination can be built, as {some_of(rules)}. The plan keeps to that. All other figures count "
            "every combination as if it could be built, so that the shares add up to what all options would save."
        )
    if plan := stored(results):
        quantity, names = game.metrics["objective"], some_of(row[0] for row in _rows(results.games[""], plan))
        sentences.append(
            f"The best plan {'that can be built' if plan.is_proved else 'found'} has {names or 'no option'}. "
            f"Its {quantity.label} is {amount(plan.objective, quantity.units)}."
        )
    return sentences


def as_json(results: "Results") -> dict[str, Any]:
    if not (plan := stored(results)):
        return {}
    names = [row[0] for row in _rows(results.games[""], plan)]
    return {"plan": names, "plan_objective": plan.objective, "plan_is_proved": plan.is_proved}


def tables(results: "Results") -> list[Table]:
    main, header = results.games[""], ("option", "what", "used", "available", "units")
    title, legend = f"Plan with all {len(main.game.players)} players available", ""
    if plan := stored(results):
        title, rows = "Plan that keeps to excludes and requires", _rows(main, plan)
        if any(plan.required_by):
            legend = "An option that another requires is bought in full, however little of it is used."
    elif main.game.players and not main.game.facts.get("rules") and (used := main.grand_decisions) is not None:
        rows = _rows(main, Plan(main.grand, used, 0, [""] * len(used), True))
    else:
        return []
    if not rows:
        title += ": nothing is worth building"
    elif main.game.facts["has_free_options"]:
        title += " (options without a cost may be used more than is needed)"
    shown = (*header, "required by") if legend else header
    return [Table(PLAN, title, shown, [row[: len(shown)] for row in rows], legend=legend)]


def _rows(main: "GameResults", plan: Plan) -> list[tuple[Cell, ...]]:
    facts = main.game.facts
    columns = main.game.decisions, facts["option_descriptions"], plan.used, facts["option_limits"], plan.required_by
    return [
        (decision.label, description, used, limit, decision.units, required_by)
        for decision, description, used, limit, required_by in zip(*columns, strict=True)
        if used > NOTICEABLE_SHARE * limit or required_by
    ]
