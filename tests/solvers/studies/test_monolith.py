"""The written-out block and the monolith, against the kernel's operation of every plan."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from gridworth.solvers.backends.highs import LinearModel
from gridworth.solvers.modelling import costs
from gridworth.solvers.modelling.program import Program, linear_form
from gridworth.solvers.outcome import Clock, SolveError
from gridworth.solvers.projects.ownership import place_ownership
from gridworth.solvers.security.operator import Operator
from gridworth.solvers.studies.expansion import monolith
from gridworth.solvers.studies.expansion.monolith import Investment, KnownBlock, OperatedYear, WholeTree
from gridworth.workflow import load_study

from paper_systems import write_tables
from support import long
from year_reference import conductor_and_booster, random_appraisal


def random_study(folder, seed, **keys):
    """Three circuits, of which one ends a spur's isolation and two share a corridor, and two projects of other types.
    Some seeds have a bus that only new circuits reach, curved costs, angle limits or dear overloads. Those from 84
    on have a reconductoring and a corrective DC line instead."""
    chance, settings = np.random.default_rng([seed, 7]), random_appraisal(folder, seed).origin.document
    far_end = 9
    if seed % 4 == 2 and seed < 84:
        with (folder / "network/buses.csv").open("a") as table:
            table.write(f"{(far_end := 10)},30,{seed % 8 // 4}\n")
    if seed % 6 == 3:
        units = {"name": list("ABE"), "bus": [1, 6, 9], "p_max_mw": [300, 250, 80], "p_min_mw": [0, 20, 0]}
        curves = {"cost_per_mwh": [10, 30, 50], "cost_per_mw2h": [0.1, 0.05, 0]}
        write_tables(folder / "network", generators=units | curves)
    circuit = {"type": "circuit", "x_pu": chance.uniform(0.05, 0.3), "rating_mva": chance.uniform(15, 70)}
    circuit |= {"angle_max_deg": 4} if seed % 3 == 1 else {}
    others = [
        {"type": "reinforcement", "corridor": [[1, 2], [2, 7], [3, 6], [3, 6]][chance.integers(4)], "max_mva": 30},
        {"type": "phase-shifter", "corridor": [[5, 1], [2, 7], [6, 3]][chance.integers(3)], "max_angle_deg": 4},
        {"type": "dc-line", "from_bus": 3, "to_bus": [5, far_end][chance.integers(2)], "rating_mw": 25},
        {"type": "storage", "bus": 5, "power_mw": 30, "energy_mwh": 40, "charge_efficiency": 0.9},
        {"type": "flexibility", "bus": 4, "max_mw": 20, "activation_cost": 90},
        {"type": "shiftable-demand", "bus": 4, "share": 0.3, "window_steps": 3, "activation_cost": 4},
        {"type": "generator", "bus": far_end, "capacity_mw": 50, "profile": "wind", "cost_per_mwh": 5},
    ]
    for each in (others[1], others[3]):
        each["corrective"] = seed // 2 % 2 == 0
    options = [
        circuit | {"name": "spur", "from_bus": 1, "to_bus": far_end},
        circuit | {"name": "pair", "from_bus": 3, "to_bus": 6, "count": 2},
        *(others[at] | {"name": others[at]["type"]} for at in (seed % 7, (seed + 1 + seed // 7 % 6) % 7)),
    ]
    if seed >= 84:
        options, table = conductor_and_booster(seed), folder / "network/branches.csv"
        if seed % 2:
            pd.read_csv(table).assign(angle_min_deg=-7, angle_max_deg=6).to_csv(table, index=False)
    keys = {"options": options} | ({"prices.overload": 3000} if seed % 10 == 7 else {}) | keys
    return load_study(folder / "study.toml", {key: each for key, each in settings.items() if key != "options"} | keys)


def operating_costs(study):
    """By plan, without those that cannot be operated."""
    operator, future, found = Operator(study, plain=False), study.horizon.futures[0], {}
    for plan in product((False, True), repeat=len(study.options)):
        is_built = np.array([*plan, *[True] * len(study.existing)])
        try:
            measures = [operator.operate(future, block, is_built).measures for block in future.year.blocks]
        except SolveError:
            continue
        found[plan] = sum(each.cost + each.penalty for each in measures)
    return found


def searched(study, prices, *, plain=False):
    def place_investment(program):
        owned = program.binaries((1, len(prices)))
        program.place(costs.linear, amount=owned, price=prices)
        return Investment(owned, owned)

    years = [OperatedYear(study.horizon.futures[0], 0, 1.0)]
    whole = WholeTree(Operator(study, plain=plain), years, place_investment, plain=plain)
    whole.search([], 1e-6, Clock(None))
    return whole


@pytest.mark.parametrize(
    "seed", [*(pytest.param(at, marks=pytest.mark.slow) for at in (1, 2, 3)), *map(long, (0, *range(4, 104)))]
)
def test_the_best_plan_is_that_of_trying_all(tmp_path, seed):
    study = random_study(tmp_path, seed)
    operating = operating_costs(study)
    spread = np.subtract(*np.percentile(list(operating.values()), [60, 0]))
    prices = np.random.default_rng(seed).uniform(0.02, 0.8, len(study.options)) * spread
    least = min(cost + prices @ plan for plan, cost in operating.items())
    for plain in (False, True)[: 1 + (seed % 3 == 1)]:
        whole = searched(study, prices, plain=plain)
        assert whole.cost == pytest.approx(least, rel=2e-6)
        assert whole.bound == pytest.approx(least, rel=2e-6)
        assert operating[tuple(whole.best[0])] + prices @ whole.best[0] == pytest.approx(whole.cost, rel=1e-7)


@pytest.mark.parametrize(
    "seed", [*(pytest.param(at, marks=pytest.mark.slow) for at in (0, 1)), *map(long, range(2, 104))]
)
def test_a_block_with_the_states_that_bind_costs_what_the_kernel_says_under_every_plan(tmp_path, seed):
    """So no big-M cuts a plan off. It may cost less only by shedding more than the intact grid needs."""
    study = random_study(tmp_path, seed, **{"prices.overload": 100, "security.contingency_weight": 0.002})
    future = study.horizon.futures[0]
    known = KnownBlock.of(Operator(study, plain=False), future, future.year.blocks[0])
    plans = [np.array([*plan, *[True] * len(study.existing)]) for plan in operating_costs(study)]
    expected = [known.cost(is_built) for is_built in plans]
    for is_built in plans:
        detail = -1
        while detail < (detail := known.written.detail):
            known.add_detail(is_built)
    program = Program()
    placed = known.written.place(program, size := program.binaries((len(study.options),)))
    model, kernel, exact = LinearModel(linear_form(program)), known.written.model, 0
    for is_built, cost in zip(plans, expected, strict=True):
        model.set_bounds(size, is_built[: len(size)], is_built[: len(size)])
        solution, dispatch = model.solve(), known.operated(is_built).solved.secure.dispatch
        assert solution.objective <= cost * (1 + 1e-7)
        more = solution.values[placed.x] - dispatch.x
        if all(more[:, each].sum(axis=1).max() < 1e-7 for each in (kernel.shed, kernel.shortfall)):
            assert solution.objective == pytest.approx(cost, rel=1e-6)
            exact += 1
    assert exact


@pytest.mark.slow
def test_stages_with_outages_cost_what_trying_all_gives_even_if_each_rough_round_ends_at_once(tmp_path, monkeypatch):
    """Each project's price falls, and operation counts for more, so that some are best built in the second stage."""
    monkeypatch.setattr(monolith, "ROUGH_NODES", 0)
    operating = operating_costs(study := random_study(tmp_path, 1))
    spread, weights = np.subtract(*np.percentile(list(operating.values()), [60, 0])), (0.3, 1.0)
    prices = np.outer([1.0, 0.4], np.random.default_rng(0).uniform(0.1, 0.8, len(study.options))) * spread
    totals = {
        plans: np.dot(weights, [operating[each] for each in plans])
        + prices[0] @ plans[0]
        + prices[1] @ np.greater(plans[1], plans[0])
        for plans in product(operating, repeat=2)
        if np.less_equal(*plans).all()
    }

    def place_investment(program):
        owned = place_ownership(program, np.array([-1, 0]), prices)
        return Investment(owned, owned, is_staged=True)

    years = [OperatedYear(study.horizon.futures[0], node, weight) for node, weight in enumerate(weights)]
    whole = WholeTree(Operator(study, plain=False), years, place_investment)
    whole.search([], 1e-6, Clock(None))
    assert (whole.cost, whole.bound) == pytest.approx([min(totals.values())] * 2, rel=2e-6)
    assert whole.best[1].sum() > whole.best[0].sum()

    # The local search alone, from nothing: no single change and no swap of two options is cheaper than where it ends.
    local, count = WholeTree(Operator(study, plain=False), years, place_investment), len(study.options)
    local._keep(np.zeros((2, count), dtype=bool))
    local._descend(Clock(None))
    assert local.cost == pytest.approx(totals[tuple(map(tuple, local.best.tolist()))])
    for plans, total in totals.items():
        changed = np.flatnonzero((is_changed := local.best != plans).any(axis=0))
        is_swap = len(changed) == 2 and np.array_equal(local.best[:, changed[::-1]], np.array(plans)[:, changed])
        assert total >= local.cost * (1 - 1e-7) or not (is_changed.sum() == 1 or is_swap)
