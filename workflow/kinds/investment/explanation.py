"""After the game: what each value comes from, the states that matter, the grid's weak points and the options that they
favour, and why each leading option is worth what it is."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from ....cases.arrays import Floats, Indices
from ....cases.studies.investment.study import InvestmentStudy, Split
from ....solvers.outcome import SolveError, mask_of, resolution
from ....solvers.studies.investment import InvestmentSolver, state_views
from ....solvers.tasks import WorkerCache
from ....solvers.views import INTACT, Inspection, StateView
from ...formatting import amount
from ...games.game import SolverRecipe
from ...games.reduction import Grouping
from ...report.summary import MAX_LEADERS, merits, noise_of, ranked_players
from ...report.weak_points import (
    MAX_PROPOSED,
    Operated,
    WeakPoints,
    corridor_share,
    proposed_mva,
    proposed_reinforcements,
    rating_of,
    round_size,
)
from ...store.folder import open_store
from ...store.solve_log import stored_split

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import GameResults, Results

INTACT_LABEL, OWN_COST_LABEL = "intact grid", "the options' own cost"
MAX_STATES_SHOWN = 6
MAX_STATES, MAX_STATES_WITHOUT_OPTIONS = 8, 40
MAX_PARTS = 4
"""So many of the costliest parts are examined, beside those that hold the costliest states."""
NOTICEABLE_MW = 1e-3


class Limit(NamedTuple):
    """One that binds in a state."""

    state: int
    name: str
    on: Literal["rating", "min-voltage", "max-voltage"]
    at: int
    """Its branch or its bus."""
    price: float
    """For each MVA of a rating, or each 0.01 p.u. of a voltage."""
    rent: float = 0.0
    share_in_service: float = 1.0


class Summary(NamedTuple):
    """What is kept of an examined state."""

    state: int
    limits: list[Limit]
    shed_mw: list[tuple[int, float]]
    premium: list[float]
    """By bus, how far the price of its load lies above the lowest."""
    loading_percent: list[float]
    """By branch; -1 for one that is out, or has no limit."""
    generation_mw: list[float]
    """By bus, with all else that supplies it. It is kept only of an intact state."""


def groupings(study: InvestmentStudy) -> dict[str, Grouping]:
    """The causes are the states, and then the options' own cost."""
    outage = [1 + study.outage_of(at) if state.outage else 0 for at, state in enumerate(study.states)]
    found = {
        "outage": ([INTACT_LABEL, *(each.name for each in study.outages)], outage),
        "scenario": ([each.name for each in study.scenarios], [state.scenario for state in study.states]),
    }
    is_priced = study.has_priced_options
    return {
        name: Grouping([*labels, *[OWN_COST_LABEL] * is_priced], np.array([*of_state, len(labels) * is_priced]))
        for name, (labels, of_state) in found.items()
    }


def own_cost(study: InvestmentStudy, shares: Floats) -> Floats:
    """From each state's share of the objective, what it costs beyond running the intact grid for as long."""
    if not study.prices_generation(after_outage=False):
        return shares
    weight, intact = np.array([(state.weight, state.intact) for state in study.states]).T
    usual = (shares / np.where(weight > 0, weight, np.inf))[intact.astype(np.int64)] * weight
    is_priced = study.prices_generation(after_outage=True) | (intact == np.arange(len(intact)))
    return shares - usual * is_priced


def costliest(cost: Floats, count: int) -> Indices:
    first = np.argsort(-cost, kind="stable")[:count]
    return first[cost[first] > resolution(cost.max())]


