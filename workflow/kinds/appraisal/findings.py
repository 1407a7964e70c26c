"""An appraisal's answer in a few sentences, for a reader who knows no game theory."""

from typing import Any

import numpy as np

from ...formatting import amount
from ...report import weak_points
from ...report.summary import margins, noise_of, ranked_players, ranks_in_words
from ...store.results import GameResults, Results
from .operation import OPERATION, SIDES, UNDECIDED_METRICS
from .worth import Worth, worth_of

MAX_NAMED = 6
NOTICEABLE_MW = 1e-3
UNDECIDED_SHARE = 0.01
"""A metric is called undecided if equally cheap dispatches differ by this share of what the projects change of it."""


def findings(results: Results) -> list[str]:
    if not (worth := worth_of(results)):
        return []
    if not worth.main.game.players:
        return [*weak_points.findings(results), *_security(worth.main)]
    main, units = worth.main, worth.main.game.shared.units
    saved, count = main.empty - main.grand, len(main.game.players)
    kept = " that were kept" if count < len(main.game.facts["costs"]) else ""
    who = f"the {count} projects{kept} together save" if count > 1 else f"{main.game.players[0]} saves"
    sentences = [
        f"The {main.game.metrics['objective'].label} is {amount(main.empty, units)}. Of that, {who} "
        f"{amount(saved, units)}, at a cost of {amount(float(worth.yearly_cost.sum()), units, saved)}."
    ]
    if free := [name for name, cost in zip(main.game.players, worth.yearly_cost, strict=True) if not cost]:
        sentences.append(
            f"No capital_cost or upkeep_per_year is given for {_listed(free)}, so building is taken as free."
        )
    sentences += _choices(worth)
    if main.game.method in ("exact", "sampled"):
        sentences += [*_verdicts(worth), *ranks_in_words(main)]
    sentences += [*weak_points.findings(results), *_security(main)]
    operation = results.is_complete and results.record(OPERATION)
    return sentences + (_undecided(results.games.get("screen", main), operation) if operation else [])


def _choices(worth: Worth) -> list[str]:
    if not (best := worth.portfolios.get("best")):
        return []
    game, currency = worth.main.game, worth.main.study["currency"]
    value = f", for a net present value of {amount(best.npv, currency)}" if best.names else ""
    built = f"is to build {_listed(best.names) or 'nothing'}{value}."
    if worth.has_compared_all:
        sentences = [
            f"{'Of all combinations of projects, the' if len(game.players) > 1 else 'The'} best choice {built}"
        ]
    else:
        second = worth.portfolios["runner_up"]
        changes = [
            f"{verb} {_listed(names)}"
            for verb, own, other in (("adds", second, best), ("leaves out", best, second))
            if (names := [name for name in own.names if name not in other.names])
        ]
        lead, runner_up = best.npv - second.npv, f"runner-up, which {' and '.join(changes)},"
        is_tied = lead <= noise_of(worth.main) * worth.annuity
        compared = (
            f"The {runner_up} is as good." if is_tied else f"It beats the {runner_up} by {amount(lead, currency)}."
        )
        sentences = [
            f"The best choice found {built}",
            f"{compared} They are the best of {worth.portfolio_count:,} combinations that were solved in full, so "
            "these figures have no sampling error. A better one may exist.",
        ]
    if safest := worth.portfolios.get("least_regret"):
        sentences.append(
            f"To regret least, build {_listed(safest.names) or 'nothing'}. In no scenario does that forgo more than "
            f"{amount(safest.worst_regret, currency)}."
        )
    return sentences


def _verdicts(worth: Worth) -> list[str]:
    main, shapley, noise = worth.main, worth.main.by_player("shapley"), noise_of(worth.main)
    paying, harming = (
        [main.game.players[at] for at in ranked_players(main) if is_so[at]]
        for is_so in (shapley > worth.yearly_cost + noise, shapley < -margins(main))
    )
    share = "estimated fair share" if main.game.method == "sampled" else "fair share"
    sentences = [f"The {share} of the saving covers the cost of {_listed(paying) or 'no project'}."]
    if (best := worth.portfolios.get("best")) and set(best.names) != set(paying):
        sentences[0] += (
            " That is another question: a fair share is an average over all combinations, the poor ones too."
        )
        if spare := [name for name in paying if name not in best.names]:
            sentences[0] += f" Beside the best choice, {_listed(spare)} would add less than the cost."
        if needed := [name for name in best.names if name not in paying]:
            sentences[0] += f" Within the best choice, what is added by {_listed(needed)} is worth the cost."
    if harming:
        sentences.append(f"On average, the cost of operation rises with {_listed(harming)}.")
    if harming and "overload" in main.game.metrics:
        relief_mw = dict(zip(main.game.players, main.by_player("shapley_overload").tolist(), strict=True))
        sentences += [
            f"With {name}, redispatch can remove {amount(relief_mw[name], 'MW')} more of the overloads after outages. "
            "That redispatch is a cost, and the security that it buys counts only as far as it saves lost load."
            for name in harming[:MAX_NAMED]
            if relief_mw[name] > NOTICEABLE_MW
        ]
    return sentences


def _security(main: GameResults) -> list[str]:
    """Of the grid without projects. A store of an earlier release does not have these metrics."""
    if "overload" not in main.game.metrics:
        return []
    overload_mw, unserved_mwh, cost, short_mwh = (
        float(main.array(name, slice(1))[0]) for name in ("overload", "unserved", "lost_load_cost", "shortfall")
    )
    sentences, start = [], "Without projects, " if main.game.players else "In a year, "
    if unserved_mwh > 0:
        sentences.append(
            f"{start}{amount(unserved_mwh, 'MWh')} of load are expected to be lost, which makes "
            f"{amount(cost, main.game.shared.units)} of the cost."
        )
    if overload_mw > NOTICEABLE_MW:
        sentences.append(
            f"The grid is not secure against every outage: the overloads that redispatch leaves add up to "
            f"{amount(overload_mw, 'MW')} on average, and are dealt with after the outage."
        )
    if short_mwh > 0:
        sentences.append(
            f"The grid cannot take all least outputs, so they give way by {amount(short_mwh, 'MWh a year')}."
        )
    return sentences


def _undecided(game: GameResults, operation: dict[str, Any]) -> list[str]:
    ranges, sentences = np.array(operation["ranges"]), []
    for at, name in enumerate(UNDECIDED_METRICS):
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
