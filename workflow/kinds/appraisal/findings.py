"""An appraisal's answer in a few sentences, for a reader who knows no game theory."""

from typing import Any

import numpy as np

from ....cases.studies.appraisal.study import METRICS
from ...formatting import amount
from ...report import weak_points
from ...report.ranking import noise_of, ranked_players
from ...store.results import GameResults, Results
from .operation import OPERATION, SIDES
from .worth import Worth, worth_of

MAX_NAMED = 6
UNDECIDED_SHARE = 0.01
"""A metric is called undecided if equally cheap dispatches differ by this share of what the projects change of it."""


def findings(results: Results) -> list[str]:
    if not (worth := worth_of(results)):
        return []
    if not worth.main.game.players:
        return weak_points.findings(results)
    main, units = worth.main, worth.main.game.shared.units
    saved, count = main.empty - main.grand, len(main.game.players)
    kept = " that were kept" * (count < len(main.game.facts["costs"]))
    who = f"the {count} projects{kept} together save" if count > 1 else f"{main.game.players[0]} saves"
    sentences = [
        f"The {main.game.metrics['objective'].label} is {amount(main.empty, units)}. Of that, {who} "
        f"{amount(saved, units)}, at a cost of {amount(float(worth.yearly_cost.sum()), units, saved)}."
    ]
    if free := [name for name, cost in zip(main.game.players, worth.yearly_cost, strict=True) if not cost]:
        sentences.append(
            f"No capital_cost or upkeep_per_year is given for {_listed(free)}, so building is taken as free."
        )
    if main.game.method in ("exact", "sampled"):
        sentences += _verdicts(worth)
    for name, portfolio in worth.portfolios.items():
        built, currency = _listed(portfolio.names) or "nothing", main.study["currency"]
        if name == "best":
            value = f", for a net present value of {amount(portfolio.npv, currency)}" * bool(portfolio.names)
            sentences.append(f"The best choice is to build {built}{value}.")
        else:
            regret = amount(portfolio.worst_regret, currency)
            sentences.append(f"To regret least, build {built}. In no scenario does that forgo more than {regret}.")
    operation, sentences = results.is_complete and results.record(OPERATION), sentences + weak_points.findings(results)
    return sentences + (_undecided(results.games.get("screen", main), operation) if operation else [])


def _verdicts(worth: Worth) -> list[str]:
    main, shapley, noise = worth.main, worth.main.by_player("shapley"), noise_of(worth.main)
    paying, harming = (
        [main.game.players[at] for at in ranked_players(main) if is_so[at]]
        for is_so in (shapley > worth.yearly_cost + noise, shapley < -noise)
    )
    share = "estimated " * (main.game.method == "sampled") + "fair share of the saving"
    sentences = [f"The {share} covers the cost of {_listed(paying) or 'no project'}."]
    return sentences + [f"On average, the cost of operation rises with {_listed(harming)}."] * bool(harming)


def _undecided(game: GameResults, operation: dict[str, Any]) -> list[str]:
    ranges, sentences = np.array(operation["ranges"]), []
    for at, name in enumerate(METRICS):
        widths, quantity = ranges[:, 1, at] - ranges[:, 0, at], game.game.metrics[name]
        side, change = int(widths.argmax()), abs(np.diff(ranges[..., at].mean(axis=1))[0])
        if widths[side] > max(UNDECIDED_SHARE * change, 1e-6 * ranges[side, 1, at], 1e-3):
            sentences.append(
                f"The cheapest dispatch leaves the {quantity.label} undecided. {SIDES[side].capitalize()} the "
                f"projects, equally cheap ones differ by {amount(float(widths[side]), quantity.units)}, so its shares "
                "are uncertain by about as much."
            )
    return sentences


def _listed(names: list[str]) -> str:
    shown = names if len(names) <= MAX_NAMED else [*names[: MAX_NAMED - 1], f"{len(names) - MAX_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
