"""Where the grid is weak over a year without projects, and why each leading project is worth what it is."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.appraisal import AppraisalStudy
from ....solvers.operation.views import INTACT
from ....solvers.outcome import mask_of
from ...formatting import amount
from ...report.ranking import MAX_LEADERS, merits, noise_of, ranked_players
from ...report.weak_points import (
    MAX_PROPOSED,
    WeakPoints,
    corridor_share,
    proposed_reinforcements,
    rating_of,
    round_size,
)
from ...store.results import read_results
from .worth import worth_of

if TYPE_CHECKING:
    from ...runs.run import Run

PARTS_PER_LEADER = 4
Examined = dict[str, Any]


def explain(
    study: AppraisalStudy,
    run: "Run",
    bare: list[tuple[float, Examined]],
    periods: list[str],
    batch: Callable[[int, Sequence[int]], tuple[Any, ...]],
    examine: Callable[..., Examined],
) -> dict[str, Any]:
    """`bare` is what was found without projects, with its probabilities. Each leader is examined in its best blocks, by
    comparing a coalition with and without it: the empty one, or that of all others if it adds more there."""
    worth = worth_of(read_results(run.folder, with_driver=False))
    assert worth
    main, batches, subject = worth.main, list[tuple[Any, ...]](), []
    weak, units, players = _weak_points(study, bare, main.game.shared.units), main.game.shared.units, main.game.players
    leaders = [at for at in ranked_players(main)[:MAX_LEADERS] if merits(main)[at] > noise_of(main)]
    probability = np.array([future.probability for future in study.horizon.futures])[worth.scenario_of_part]
    saving = probability[:, None] * worth.saving_by_part[0] if leaders else np.zeros((0, 0))
    for at in leaders:
        bit, is_last = 1 << study.players.index(players[at]), main.by_player("toot")[at] > main.by_player("pint")[at]
        others, parts = (
            mask_of(map(study.players.index, players)) * int(is_last) & ~bit,
            np.argsort(-saving[:, at])[:PARTS_PER_LEADER].tolist(),
        )
        batches += [batch(others, parts), batch(others | bit, parts)]
        subject.append((others, bit, parts))
    found = run.remember_all("reason", examine, batches, subject, "Explaining")
    for at, before, after in zip(leaders, found[::2], found[1::2], strict=True):
        fall = Counter({(branch, outage): price for branch, outage, price, *_ in before["limits"]})
        fall.subtract({(branch, outage): price for branch, outage, price, *_ in after["limits"]})
        relief = "it replaces dearer supply"
        for (branch, outage), _ in [each for each in fall.most_common(1) if each[1] > 0]:
            relief = f"it relieves {rating_of(study.grid, branch)} in {_state(study, outage)}"
        by_period = {name: float(saving[np.array(periods) == name, at].sum()) for name in dict.fromkeys(periods)}
        best, value = max(by_period, key=lambda name: by_period[name]), float(merits(main)[at])
        when = f", and earns most in {best} ({amount(by_period[best], units, value)})" * (len(by_period) > 1)
        weak.reasons.append(f"{players[at]} saves {amount(value, units)}{when}; at its best, {relief}.")
    return asdict(weak)


def _state(study: AppraisalStudy, outage: int) -> str:
    return INTACT if outage < 0 else f"the outage of {study.outages[outage].name}"


def _weak_points(study: AppraisalStudy, bare: list[tuple[float, Examined]], units: str) -> WeakPoints:
    limits, outages = defaultdict[Any, Floats](lambda: np.zeros(3)), defaultdict[int, Floats](lambda: np.zeros(2))
    by_state, shed_mwh, price, cost = (Counter[Any]() for _ in range(4))
    for probability, found in bare:
        by_state.update({(bus, outage): probability * mwh for bus, outage, mwh in found["shed"]})
        for branch, outage, *amounts in found["limits"]:
            limits[branch, outage] += probability * np.array(amounts)
        for outage, *amounts in found["outages"]:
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
