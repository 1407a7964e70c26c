"""How the long solves of a game are spread, and what follows it: where the grid is congested and weak,
and why each leading project is worth what it is."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import TypeAdapter

from ....cases.arrays import Floats
from ....cases.network.zones import PARTIES
from ....cases.studies.appraisal import AppraisalStudy, YearPart
from ....solvers.outcome import mask_of
from ....solvers.tasks import Task, WorkerCache
from ....solvers.views import INTACT, Congestion
from ...formatting import amount
from ...games.game import SolverRecipe
from ...report.summary import MAX_LEADERS, merits, noise_of, ranked_players
from ...report.weak_points import (
    MAX_PROPOSED,
    WEAK_POINTS,
    WeakPoints,
    corridor_share,
    proposed_reinforcements,
    rating_of,
    round_size,
)
from ...runs.dispatcher import Spread
from ...store.results import read_results
from .worth import worth_of

if TYPE_CHECKING:
    from ...runs.dispatcher import Dispatcher
    from ...runs.run import Run

OPERATION = "operation"
CONGESTION = TypeAdapter(Congestion)
SIDES = ("without", "with")
STEPS_PER_TASK = 768
UNDECIDED_METRICS = ("co2", "spilled", "unserved")
"""Those whose ranges over equally cheap dispatches are recorded."""
MIN_SPREAD_FACTORS, MAX_SPREAD_PARTS = 4_000_000, 16
"""The first counts branches times outages."""
SOLVER_KEY = "solves"
"""That of the game's own solver, which its tasks then share."""
MAX_PERIODS = 12
PARTS_PER_LEADER = 4
MIN_RELIEF_SHARE, MAX_RATING_MVA = 0.25, 1e4
"""A project is said to relieve a limit if that one's rent falls by this share of its saving."""
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def spread_of(study: AppraisalStudy, run: "Run", parts: list[YearPart], recipe: SolverRecipe) -> Spread | None:
    """For a large grid with too few blocks to keep the workers busy."""
    is_long = len(study.grid.branches) * len(study.outages) >= MIN_SPREAD_FACTORS and len(parts) <= MAX_SPREAD_PARTS
    if run.plain or not is_long or any(len(part.blocks) > 1 for part in parts):
        return None
    from ....solvers.studies.spread_appraisal import SpreadSolver

    return Spread(range(len(parts)), SpreadSolver(study, SOLVER_KEY, recipe).steps)


