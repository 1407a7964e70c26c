"""After the game: where the grid is weak without options, and why each leading option is worth what it is."""

from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.investment.parts import state_name
from ....cases.studies.investment.study import InvestmentStudy
from ....solvers.operation.views import INTACT, StateView
from ....solvers.outcome import SolveError, mask_of, resolution
from ....solvers.studies.investment.solver import InvestmentSolver
from ....solvers.tasks import WorkerCache
from ...formatting import amount
from ...games.breakdown import Grouping
from ...games.game import SolverRecipe
from ...report.ranking import MAX_LEADERS, merits, noise_of, ranked_players
from ...report.weak_points import MAX_PROPOSED, WeakPoints, proposed_reinforcements, rating_of, round_size
from .examination import costliest, optimum, own_cost, views_of

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import GameResults

INTACT_LABEL, OWN_COST_LABEL = "intact grid", "the options' own cost"
MAX_STATES, MAX_STATES_WITHOUT_OPTIONS = 8, 40
MAX_PARTS = 4
"""So many of the costliest parts are examined, beside those that hold the costliest states."""
NOTICEABLE_MW, BINDING_PU = 1e-3, 1e-4
Summary = dict[str, Any]


def groupings(study: InvestmentStudy) -> dict[str, Grouping]:
    """The causes are the states, and then the options' own cost."""
    outage = [1 + study.outage_of(at) if state.outage else 0 for at, state in enumerate(study.states)]
    outages, scenarios = [INTACT_LABEL, *(each.name for each in study.outages)], range(1, len(study.scenarios) + 1)
    found = {
        "outage": (outages, outage),
        "scenario": ([f"scenario {number}" for number in scenarios], [state.scenario for state in study.states]),
    }
    is_priced = study.has_priced_options
    return {
        name: Grouping([*labels, *[OWN_COST_LABEL] * is_priced], np.array([*of_state, len(labels) * is_priced]))
        for name, (labels, of_state) in found.items()
    }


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
        requests, run.remember_all("examine", _examine, batches, subject, "Explaining"), strict=True
    ):
        if isinstance(found, str):
            run.note(f"Some states could not be examined, so the tables of limits may lack rows: {found}.")
        else:
            seen[row] += found
    weak = _weak_points(study, main.game.metrics["objective"].units, shares[0], seen[0], part_of)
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
            map(_summary, views_of(solver := recipe(cache), coalition, optimum(solver, coalition, start, part), wanted))
        )
    except SolveError as error:
        return str(error)


def _summary(view: StateView) -> Summary:
    """Each limit has its name, its branch or bus, its shadow price, its rent and the unit of that price."""
    network, prices, rent = view.network, view.prices, view.rent
    limits = [
        (rating_of(network, at), at, prices.rating[at].item(), rent[at].item(), "MVA")
        for at in np.flatnonzero(view.is_binding).tolist()
    ]
    for bus in np.flatnonzero(np.abs(prices.voltage) > BINDING_PU * view.weight * network.base_mva).tolist():
        name = f"the {'lower' if prices.voltage[bus] > 0 else 'upper'} voltage limit at bus {network.buses.name[bus]}"
        limits.append((name, bus, abs(prices.voltage[bus].item()) / 100, 0.0, "0.01 p.u."))
    return {
        "name": view.name,
        "outage": INTACT_LABEL if view.outage == INTACT else view.outage,
        "limits": sorted(limits, key=lambda limit: (-limit[3], -limit[2])),
        "shed": [(bus, view.shed_mw[bus].item()) for bus in np.flatnonzero(view.shed_mw > NOTICEABLE_MW).tolist()],
        "premium": np.round(np.maximum(prices.load - max(float(prices.load.min()), 0.0), 0.0), 6).tolist(),
        "loading": np.round(np.nan_to_num(view.loading_percent, nan=-1.0), 1).tolist(),
    }


def _weak_points(
    study: InvestmentStudy, units: str, shares: Floats, seen: list[Summary], studied: dict[int, int]
) -> WeakPoints:
    (labels, of_cause), names, weak = groupings(study)["outage"], study.grid.buses.name, WeakPoints("MW")
    cost = np.bincount(of_cause[:-1], own_cost(study, shares))
    cost[np.abs(cost) < resolution(shares.sum())] = 0.0
    for at in np.unique(of_cause[list(studied)]).tolist():
        own = [state for state in seen if state["outage"] == labels[at]]
        limits = sorted((limit for state in own for limit in state["limits"]), key=lambda limit: (-limit[3], -limit[2]))
        shed_mw = sum((mw for state in own for _, mw in state["shed"]), 0.0) if own else np.nan
        rent, dearest = sum((limit[3] for limit in limits), 0.0) if own else np.nan, limits[0][0] if limits else ""
        weak.outages += [(labels[at], cost[at].item(), shed_mw, rent, dearest)] * bool(
            at or cost[at] or limits or shed_mw > 0
        )
    weak.outages.sort(key=lambda row: (-row[1], -np.nan_to_num(row[3])))
    weak.coverage = (
        "An outage's cost is what it adds over all scenarios. The other figures are of the costliest states."
    )
    by_bus: dict[int, list[tuple[float, str]]] = {}
    for state in seen:
        weak.limits += [(limit[0], state["name"], limit[2], limit[4]) for limit in state["limits"]]
        for bus, mw in state["shed"]:
            by_bus.setdefault(bus, []).append((mw, state["name"]))
    weak.limits.sort(key=lambda row: (row[3] != "MVA", -row[2]))
    weak.shedding = sorted(
        ((str(names[bus]), sum(mw for mw, _ in own), max(own)[1]) for bus, own in by_bus.items()),
        key=lambda row: -row[1],
    )
    weak.proposals = _proposals(study, units, seen, {bus: max(own)[0] for bus, own in by_bus.items()})
    return weak


def _proposals(
    study: InvestmentStudy, units: str, seen: list[Summary], shed_mw: dict[int, float]
) -> list[tuple[dict[str, Any], str]]:
    network, rating, voltage = study.grid, Counter[int](), Counter[int]()
    for name, at, price, _, per in (limit for state in seen for limit in state["limits"]):
        (rating if per == "MVA" else voltage).update({at: price} if "upper voltage" not in name else {})
    proposals = proposed_reinforcements(network, dict(rating), units)
    premium = np.sum([np.zeros(len(network.buses)), *(state["premium"] for state in seen)], axis=0)
    premium *= (network.buses.load_mw > 0) * bool(rating or voltage or shed_mw)
    for bus in costliest(premium, MAX_PROPOSED).tolist() or sorted(shed_mw, key=lambda at: -shed_mw[at])[:MAX_PROPOSED]:
        name, size_mw = str(network.buses.name[bus]), round_size(shed_mw.get(bus, network.buses.load_mw[bus] / 5))
        keys = {"name": f"flexibility {name}", "type": "flexibility", "bus": name, "max_mw": size_mw}
        proposals.append(
            (keys, f"One MW less load would save {amount(premium[bus], units)}." if premium[bus] else "It sheds load.")
        )
    for bus, _ in voltage.most_common(MAX_PROPOSED // 2):
        name, size_mvar = (
            str(network.buses.name[bus]),
            round_size(max(network.buses.load_mvar[bus], network.base_mva / 5)),
        )
        keys = {"name": f"compensator {name}", "type": "compensator", "bus": name, "q_max_mvar": size_mvar}
        proposals.append((keys, "Its lower voltage limit binds."))
    return proposals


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
        relief = f"it relieves {limits[0][1]}" + f" in {limits[0][0]}" * (limits[0][0] != where)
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
