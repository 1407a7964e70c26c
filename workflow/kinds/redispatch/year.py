"""A year of redispatch. Each step is a game among its own congested branches, and the year is their weighted sum."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import digest
from ....cases.players import GameSettings, min_budget
from ....cases.studies.redispatch import RedispatchStudy
from ....solvers.conditions import FlowModel
from ....solvers.outcome import SolveError
from ....solvers.tasks import Task, WorkerCache
from ...errors import Unsolvable
from ...games.game import Game, Quantity
from ...games.summed import InMemory, SmallGame, sum_of
from .game import game_of, group_of

if TYPE_CHECKING:
    from ...runs.run import Run

STEPS = "steps"
"""The group of the store that holds what each step gave."""
STEPS_PER_SURVEY = {"ac": 12, "dc": 96}
COALITIONS_PER_TASK = {"ac": 256, "dc": 8192}
MIN_COALITIONS_PER_STEP = 32
"""Setting a step up costs about as much as this many solves."""
STEP_BUDGET, MAX_STEP_BUDGET, YEAR_BUDGET = 2**12, {"ac": 2**12, "dc": 2**16}, 2**23
"""A step is exact if it has no more coalitions than the first. That rises towards the second while the year's
coalitions stay within the third."""


def play_year(study: RedispatchStudy, run: "Run") -> None:
    assert study.year
    weights = np.array([study.year.weight_h(block)[0] for block in study.year.blocks])
    for model, steps in [(model, _survey(study, model, run)) for model in study.models]:
        budget = _budget(study.settings.game, model, [len(each["branches"]) for each in steps])
        games = _play_steps(study.settings.game, model, steps, budget, run)
        hours = Counter[int]()
        for step, weight in zip(steps, weights.tolist(), strict=True):
            hours.update(dict.fromkeys(step["branches"], weight))
        position = {branch: at for at, branch in enumerate(sorted(hours))}
        costs = {
            key: float(weights @ [each[key] for each in steps]) for key in ("unconstrained_cost", "constrained_cost")
        }
        shares = weights / weights.sum()
        means = {
            "overload_mw": float(shares @ [each["overload_mw"] for each in steps]),
            "shortfall_mw": [
                (unit, share * mw)
                for each, share in zip(steps, shares.tolist(), strict=True)
                for unit, mw in each["shortfall_mw"]
            ],
        }
        remarks = [
            f"congested for {hours[branch]:,.0f} h" if study.listed_players is None else "listed" for branch in position
        ]
        game, method = (
            game_of(study, model, costs | means | {"branches": list(position)}, remarks),
            study.settings.game.method,
        )
        counts = {
            "games": len(games),
            "sampled": sum(each.is_sampled for each in games),
            "solves": sum(each.solves for each in games),
        }
        if method in ("exact", "sampled"):
            method = "sampled" if counts["sampled"] else "exact"
        total = sum_of(
            games, [[position[at] for at in each["branches"]] for each in steps], weights, len(position), method
        )
        played = replace(game.played(method, tuple(position.values())), summed=counts)
        run.store_sum(played, total, [block.name for block in study.year.blocks], group_of(study, model))


def _survey(study: RedispatchStudy, model: FlowModel, run: "Run") -> list[dict[str, Any]]:
    """Each step's congestion. If a step has no dispatch, the folder is left free for the mended study."""
    assert study.year
    count, size = study.year.profiles.steps, STEPS_PER_SURVEY[model]
    tasks = [
        Task(f"find_{model}_congestion-{first}", _find_congestion, (model, range(first, min(first + size, count))))
        for first in range(0, count, size)
    ]
    is_new = STEPS not in run.root
    try:
        return [step for found in run.remember(tasks, "Finding each step's congestion", STEPS) for step in found]
    except Unsolvable:
        if is_new and STEPS in run.root:
            del run.root[STEPS]
        raise


def _budget(settings: GameSettings, model: FlowModel, player_counts: list[int]) -> int:
    """The most coalitions of one step. With method = "sampled" it is the study's own."""
    budget = STEP_BUDGET
    while (
        budget < MAX_STEP_BUDGET[model] and sum(min(1 << count, 2 * budget) for count in player_counts) <= YEAR_BUDGET
    ):
        budget *= 2
    return settings.budget or budget


def _step_settings(settings: GameSettings, player_count: int, budget: int, step: int) -> GameSettings:
    if settings.method in ("plan", "screen"):
        return GameSettings(method=settings.method)
    if 1 << player_count <= (budget := max(budget, min_budget(player_count))):
        return GameSettings()
    return GameSettings(method="sampled", budget=budget, seed=settings.seed << 32 | step)


def _play_steps(
    settings: GameSettings, model: FlowModel, steps: list[dict[str, Any]], budget: int, run: "Run"
) -> list[SmallGame]:
    batches, size = list[list[tuple[int, dict[str, Any], GameSettings]]](), COALITIONS_PER_TASK[model]
    for at, step in enumerate(steps):
        if size >= COALITIONS_PER_TASK[model]:
            batches.append([])
            size = 0
        batches[-1].append((at, step, own := _step_settings(settings, len(step["branches"]), budget, at)))
        size += max(own.max_coalitions(len(step["branches"])), MIN_COALITIONS_PER_STEP)
    # A record is reused only for the same steps, played in the same way.
    polish = getattr(run.study.settings.solve, "polish", False)
    keys = [
        digest((polish, [(at, own.model_dump(exclude_defaults=True)) for at, _, own in batch]))[-12:]
        for batch in batches
    ]
    tasks = [
        Task(f"play_{model}_steps-{batch[0][0]}-{key}", _play, (model, batch, run.plain))
        for batch, key in zip(batches, keys, strict=True)
    ]
    return [SmallGame(*game) for found in run.remember(tasks, "Playing each step's game", STEPS) for game in found]


def _find_congestion(cache: WorkerCache, model: FlowModel, steps: range) -> list[dict[str, Any]]:
    from ....solvers.backends.engine import Engine
    from ....solvers.studies.redispatch.congestion import find_congestion

    study, found = cache.study, []
    engine = cache.kept("survey engine", lambda: Engine(study.settings.solve))
    for step in steps:
        try:
            found.append(find_congestion(study, model, step, engine))
        except SolveError as error:
            raise SolveError(f"{study.year.label(step)}: {error}") from None
    return found


def _play(
    cache: WorkerCache, model: FlowModel, batch: list[tuple[int, dict[str, Any], GameSettings]], plain: bool
) -> list[SmallGame]:
    from ....solvers.backends.engine import Engine
    from ....solvers.studies.redispatch.solver import RedispatchSolver

    study, games = cache.study, []
    engine = cache.kept("step engine", lambda: Engine(study.settings.solve, plain=plain))
    for step, congestion, settings in batch:
        names = tuple(map(study.player_name, congestion["branches"]))
        game = Game("", names, names, {"objective": Quantity("", "")}, "objective", (), players_relax=False)
        game = replace(game, minimised="dispatch_objective") if study.overload_price else game
        solver = RedispatchSolver(study, model, congestion, step, engine, plain=plain)
        try:
            games.append(InMemory(solver, plain=plain, polish=study.settings.solve.polish).play(game, settings))
        except SolveError as error:
            raise SolveError(f"{study.year.label(step)}: {error}") from None
    return games
