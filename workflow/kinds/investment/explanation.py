"""After the game: examines the states that matter, and says why each leading option is worth what it is."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.investment.parts import state_name
from ....cases.studies.investment.study import InvestmentStudy
from ....solvers.outcome import SolveError, mask_of
from ....solvers.studies.investment.solver import InvestmentSolver
from ....solvers.tasks import WorkerCache
from ...formatting import amount
from ...games.game import SolverRecipe
from ...report.summary import MAX_LEADERS, merits, noise_of, ranked_players
from .causes import groupings
from .examination import costliest, optimum, own_cost, views_of
from .weaknesses import Summary, summary_of, weak_points_of

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import GameResults

MAX_STATES, MAX_STATES_WITHOUT_OPTIONS = 8, 40
MAX_PARTS = 4
"""So many of the costliest parts are examined, beside those that hold the costliest states."""


def explain(
    study: InvestmentStudy, run: "Run", main: "GameResults", solver: InvestmentSolver, recipe: SolverRecipe
) -> dict[str, Any] | None:
    if not main.is_complete or main.shares is None:
        return None
    part_of = {state: at for at, part in enumerate(solver.parts) for state in part.states}
    count, grand = MAX_STATES if study.options else MAX_STATES_WITHOUT_OPTIONS, len(main.status) - 1
    shares = {row: _shares(main, solver, row) for row in (0, grand)}
    asked = {row: costliest(own_cost(study, each), count).tolist() for row, each in shares.items()}
    asked[grand] += asked[0]
    for row in asked:
        by_part = np.array([shares[row][list(part.states)].sum() for part in solver.parts])
        asked[row] += [0, *(solver.parts[at].states[0] for at in costliest(by_part, MAX_PARTS))]
    leaders = {
        at: _relief(study, main, solver, at)
        for at in ranked_players(main)[:MAX_LEADERS]
        if merits(main)[at] > noise_of(main)
    }
    for row, state in leaders.values():
        asked[row] = [*asked.get(row, ()), state]
    requests = sorted({(row, part_of[state]) for row, states in asked.items() for state in states if state in part_of})
    batches = [
        (recipe, mask_of(map(study.players.index, main.names_at(row))), main.start_of(part, row), part, asked[row])
        for row, part in requests
    ]
    subject = (
        main.attributes["solves"],
        [
            (each[1], each[3:], int(main.solve_by_cell[part, row]))
            for each, (row, part) in zip(batches, requests, strict=True)
        ],
    )
    seen: dict[int, list[Summary]] = {row: [] for row in asked}
    for (row, _), found in zip(
        requests, run.remember_all("explain", _examine, batches, subject, "Explaining"), strict=True
    ):
        if isinstance(found, str):
            run.note(f"Some states could not be examined, so the tables of limits may lack rows: {found}.")
        else:
            seen[row] += found
    weak = weak_points_of(study, main.game.metrics["objective"].units, shares[0], seen[0], part_of)
    weak.reasons = [_reason(study, main, at, state, seen[row]) for at, (row, state) in leaders.items()]
    titles = {grand: "Loading with all options", 0: "Loading with no option"}
    weak.loading = {titles[row]: _loading(study, seen[row]) for row in sorted(titles) if seen[row]}
    return asdict(weak)


def _shares(main: "GameResults", solver: InvestmentSolver, row: int) -> Floats:
    """By state, what it adds to a coalition's objective."""
    assert main.shares
    shares = np.zeros(len(solver.study.states) + 1)
    for part, number in zip(solver.parts, main.solve_by_cell[:, row].tolist(), strict=True):
        cause, amounts = main.shares[number][main.shares[number][:, 0] >= 0].T
        shares[cause.astype(np.int64)] += part.weight * amounts
    return shares[:-1]


def _relief(study: InvestmentStudy, main: "GameResults", solver: InvestmentSolver, player: int) -> tuple[int, int]:
    """The row of a coalition to which the player adds most, and the state in which it then saves most. That is a state
    of the outage from which most of its value comes."""
    marginal = np.nan_to_num(main.array("marginal", slice(1 << 16))[:, player], nan=-np.inf)
    row = 0 if marginal[0] > marginal.max() / 2 else int(marginal.argmax())
    joined = main.row_of([*main.names_at(row), main.game.players[player]]) or 0
    saved = _shares(main, solver, row) - _shares(main, solver, joined)
    if main.has("shapley_by_outage"):
        outage = main.array("shapley_by_outage")[player, : 1 + len(study.outages)].argmax()
        saved[groupings(study)["outage"].of_cause[:-1] != outage] = -np.inf
    return row, int(saved.argmax())


def _examine(
    cache: WorkerCache, recipe: Any, coalition: int, start: Floats | None, part: int, wanted: list[int]
) -> list[Summary] | str:
    try:
        return list(
            map(
                summary_of,
                views_of(solver := recipe(cache), coalition, optimum(solver, coalition, start, part), wanted),
            )
        )
    except SolveError as error:
        return str(error)


def _reason(study: InvestmentStudy, main: "GameResults", player: int, state: int, seen: list[Summary]) -> str:
    """It names the option's own branch if that binds, and else the dearest limit of the state in which it saves
    most."""
    name, value, where = main.game.players[player], float(merits(main)[player]), state_name(study, state)
    own = {at for option in study.roster[study.players.index(name)].options for at in study.options[option].branches}
    limits = [(each["name"], *limit) for each in seen for limit in each["limits"]]
    is_intact = study.states[state].outage is None  # its dispatch may be held back by a limit after some outage

    def rank(limit: tuple[Any, ...]) -> tuple[Any, ...]:
        found_in, _, at, price, rent, per = limit
        return not (per == "MVA" and at in own), is_intact and not rent, found_in != where, -rent, -price

    limits.sort(key=rank)
    relief = "it makes up for supply that is dear or lacking"
    if limits:
        relief = f"it relieves {limits[0][1]}" + f", which would bind in {limits[0][0]}" * (limits[0][0] != where)
    share = ""
    if main.has("shapley_by_outage"):
        largest = float(main.array("shapley_by_outage")[player, : 1 + len(study.outages)].max())
        rest = " before what it loses elsewhere" * bool(largest > value + noise_of(main))
        share = f", {amount(largest, main.game.shared.units, value)}{rest},"
    source = where.partition(" in scenario")[0]
    return (
        f"{name} is worth {amount(value, main.game.shared.units)}, and earns most{share} in {source}, where {relief}."
    )


def _loading(study: InvestmentStudy, seen: list[Summary]) -> list[tuple[str, list[int], float]]:
    highest, grid = np.max([state["loading"] for state in seen], axis=0), study.grid
    return [
        (grid.branch_label(at), grid.ends_of(at), highest[at].item()) for at in np.flatnonzero(highest >= 0).tolist()
    ]