def inspect_coalition(study: InvestmentStudy, results: "Results", names: list[str], named: str) -> Inspection:
    """The states that cost most come first, or else the `named` ones."""
    games = [game for game in results.games.values() if game.is_complete]
    game = next((each for each in games if each.row_of(names) is not None), results.games[""])
    split: Any = stored_split(open_store(results.folder), game.attributes["solves"]) or {}
    solver = InvestmentSolver(WorkerCache(study), Split(**split), plain=results.mode.is_plain)
    coalition, row = mask_of(map(study.players.index, names)), game.row_of(names) or 0
    found = [solver.optimum(coalition, game.start_of(at, row), at) for at in range(len(solver.parts))]
    shares, objective = np.zeros(len(study.states)), 0.0
    for part, own in zip(solver.parts, found, strict=True):
        shares[own.states] = own.by_state()[:, 0]
        objective += part.weight * solver.outcome(coalition, own, part, 0.0, 0).objective
    order = costliest(cost := own_cost(study, shares), MAX_STATES_SHOWN).tolist()
    if named:
        order = [at for at in np.argsort(-cost, kind="stable").tolist() if named in study.state_name(at)]
    wanted = order[:MAX_STATES_SHOWN] + [study.states[at].intact for at in order[:1] or [0]]
    views: dict[int, StateView] = {}
    for own in found:
        if np.isin(wanted, own.states).any():
            views |= state_views(solver, coalition, own, wanted)
    order = sorted(views, key=lambda at: ([*wanted, at].index(at), -views[at].rent.sum()))
    return Inspection(objective, [views[at] for at in order[: 2 * MAX_STATES_SHOWN]])


def summary_of(state: int, view: StateView) -> Summary:
    network, prices, rent, limits = view.network, view.prices, view.rent.tolist(), []
    for at in np.flatnonzero(view.is_binding).tolist():
        price, share = prices.rating[at].item(), view.branch_share[at].item()
        limits.append(Limit(state, rating_of(network, at), "rating", at, price, rent[at], share))
    for bus in np.flatnonzero(view.voltage_binds).tolist():
        price = prices.voltage[bus].item() / 100
        name = f"the {'lower' if price > 0 else 'upper'} voltage limit at bus {network.buses.name[bus]}"
        limits.append(Limit(state, name, "min-voltage" if price > 0 else "max-voltage", bus, abs(price)))
    supply_mw = view.load_mw - view.shed_mw - view.demand_mva.real
    supply_mw += np.bincount(network.generator_index, view.generation_mva.real, len(supply_mw))
    return Summary(
        state,
        limits,
        [(bus, view.shed_mw[bus].item()) for bus in np.flatnonzero(view.shed_mw > NOTICEABLE_MW).tolist()],
        np.round(np.maximum(prices.load - max(float(prices.load.min()), 0.0), 0.0), 6).tolist(),
        np.round(np.nan_to_num(view.loading_percent, nan=-1.0), 1).tolist(),
        np.round(supply_mw, 2).tolist() if view.outage == INTACT else [],
    )


def _limits_of(seen: Iterable[Summary]) -> list[Limit]:
    """The dearest first."""
    return sorted((limit for each in seen for limit in each.limits), key=lambda limit: (-limit.rent, -limit.price))


def weak_points_of(
    study: InvestmentStudy, units: str, shares: Floats, seen: list[Summary], studied: Collection[int]
) -> WeakPoints:
    (labels, of_cause), names, weak = groupings(study)["outage"], study.grid.buses.name, WeakPoints("MW")
    cost = np.bincount(of_cause[:-1], own_cost(study, shares))
    if study.settings.objective == "cost":
        cost[0] = sum(_cost_of_shedding(study, each) for each in seen if not study.states[each.state].outage)
    cost[np.abs(cost) < resolution(shares.sum())] = 0.0
    for at in np.unique(of_cause[list(studied)]).tolist():
        limits = _limits_of(own := [each for each in seen if of_cause[each.state] == at])
        shed_mw = sum((mw for each in own for _, mw in each.shed_mw), 0.0) if own else np.nan
        rent = sum((limit.rent for limit in limits), 0.0) if own else np.nan
        if at or cost[at] or limits or shed_mw > 0:
            weak.outages.append((labels[at], cost[at].item(), shed_mw, rent, limits[0].name if limits else ""))
    weak.outages.sort(key=lambda row: (-row[1], -np.nan_to_num(row[3])))
    weak.coverage = "Each figure is a sum over the scenarios. A dash marks an outage that was too cheap to be examined."
    if study.prices_generation(after_outage=True):
        weak.coverage += (
            " The intact grid's cost is that of its shedding. An outage's is what it costs beyond the intact grid, "
            "which is negative if its limits allow a cheaper dispatch."
        )
    by_bus: dict[int, list[tuple[float, str]]] = {}
    for each in seen:
        for bus, mw in each.shed_mw:
            by_bus.setdefault(bus, []).append((mw, study.state_name(each.state)))
    weak.limits = [
        (limit.name, study.state_name(limit.state), limit.price, "MVA" if limit.on == "rating" else "0.01 p.u.")
        for limit in sorted(_limits_of(seen), key=lambda limit: (limit.on != "rating", -limit.price))
    ]
    weak.shedding = sorted(((str(names[bus]), *max(own)) for bus, own in by_bus.items()), key=lambda row: -row[1])
    weak.proposals = _proposals(study, units, shares, seen, {bus: max(own)[0] for bus, own in by_bus.items()})
    return weak