def examine_operation(
    study: AppraisalStudy, run: "Run", parts: list[YearPart], recipe: SolverRecipe, dispatcher: "Dispatcher"
) -> dict[str, Any]:
    """The figures are expected ones over the scenarios. Each has a first axis, for the two `SIDES`."""
    grid, tasks, subjects = study.grid, [], []
    parts_per_task = max(STEPS_PER_TASK // sum(block.steps for block in parts[0].blocks), 1)
    for side, coalition in enumerate((0, (1 << len(study.roster)) - 1)):
        for (scenario, _), own in groupby(range(len(parts)), lambda at: (parts[at].scenario, at // parts_per_task)):
            some = list(own)
            tasks.append(
                Task(f"congestion_{SIDES[side]}-{some[0]}", _examine, _batch(dispatcher, recipe, coalition, some))
            )
            subjects.append((side, study.horizon.futures[scenario]))
    use, ranges = np.zeros((2, len(grid.branches), 3)), np.zeros((2, 2, len(UNDECIDED_METRICS)))
    examined = map(CONGESTION.validate_python, run.remember(tasks, "Finding where the grid is congested"))
    bare, undecided = [], np.zeros((2, len(study.zones.names), len(PARTIES)))
    for (side, future), found in zip(subjects, examined, strict=True):
        if not side:
            bare.append((future.probability, found))
        for branch, at_limit_h, own_rent, overload_mwh in found.branches:
            use[side, branch] += future.probability * np.array(
                [at_limit_h, own_rent, overload_mwh / future.year.hours_h]
            )
        ranges[side] += future.probability * np.array(found.ranges)
        undecided[side] += future.probability * np.array(found.undecided)
    hours, rent, overload_mw = np.moveaxis(use, 2, 0)
    periods = [name for _, own in groupby(parts, lambda part: part.scenario) for name in _periods(list(own))]
    run.keep(WEAK_POINTS, asdict(_explained(study, run, bare, periods, partial(_batch, dispatcher, recipe))))
    congested = np.flatnonzero(hours.any(axis=0))
    return {
        "branches": [
            [str(grid.branches.name[at]), grid.branch_label(at), grid.ends_of(at)] for at in congested.tolist()
        ],
        "long_names": np.array(grid.long_names_of("branches"))[congested].tolist(),
        "titles": [
            grid.branch_key(at) if grid.has_own_name(at) else grid.branch_label(at) for at in congested.tolist()
        ],
        "hours": hours[:, congested].tolist(),
        "rent": rent[:, congested].tolist(),
        "overload": overload_mw[:, congested].tolist(),
        "ranges": ranges.tolist(),
        "undecided": undecided.max(axis=0).tolist(),
        "periods": periods,
    }


def _batch(dispatcher: "Dispatcher", recipe: SolverRecipe, coalition: int, parts: Sequence[int]) -> tuple[Any, ...]:
    return dispatcher.solver_key, recipe, coalition, [(part, dispatcher.start_near(part, coalition)) for part in parts]


def _periods(parts: list[YearPart]) -> list[str]:
    """For each part of a scenario, its time of the year: its block, its month, or one of twelve runs of blocks."""
    names = [part.blocks[0].name.partition(", from its step")[0] for part in parts]
    months = [re.match(r"\d{4}-(\d\d)-|\d\d?\.(\d\d?)\.\d{4}", name) for name in names]
    if len(set(names)) <= MAX_PERIODS:
        return [name.removesuffix(" 00:00:00").removesuffix(" 00:00") for name in names]
    if all(months) and len(set(by_month := [MONTHS[int(each[1] or each[2]) - 1] for each in months if each])) > 2:
        return by_month
    return [f"{at * MAX_PERIODS // len(parts) + 1}/{MAX_PERIODS}" for at in range(len(parts))]


def _examine(
    cache: WorkerCache,
    key: str,
    recipe: SolverRecipe,
    coalition: int,
    starts: Sequence[tuple[int, bytes | None]],
    *,
    is_brief: bool = False,
) -> Any:
    """As JSON data."""
    from ....solvers.studies.congestion import examine

    solver: Any = cache.kept(key, lambda: recipe(cache))
    return CONGESTION.dump_python(examine(solver, coalition, starts, UNDECIDED_METRICS, is_brief=is_brief), mode="json")


def _explained(
    study: AppraisalStudy,
    run: "Run",
    bare: list[tuple[float, Congestion]],
    periods: list[str],
    batch: Callable[[int, Sequence[int]], tuple[Any, ...]],
) -> WeakPoints:
    """`bare` is what was found without projects, with its probabilities. Each leader is examined in its best blocks, by
    comparing a coalition with and without it: the empty one, or that of all others if it adds more there."""
    worth = worth_of(read_results(run.folder, with_driver=False))
    assert worth
    main, compared = worth.main, list[tuple[int, tuple[int, ...]]]()
    weak, units, players = _weak_points(study, bare, main.game.shared.units), main.game.shared.units, main.game.players
    leaders = [at for at in ranked_players(main)[:MAX_LEADERS] if merits(main)[at] > noise_of(main)]
    probability = np.array([future.probability for future in study.horizon.futures])[worth.scenario_of_part]
    saving = probability[:, None] * worth.saving_by_part[0] if leaders else np.zeros((0, 0))
    for at in leaders:
        bit, is_last = 1 << study.players.index(players[at]), main.by_player("toot")[at] > main.by_player("pint")[at]
        others = mask_of(map(study.players.index, players)) * int(is_last) & ~bit
        parts = tuple(sorted(np.argsort(-saving[:, at])[:PARTS_PER_LEADER].tolist()))
        compared += [(others, parts), (others | bit, parts)]
    distinct = list(dict.fromkeys(compared))
    batches = [batch(*each) for each in distinct]
    stored = run.remember_all("relief", partial(_examine, is_brief=True), batches, distinct, "Explaining")
    found = [CONGESTION.validate_python(stored[distinct.index(each)]) for each in compared]
    for at, (_, parts), before, after in zip(leaders, compared[::2], found[::2], found[1::2], strict=True):
        fall = Counter({(each.branch, each.outage): each.price for each in before.limits})
        fall.subtract({(each.branch, each.outage): each.price for each in after.limits})
        relief = "it replaces dearer supply"
        for (branch, outage), price in fall.most_common(1):
            fallen_rent = price * min(study.grid.branches.rating_mva[branch], MAX_RATING_MVA)
            if fallen_rent > MIN_RELIEF_SHARE * abs(worth.saving_by_part[0][list(parts), at].sum()):
                relief = f"it relieves {rating_of(study.grid, branch)} in {_state(study, outage)}"
        by_period = {name: float(saving[np.array(periods) == name, at].sum()) for name in dict.fromkeys(periods)}
        best, value = max(by_period, key=lambda name: by_period[name]), float(merits(main)[at])
        when = f", and earns most in {best} ({amount(by_period[best], units, value)})" if len(by_period) > 1 else ""
        weak.reasons.append(f"{players[at]} saves {amount(value, units)}{when}; at its best, {relief}.")
    return weak


def _state(study: AppraisalStudy, outage: int) -> str:
    return INTACT if outage < 0 else f"the outage of {study.outages[outage].title(study.grid)}"


def _weak_points(study: AppraisalStudy, bare: list[tuple[float, Congestion]], units: str) -> WeakPoints:
    limits, outages = defaultdict[Any, Floats](lambda: np.zeros(3)), defaultdict[int, Floats](lambda: np.zeros(2))
    by_state, shed_mwh, price, cost = (Counter[Any]() for _ in range(4))
    for probability, found in bare:
        by_state.update({(bus, outage): probability * mwh for bus, outage, mwh in found.shedding})
        for branch, outage, *amounts in found.limits:
            limits[branch, outage] += probability * np.array(amounts)
        for outage, *amounts in found.outages:
            outages[outage] += probability * np.array(amounts)
    grid, weak, by_outage = (
        study.grid,
        WeakPoints("MWh a year", sums_shedding=True),
        defaultdict[int, list[tuple[int, float]]](list),
    )
    is_existing = np.arange(len(grid.branches)) < len(study.network.branches)
    for (branch, outage), (own_price, rent, own_cost) in sorted(
        limits.items(), key=lambda each: (-each[1][2], -each[1][0])
    ):
        by_outage[outage].append((branch, rent))
        price[branch] += own_price * corridor_share(grid, branch, is_existing)
        cost[branch] += own_cost
        if own_price > 0:
            weak.limits.append((rating_of(grid, branch), _state(study, outage), float(own_price), "MVA"))
    for outage in sorted({*outages, *by_outage}):
        own_cost, lost_mwh = outages[outage]
        name, own = study.outages[outage].name if outage >= 0 else "intact grid", by_outage[outage]
        if outage < 0:
            lost_mwh = sum(mwh for (_, state), mwh in by_state.items() if state < 0)
        rent, limit = float(sum(each for _, each in own)), rating_of(grid, own[0][0]) if own else ""
        weak.outages.append((name, float(own_cost), float(lost_mwh), rent, limit))
    weak.outages.sort(key=lambda row: (-row[1], -row[3]))
    weak.coverage = (
        "An outage's cost is that of the load that it is expected to lose, and its part of what the limits add to the "
        "cost of the dispatch. The outages that are not listed cost nothing."
    )
    worst: dict[int, int] = {}
    for (bus, outage), mwh in by_state.most_common():
        shed_mwh[bus] += mwh
        worst.setdefault(bus, outage)
    weak.shedding = [(str(grid.buses.name[bus]), mwh, _state(study, worst[bus])) for bus, mwh in shed_mwh.most_common()]
    weak.proposals = proposed_reinforcements(grid, dict(+price), units, dict(cost))
    for bus, mwh in shed_mwh.most_common(MAX_PROPOSED):
        name, size_mw = str(grid.buses.name[bus]), round_size(max(grid.buses.load_mw[bus], 1.0) / 5)
        keys = {
            "name": f"battery {name}",
            "type": "storage",
            "bus": name,
            "power_mw": size_mw,
            "energy_mwh": 4 * size_mw,
        }
        weak.proposals.append((keys, f"This bus sheds {amount(mwh, 'MWh a year')}."))
    return weak
