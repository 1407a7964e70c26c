"""An appraisal's answer in a few sentences, for a reader who knows no game theory."""

from typing import Any

import numpy as np

from ...formatting import amount
from ...games.sampling import INTERVAL_ERRORS
from ...report import weak_points
from ...report.summary import noise_of, ranked_players, ranks_in_words
from ...store.results import GameResults, Results
from . import over_time, zone_tables
from .operation import OPERATION, SIDES, UNDECIDED_METRICS
from .over_time import MAX_NAMED, listed
from .worth import Worth, worth_of
from .years import relations_of

NOTICEABLE_MW = 1e-3
UNDECIDED_SHARE = 0.01
"""A metric is called undecided if equally cheap dispatches differ by this share of what the projects change of it."""


def findings(results: Results) -> list[str]:
    if not (worth := worth_of(results)):
        return []
    main, sentences = worth.main, over_time.findings(worth) if worth.is_dated else []
    if not main.game.players:
        return [*sentences, *_of_operation(worth)]
    if not worth.has_study_years:
        sentences.insert(0, _span(worth))
    if free := [name for name, cost in zip(main.game.players, worth.yearly_cost, strict=True) if not cost]:
        sentences.append(
            f"No capital_cost or upkeep_per_year is given for {listed(free)}, so building is taken as free."
        )
    sentences += [*_choices(worth), *_relations(main), *(over_time.timing(worth) if worth.is_dated else ())]
    if main.game.method in ("exact", "sampled"):
        sentences += [*_verdicts(worth), *([] if worth.is_dated else ranks_in_words(main))]
    return [*sentences, *zone_tables.findings(worth), *_of_operation(worth)]


def _of_operation(worth: Worth) -> list[str]:
    results, main = worth.results, worth.main
    sentences = [*weak_points.findings(results), *_security(main)]
    if operation := main.game.players and results.is_complete and results.record(OPERATION):
        sentences += _undecided(results.games.get("screen", main), operation)
    mean = "The yearly figures that follow are means of the study years, whatever the projects' dates."
    return [mean, *sentences] if sentences and worth.has_study_years else sentences


def _span(worth: Worth) -> str:
    main, units = worth.main, worth.main.game.shared.units
    saved, count = main.empty - main.grand, len(main.game.players)
    kept = " that were kept" if count < len(main.game.facts["costs"]) else ""
    who = f"the {count} projects{kept} together save" if count > 1 else f"{main.game.players[0]} saves"
    return (
        f"The {main.game.metrics['objective'].label} is {amount(main.empty, units)}. Of that, {who} "
        f"{amount(saved, units)}, at a cost of {amount(float(worth.yearly_cost.sum()), units, saved)}."
    )


def _relations(main: GameResults) -> list[str]:
    names, relations = list(main.game.facts["costs"]), relations_of(main.game)
    rules = [f"{names[one]} excludes {names[other]}" for one, other in relations.exclusive.tolist()]
    rules += [f"{names[one]} requires {names[other]}" for one, other in relations.required.tolist()]
    told = (
        f"Not every combination can be built, as {listed(rules)}. The best choice keeps to that. All other figures "
        "count every combination as if it could be built, so that the fair shares add up to what all projects would "
        "save together."
    )
    return [told] if rules else []


def _choices(worth: Worth) -> list[str]:
    if not (best := worth.portfolios.get("best")):
        return []
    game, currency = worth.main.game, worth.main.study["currency"]
    value = f", for a net present value of {amount(best.npv, currency)}" if best.names else ""
    built = f"is to build {listed(best.names) or 'nothing'}{value}."
    if "runner_up" not in worth.portfolios and not worth.has_compared_all:
        sentences = [f"The best choice found {built}"]
    elif worth.has_compared_all:
        sentences = [
            f"{'Of all combinations of projects, the' if len(game.players) > 1 else 'The'} best choice {built}"
        ]
    else:
        second = worth.portfolios["runner_up"]
        changes = [
            f"{verb} {listed(names)}"
            for verb, own, other in (("adds", second, best), ("leaves out", best, second))
            if (names := [name for name in own.names if name not in other.names])
        ]
        lead, runner_up = best.npv - second.npv, f"runner-up, which {' and '.join(changes)},"
        is_tied = lead <= 4 * worth.npv_noise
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
            f"To regret least, build {listed(safest.names) or 'nothing'}. In no scenario does that forgo more than "
            f"{amount(safest.worst_regret, currency)}."
        )
    return sentences


def _verdicts(worth: Worth) -> list[str]:
    main, shapley, noise = worth.main, worth.saving("shapley"), noise_of(worth.main)
    if np.isnan(shapley).any():
        return []
    margin = noise + (INTERVAL_ERRORS * worth.saving("stderr") if main.game.method == "sampled" else 0.0)
    paying, harming = (
        [main.game.players[at] for at in ranked_players(main) if is_so[at]]
        for is_so in (shapley > worth.yearly_cost + noise, shapley < -margin)
    )
    share = "estimated fair share" if main.game.method == "sampled" else "fair share"
    sentences = [f"The {share} of the saving covers the cost of {listed(paying) or 'no project'}."]
    if (best := worth.portfolios.get("best")) and set(best.names) != set(paying):
        sentences[0] += (
            " That is another question: a fair share is an average over all combinations, the poor ones too."
        )
        if relations_of(main.game).bind:
            sentences[0] += " It also counts those that cannot be built."
        elif spare := [name for name in paying if name not in best.names]:
            sentences[0] += f" Beside the best choice, {listed(spare)} would add less than the cost."
        if (needed := [name for name in best.names if name not in paying]) and not relations_of(main.game).bind:
            sentences[0] += f" Within the best choice, what is added by {listed(needed)} is worth the cost."
    if harming:
        sentences.append(f"On average, the cost of operation rises with {listed(harming)}.")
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