def _cost_of_shedding(study: InvestmentStudy, seen: Summary) -> float:
    prices = study.lost_load_prices(study.hour(study.states[seen.state].scenario).lost_load_price)
    return study.objective_weight(seen.state) * sum(prices[bus] * mw for bus, mw in seen.shed_mw)


def _proposals(
    study: InvestmentStudy, units: str, shares: Floats, seen: list[Summary], shed_mw: dict[int, float]
) -> list[tuple[dict[str, Any], str]]:
    """Reinforcements rank by what they would save at the shadow prices. A state that stands alone can save no more than
    it costs."""
    network, rating, saving, voltage = study.grid, Counter[int](), Counter[int](), Counter[int]()
    is_built = np.arange(len(network.branches)) < len(study.network.branches)
    for limit in _limits_of(seen):
        if limit.on == "rating":
            kept = 1.0 if study.settings.network.merge_parallel_circuits else limit.share_in_service
            price = limit.price * kept * corridor_share(network, limit.at, is_built)
            max_saving = abs(shares[limit.state]) if study.states_are_independent else np.inf
            rating.update({limit.at: price})
            saving.update({limit.at: min(price * proposed_mva(network, limit.at), max_saving)})
        elif limit.on == "min-voltage":
            voltage.update({limit.at: limit.price})
    proposals = proposed_reinforcements(network, dict(rating), units, dict(saving))
    premium = np.reshape([each.premium for each in seen], (-1, len(network.buses))).sum(axis=0)
    premium *= (network.buses.load_mw > 0) * bool(rating or voltage or shed_mw)
    for bus in costliest(premium, MAX_PROPOSED).tolist() or sorted(shed_mw, key=lambda at: -shed_mw[at])[:MAX_PROPOSED]:
        name = str(network.buses.name[bus])
        size_mw = round_size(min(shed_mw.get(bus, np.inf), network.buses.load_mw[bus] / 4))
        keys = {"name": f"flexibility {name}", "type": "flexibility", "bus": name, "max_mw": size_mw}
        proposals.append(
            (keys, f"One MW less load would save {amount(premium[bus], units)}." if premium[bus] else "It sheds load.")
        )
    for bus, _ in voltage.most_common(MAX_PROPOSED // 2):
        name = str(network.buses.name[bus])
        size_mvar = round_size(max(network.buses.load_mvar[bus], network.base_mva / 5))
        keys = {"name": f"compensator {name}", "type": "compensator", "bus": name, "q_max_mvar": size_mvar}
        proposals.append((keys, "Its lower voltage limit binds."))
    return proposals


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
            seen[row] += TypeAdapter(list[Summary]).validate_python(found)
    weak = weak_points_of(study, main.game.metrics["objective"].units, shares[0], seen[0], part_of)
    weak.reasons = [_reason(study, main, at, state, seen[row]) for at, (row, state) in leaders.items()]
    titles = {grand: "Loading with all options", 0: "Loading with no option"}
    weak.loading = {titles[row]: _loading(study, seen[row]) for row in sorted(titles) if seen[row]}
    weak.operated = _operated(study, weak, seen[0])
    return asdict(weak)


def _operated(study: InvestmentStudy, weak: WeakPoints, seen: list[Summary]) -> Operated | None:
    """Of the intact states that were examined, the one with the highest load."""

    def load_mw(each: Summary) -> Floats:
        return study.hour(study.states[each.state].scenario).load_mw

    if not (
        shown := max((each for each in seen if each.generation_mw), key=lambda at: load_mw(at).sum(), default=None)
    ):
        return None
    grid, lines, by_name = study.grid, study.grid.dc_lines, {each.name: each for each in study.outages}
    line_ends = np.column_stack([grid.locate(lines.from_bus), grid.locate(lines.to_bus)]).tolist()
    line_ends += [list(each.buses) for each in study.projects if each.terms.IS_LINK]
    outages = []
    for name, cost, _, _, limit in weak.outages:
        if (outage := by_name.get(name)) and (cost > 0 or limit):
            sites = [*map(grid.ends_of, outage.branches), *(line_ends[at] for at in outage.dc_lines)]
            sites += [[int(grid.generator_index[at])] for at in outage.generators]
            is_one_branch = len(sites) == len(outage.branches) == 1
            outages.append((grid.branch_label(outage.branches[0]) if is_one_branch else name, sites))
    limits = {each.name: grid.ends_of(each.at) if each.on == "rating" else [each.at] for each in _limits_of(seen)}
    powers = np.round(load_mw(shown), 2).tolist(), shown.generation_mw
    return Operated(study.state_name(shown.state), *powers, outages, list(limits.items()))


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
    cache: WorkerCache, recipe: Any, coalition: int, start: bytes | None, part: int, wanted: list[int]
) -> list[Summary] | str:
    solver = recipe(cache)
    try:
        views = state_views(solver, coalition, solver.optimum(coalition, start, part), wanted)
    except SolveError as error:
        return str(error)
    return [summary_of(*each) for each in views.items()]


