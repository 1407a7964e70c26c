"""Our branch and bound, beside trying every choice of the integers."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse

from gridworth.solvers.backends.branching import BranchAndBound
from gridworth.solvers.backends.highs import Search
from gridworth.solvers.modelling.program import LinearForm
from gridworth.solvers.outcome import Infeasible

COUNT, BLOCKS, CUTS = 10, 3, 60
CHOICES = np.array(list(product((0.0, 1.0), repeat=COUNT)))


def random_master(seed):
    """Binaries, the count of the first five, and an estimate for each block. With it comes each choice's cost."""
    chance = np.random.default_rng(seed)
    price, room = chance.uniform(1, 6, COUNT), chance.uniform(1, 3, COUNT)
    savings = chance.uniform(-1, 6, (BLOCKS, CUTS, COUNT)) * (chance.random((BLOCKS, CUTS, COUNT)) < 0.6)
    heights = chance.uniform(5, 20, (BLOCKS, CUTS))
    cuts = np.hstack([savings.reshape(-1, COUNT), np.zeros((BLOCKS * CUTS, 1)), np.repeat(np.eye(BLOCKS), CUTS, 0)])
    others = np.pad([[*room, 0], [*(np.arange(COUNT) < 5), -1]], ((0, 0), (0, BLOCKS)))
    form = LinearForm(
        cost=np.r_[price, 0, np.ones(BLOCKS)],
        constant=7.0,
        matrix=sparse.csr_array(np.vstack([cuts, others])),
        row_offsets=np.zeros(len(cuts) + 2),
        row_lower=np.r_[heights.ravel(), 2, 0],
        row_upper=np.r_[np.full(len(cuts), np.inf), 9, 0],
        lower=np.r_[np.zeros(COUNT + 1), np.full(BLOCKS, -np.inf)],
        upper=np.r_[np.ones(COUNT), 5, np.full(BLOCKS, np.inf)],
        is_binary=np.arange(COUNT + 1 + BLOCKS) <= COUNT,
    )
    costs = 7 + CHOICES @ price + (heights[..., None] - savings @ CHOICES.T).max(axis=1).sum(axis=0)
    return form, np.where((CHOICES @ room >= 2) & (CHOICES @ room <= 9), costs, np.inf)


def cost_of(values, costs):
    return costs[(values[:COUNT].round() == CHOICES).all(axis=1)].item()


@pytest.mark.parametrize("seed", range(12))
def test_it_finds_the_optimum_from_any_start(seed):
    form, costs = random_master(seed)
    start = (np.arange(COUNT), CHOICES[89 * seed]) if seed else None
    solution = BranchAndBound(form, Search(0.0)).run(start)
    assert not solution.is_cut_short
    found = solution.lower_bound, solution.objective, cost_of(solution.found[-1], costs)
    assert found == pytest.approx((costs.min(),) * 3)


@pytest.mark.parametrize("seed", range(6))
def test_its_bound_holds_wherever_it_stops(seed):
    form, costs = random_master(seed)
    wide, brief, content = (
        BranchAndBound(form, search).run()
        for search in (Search(0.0, absolute_gap=3), Search(0.0, max_nodes=1), Search(0.0, enough_bound=costs.min() - 1))
    )
    assert all(each.lower_bound <= costs.min() + 1e-9 for each in (wide, brief, content))
    assert wide.objective == pytest.approx(cost_of(wide.found[-1], costs))
    assert wide.objective - wide.lower_bound <= 3 + 1e-9
    assert brief.is_cut_short
    assert content.lower_bound >= costs.min() - 1


def test_without_any_choice_it_says_so():
    form = random_master(0)[0]
    half = sparse.csr_array(np.arange(len(form.cost))[None] < 2) * 1.0
    with pytest.raises(Infeasible):
        BranchAndBound(form.with_rows(half, 0.5, 0.5), Search(0.0)).run()
