"""Brackets around the Shapley values of an AC game, from a lower bound on each coalition's cost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...solvers.outcome import SolveError, resolution
from ...solvers.tasks import WorkerCache
from ..games.game import SolverRecipe
from ..games.shapley import shapley_leeway
from ..games.table import pack_masks
from ..store.arrays import open_node, read_array, write_array
from ..store.results import GameResults
from .run import Run

ARRAYS = ("relaxed_objective", "shapley_lower", "shapley_upper")
BOUNDS_PER_TASK = 16
Bound = Callable[[Any, int, bytes | None, int], float]
"""Takes the game's solver, a coalition, its solution and a part."""


def bracket(run: Run, main: GameResults, players: tuple[str, ...], recipe: SolverRecipe, bound: Bound) -> None:
    """An inferred coalition gets the bound of the least constrained one that the same solve proves."""
    game = main.game
    if not (getattr(run.study.settings.solve, "relaxation", False) and main.is_complete and game.players):
        return
    if game.is_convex or not game.lists_every_coalition or game.metric != "objective":
        reason = "this model is convex" if game.is_convex else 'it needs an exact game with metric = "objective"'
        run.note(f"The {game.title} has no relaxation: {reason}.")
        return
    sets, numbers = read_array(open_node(run.root, main.attributes["solves"]), "sets"), main.solve_by_cell
    plays = np.isin(players, game.players)
    is_own = np.array(pack_masks(sets[:, 0][:, plays]))[numbers] == np.arange(numbers.shape[1])
    _, first, cell_of = np.unique(2 * numbers + ~is_own, return_index=True, return_inverse=True)
    requests = []
    for part, row in zip(*np.unravel_index(first, numbers.shape), strict=True):
        which = 0 if is_own[part, row] else 2 if game.players_relax else 1
        requests.append((pack_masks(sets[numbers[part, row], [which]] & plays)[0], main.start_of(part, row), int(part)))
    batches = [(recipe, bound, requests[at : at + BOUNDS_PER_TASK]) for at in range(0, len(requests), BOUNDS_PER_TASK)]
    subject = game.title, main.attributes["solves"], [each[::2] for each in requests]
    found = [
        each for own in run.remember_all("relax", _bounds, batches, subject, "Relaxing", is_light=False) for each in own
    ]
    if failures := [each for each in found if isinstance(each, str)]:
        run.note(f"The Shapley values have no brackets, since {len(failures):,} relaxations failed: {failures[0]}.")
        return
    weights = main.array("part_weight") if main.part_count > 1 else np.ones(1)
    lower, upper = weights @ np.array(found)[cell_of.reshape(numbers.shape)], main.array("objective")
    if (lower > upper + 100 * resolution(upper)).any():
        run.note(
            "The Shapley values have no brackets, since a relaxation exceeds its AC cost. Is a cost curve concave?"
        )
        return
    (below, above), shapley = shapley_leeway(np.maximum(upper - lower, 0.0))[:: -game.sign], main.array("shapley")
    if not game.harmful:  # then no player's true contribution is negative
        below = np.minimum(below, np.maximum(shapley, 0.0))
    for name, dimension, values, meaning in (
        (ARRAYS[0], "coalition", np.minimum(lower, upper), "no AC solution has a lower objective"),
        (ARRAYS[1], "player", shapley - below, "the least Shapley value that global optima could give"),
        (ARRAYS[2], "player", shapley + above, "the largest Shapley value that global optima could give"),
    ):
        write_array(main.group, name, (dimension,), values, game.shared.units, meaning)


def _bounds(cache: WorkerCache, recipe: SolverRecipe, bound: Bound, requests: list[Any]) -> list[float | str]:
    solver, found = recipe(cache), list[float | str]()
    for request in requests:
        try:
            found.append(float(bound(solver, *request)))
        except SolveError as error:
            found.append(str(error))
    return found
