"""Real exact games of 12 or more players, and the sampled estimator's record on them."""

import numpy as np

from gridworth.workflow import load_study, run
from gridworth.workflow.games.sampling import estimate_shapley, sampled_coalitions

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
