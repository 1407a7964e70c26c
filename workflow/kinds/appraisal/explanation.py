"""Where the grid is weak over a year without projects, and why each leading project is worth what it is."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.studies.appraisal.study import AppraisalStudy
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
    probability = np.array([future.probability for future in study.futures])[worth.scenario_of_part]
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
        fall = Counter({(branch, outage): price for branch, outage, price, _ in before["limits"]})
        fall.subtract({(branch, outage): price for branch, outage, price, _ in after["limits"]})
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


def _share_of_upgrade(study: AppraisalStudy, branch: int, outage: int) -> float:
    """A branch that has lost some of its merged circuits is priced as if it had them all."""
    remaining = np.ones(len(study.grid.branches))
    remaining[len(study.network.branches) :] = 0.0
    for at, share in study.outages[outage].lost_shares(study.grid).items() if outage >= 0 else ():
        remaining[at] -= share
    return corridor_share(study.grid, branch, remaining > 0) / float(remaining[branch] or 1.0)


def _weak_points(study: AppraisalStudy, bare: list[tuple[float, Examined]], units: str) -> WeakPoints:
    """A preventive dispatch pays for all outages at once, so each has a rent and no cost of its own."""
    price, rent, by_branch, shed_mwh = (Counter[Any]() for _ in range(4))
    for probability, found in bare:
        shed_mwh.update({bus: probability * mwh for bus, mwh in found["shed"]})
        for branch, outage, own_price, own_rent in found["limits"]:
            price[branch, outage] += probability * own_price
            rent[branch, outage] += probability * own_rent
            by_branch[branch] += probability * own_price * _share_of_upgrade(study, branch, outage)
    grid, weak, by_outage = study.grid, WeakPoints("MWh a year"), dict[int, list[tuple[int, float]]]()
    for (branch, outage), own_rent in rent.most_common():
        by_outage.setdefault(outage, []).append((branch, own_rent))
    for outage, own in by_outage.items():
        name = study.outages[outage].name if outage >= 0 else "intact grid"
        weak.outages.append((name, np.nan, np.nan, sum(each for _, each in own), rating_of(grid, own[0][0])))
    weak.outages.sort(key=lambda row: -row[3])
    weak.coverage = "The outages that are not listed have none."
    weak.limits = [
        (rating_of(grid, at), _state(study, outage), each, "MVA") for (at, outage), each in price.most_common()
    ]
    weak.shedding = [(str(grid.buses.name[bus]), mwh, "the year") for bus, mwh in shed_mwh.most_common()]
    weak.proposals = proposed_reinforcements(grid, dict(by_branch), units)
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