def _reason(study: InvestmentStudy, main: "GameResults", player: int, state: int, seen: list[Summary]) -> str:
    """It names the option's own branch if that binds, and else the dearest limit of the state in which it saves
    most."""
    name, value, units = main.game.players[player], float(merits(main)[player]), main.game.shared.units
    own = {at for option in study.roster[study.players.index(name)].options for at in study.options[option].branches}
    is_intact = study.states[state].outage is None  # its dispatch may be held back by a limit after some outage

    def rank(limit: Limit) -> tuple[bool, ...]:
        return not (limit.on == "rating" and limit.at in own), is_intact and not limit.rent, limit.state != state

    relief, share = "it makes up for supply that is dear or lacking", ""
    if limit := min(_limits_of(seen), key=rank, default=None):
        relief = f"it relieves {limit.name}"
        if limit.state != state:
            relief += f", which would bind in {study.state_name(limit.state)}"
    if main.has("shapley_by_outage"):
        largest = float(main.array("shapley_by_outage")[player, : 1 + len(study.outages)].max())
        rest = " before what it loses elsewhere" if largest > value + noise_of(main) else ""
        share = f", {amount(largest, units, value)}{rest},"
    return (
        f"{name} is worth {amount(value, units)}, and earns most{share} in {study.outage_name(state)}, where {relief}."
    )


def _loading(study: InvestmentStudy, seen: list[Summary]) -> list[tuple[str, list[int], float]]:
    """Many branches of a large grid are at 100%. Those with the highest rent come first, so that a map shows them."""
    highest, grid = np.max([each.loading_percent for each in seen], axis=0), study.grid
    ratings = [limit for limit in _limits_of(seen) if limit.on == "rating"]
    rent = np.bincount([limit.at for limit in ratings], [limit.rent for limit in ratings], len(highest))
    order = np.argsort(-rent, kind="stable")
    return [(grid.branch_label(at), grid.ends_of(at), highest[at].item()) for at in order[highest[order] >= 0].tolist()]
