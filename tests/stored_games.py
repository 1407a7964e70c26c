"""Real exact games, and the record of the sampled estimators and of the search for the best portfolio on them."""

import numpy as np

from gridworth.workflow import load_study, run
from gridworth.workflow.games.portfolio import rounds
from gridworth.workflow.games.sampling import (
    INTERVAL_ERRORS,
    designer,
    estimate_shapley,
    rank_ranges,
    sampled_coalitions,
    summed,
)
from gridworth.workflow.games.shapley import player_count_of, screening_coalitions, shapley_values

from support import flexibility, reinforcement

LINES = [(1, 3), (1, 4), (2, 5), (1, 2)]
STUDIES = {
    "five-bus AC curtailment": (
        "five-bus",
        {
            "metric": "objective",
            "options": [reinforcement(f"L{at}", *ends, 30 + 10 * at) for at, ends in enumerate(LINES + LINES[:3])]
            + [flexibility(f"F{at}", 1 + at % 2, 20 + 12 * at) for at in range(5)],
        },
    ),
    "118-bus DC redispatch": (
        "redispatch-118",
        {"model": "dc", "network.rating_scale": 0.7, "congestion.players": "unconstrained-opf"},
    ),
}


def stored_game(name, folder):
    return run(load_study(*STUDIES[name]), folder, workers=2)


def permutation_estimate(values, player_count, budget, chance):
    """As many random orders as the budget allows, a coalition that recurs counting once."""
    totals, orders, used = np.zeros(player_count), 0, set()
    while True:
        order = chance.permutation(player_count)
        path = np.concatenate([[0], np.cumsum(1 << order)])
        used.update(path.tolist())
        if len(used) > budget:
            return totals / orders
        totals[order] += np.diff(values[path])
        orders += 1


def record(results, budget, seeds=200):
    """The share of 95% intervals that hold the exact value, and the RMS error over that of permutation sampling."""
    values, members, exact = results.value.values, results.member.values, results.shapley.values
    covered, ours, theirs = [], [], []
    for seed in range(seeds):
        rows = np.sort(sampled_coalitions(len(exact), budget, seed))
        estimate, error = estimate_shapley(members[rows], values[rows])
        covered.append(np.abs(estimate - exact) <= 1.96 * error)
        ours.append(estimate - exact)
        theirs.append(permutation_estimate(values, len(exact), budget, np.random.default_rng(seed)) - exact)
    return np.mean(covered), np.linalg.norm(ours) / np.linalg.norm(theirs)


def part_values(results):
    """By part and coalition, the weighted saving of an exact game."""
    return results.part_weight.values[:, None] * (results.part_objective.values[:, :1] - results.part_objective.values)


def resampled(values, budget, seed):
    """The estimates and standard errors that a run would give, from the values of all coalitions by part."""
    count = player_count_of(values[0])
    bits = 1 << np.arange(count)
    spreads = np.linalg.norm(values[:, bits] + values[:, -1 - bits] - values[:, -1:], axis=1)
    design_of, _ = designer([count] * len(values), [budget] * len(values), spreads)
    found = []
    for at, own in enumerate(values):
        design = design_of(at, seed << 32 | at)
        sample = own[list(map(design.coalitions.coalition, range(len(design.coalitions))))]
        found.append(design.estimator(sample)(sample[None]))
    return summed(np.array(found)[:, :, 0].swapaxes(0, 1), np.ones(len(values)))


def record_by_part(values, budget, seeds):
    """The share of 95% intervals that hold the exact value, the same for the player with the lowest, the RMS of the
    errors and of the standard errors as shares of the total, and the share of settled ranks that are right."""
    exact = shapley_values(total := values.sum(axis=0))
    estimates, errors = np.array([resampled(values, budget, seed) for seed in range(seeds)]).swapaxes(0, 1)
    is_covered = np.abs(estimates - exact) <= INTERVAL_ERRORS * errors + 1e-7 * total[-1]
    best, worst = np.array(list(map(rank_ranges, estimates, errors))).swapaxes(0, 1)
    is_right = (best == rank_ranges(exact, 0 * exact)[0])[best == worst]
    sizes = [np.sqrt(np.mean(each**2)) / total[-1] for each in (estimates - exact, errors)]
    return is_covered.mean(), is_covered.mean(axis=0).min(), *sizes, is_right.mean()


def searched(values, shapley, costs):
    """The net values of the best portfolio that the search finds and of the true one, and how many it has solved."""
    known = {coalition: values[coalition] for coalition in screening_coalitions(len(costs))}
    for finalists in rounds(known, shapley, costs):
        known |= {coalition: values[coalition] for coalition, _ in finalists}
    net = values - (np.arange(len(values))[:, None] >> np.arange(len(costs)) & 1) @ costs
    return net[list(known)].max(), net.max(), len(known) - len(screening_coalitions(len(costs)))


def random_costs(values, seed):
    """Around a share of the mean Shapley value or each player's own, from nearly free to dear."""
    chance, shapley = np.random.default_rng(seed), np.abs(shapley_values(values))
    return chance.uniform(0.1, 1.5) * (shapley + shapley.mean() / 3) * chance.lognormal(0, 0.6, len(shapley))
