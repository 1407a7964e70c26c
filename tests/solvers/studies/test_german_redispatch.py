"""Coalitions of the German day's redispatch game, beside a plain LP that shares nothing with the DC kernel."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from gridworth.solvers.backends.engine import Engine
from gridworth.solvers.outcome import mask_of
from gridworth.solvers.studies.redispatch.dispatchers import step_problem
from gridworth.solvers.studies.redispatch.linked import store_power_mw
from gridworth.solvers.studies.redispatch.market import clear_market
from gridworth.solvers.studies.redispatch.solver import RedispatchSolver
from gridworth.solvers.studies.redispatch.survey import survey
from gridworth.workflow import load_study, run

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def germany(shared):
    return load_study(shared / "studies/portfolios/germany.toml", {"kind": "redispatch"})


def plain_costs(study, network, lifted):
    """The cost of generation, and that with the penalty. It has a dense PTDF and LODF, and adds the broken limits."""
    branches, units, count = network.branches, network.generators, len(network.branches)
    incidence = np.eye(len(network.buses))[network.from_index] - np.eye(len(network.buses))[network.to_index]
    by_angle = incidence / (branches.x_pu * branches.tap)[:, None]
    ptdf = by_angle @ np.linalg.pinv(incidence.T @ by_angle, hermitian=True)
    by_unit, by_load = ptdf[:, network.generator_index], -ptdf @ network.buses.load_mw
    lost, share = np.array([each for outage in study.outages for each in outage.lost_shares(network).items()]).T
    across = ptdf @ incidence[lost := lost.astype(int)].T
    is_whole = (left := 1 - share * across[lost, np.arange(len(lost))]) > 1e-8
    lost, share, lodf = lost[is_whole], share[is_whole], (across * share)[:, is_whole] / left[is_whole]
    lost, lodf = np.append(lost, 0), np.column_stack([lodf, np.zeros(count)])  # the last state is the intact grid
    remaining = np.ones(lodf.shape)
    remaining[lost[:-1], np.arange(len(share))] -= share
    remaining[lifted] = 0.0
    price = np.append([(*cost.polynomial, 0, 0)[1] for cost in units.cost], np.full(count, study.overload_price))
    bounds = [*zip(units.p_min_mw, units.p_max_mw, strict=True), *[(0, None)] * count]
    balance = {"A_eq": [np.arange(len(price)) < len(units)], "b_eq": [network.buses.load_mw.sum()]}
    rows, sides, is_soft = [np.zeros(len(price))], [0.0], np.arange(len(lost)) < len(share)
    while True:
        found = linprog(price, sparse.csr_array(np.array(rows)), sides, bounds=bounds, **balance)
        output, overload = np.split(found.x, [len(units)])
        after = (flow := by_unit @ output + by_load)[:, None] + lodf * flow[lost]
        excess = remaining * (np.abs(after) - branches.rating_mva[:, None]) - overload[:, None] * is_soft
        if excess.max() < 1e-5:
            return price[: len(units)] @ output, found.fun
        for at in np.flatnonzero(excess.max(axis=1) >= 1e-5):
            state = excess[at].argmax()
            scale, factor = remaining[at, state] * np.sign(after[at, state]), lodf[at, state]
            own = scale * (by_unit[at] + factor * by_unit[lost[state]])
            rows.append(np.append(own, -1.0 * is_soft[state] * (np.arange(count) == at)))
            fixed = scale * (by_load[at] + factor * by_load[lost[state]])
            sides.append(remaining[at, state] * branches.rating_mva[at] - fixed)


@pytest.mark.parametrize("step", [3, 10, 18])
def test_coalitions_in_the_steps_in_which_stores_run(germany, step):
    congestion = survey(germany, "dc", step).congestion
    solver, players = RedispatchSolver(germany, "dc", congestion, step), np.array(congestion.branches)
    assert abs(sum(congestion.store_mw)) > 100
    order, start = np.random.default_rng(step).permutation(len(players)), None
    for size in (0, 5, len(players) // 2, len(players)):
        outcome = solver.solve(mask_of(order[:size]), start)
        expected = plain_costs(germany, germany.snapshot(step, congestion.store_mw), players[order[size:]])
        assert (outcome.objective, outcome.metrics["dispatch_objective"]) == pytest.approx(expected, rel=1e-6)
        start = outcome.start


def test_the_default_method_gives_errors_under_one_per_cent_of_the_total(germany, tmp_path):
    results = run(germany, tmp_path / "out", workers=2)
    assert len(results.player) > 200
    assert float(results.shapley.sum()) == pytest.approx(float(results.objective[-1] - results.objective[0]))
    assert 0 < results.stderr.max() < 0.01 * results.shapley.sum()


def test_the_stores_schedule_is_an_optimum_of_pypsas_market(germany, shared):
    import pypsa

    n = pypsa.Network(shared / "data/scigrid-de/scigrid-de.nc")
    for name in ("generators", "loads", "storage_units"):
        getattr(n, name)["bus"] = n.buses.index[0]
    n.remove("Line", n.lines.index)
    n.remove("Transformer", n.transformers.index)
    n.remove("Bus", n.buses.index[1:])
    n.optimize(log_to_console=False, include_objective_constant=False)
    given_mwh = np.maximum([store_power_mw(germany, step) for step in range(24)], 0).sum(axis=0)
    generation = sum(survey(germany, "dc", step).congestion.unconstrained_cost for step in range(24))
    assert generation + given_mwh @ germany.network.storage.cost_per_mwh == pytest.approx(n.objective, rel=1e-7)


def zonal_study(n, folder):
    zone = np.take(["south", "middle", "north"], np.digitize(n.buses.y, [50, 52]))
    n.buses.assign(zone=zone).zone.rename_axis("bus").to_csv(folder / "zones.csv")
    keys = {"zones.table": str(folder / "zones.csv"), "market.rating_share": 0.3, "security.contingencies": "n-1"}
    return load_study({"kind": "redispatch", "network": {"source": n}}, keys)


def test_the_zonal_market_is_pypsas_and_its_players_do_not_depend_on_the_order_of_the_units(shared, tmp_path):
    import pypsa

    n, other = (pypsa.Network(shared / "data/scigrid-de/scigrid-de.nc") for _ in range(2))
    other.generators, other.storage_units = other.generators[::-1], other.storage_units[::-1]
    study, turned = zonal_study(n, tmp_path), zonal_study(other, tmp_path)
    assert study.network.storage.name.tolist() == turned.network.storage.name[::-1].tolist()
    cost = 0.0
    for step in range(24):
        network = study.snapshot(step, store_mw := store_power_mw(study, step))
        cost += clear_market(step_problem(study, network, Engine(study.settings.solve))).verified.cost
        cost += np.maximum(store_mw, 0) @ study.network.storage.cost_per_mwh
    for step in (3, 10, 18):
        ours, theirs = (survey(each, "dc", step).congestion for each in (study, turned))
        assert (ours.branches, ours.excess_mva) == (theirs.branches, pytest.approx(theirs.excess_mva, abs=0.01))
    zones, old_buses = study.zones, n.buses.index
    zone_of = dict(zip(study.network.buses.name, np.take(zones.names, zones.of_bus), strict=True))
    n.add("Bus", list(zones.names))
    for table in (n.generators, n.loads, n.storage_units):
        table["bus"] = table.bus.map(zone_of)
    for ends, mw in zip(np.take(zones.names, study.trade.ends).T, study.trade.capacity_mw[0], strict=True):
        n.add("Link", "-".join(ends), bus0=ends[0], bus1=ends[1], p_nom=mw, p_min_pu=-1)
    n.remove("Line", n.lines.index)
    n.remove("Transformer", n.transformers.index)
    n.remove("Bus", old_buses)
    n.optimize(log_to_console=False, include_objective_constant=False)
    assert cost == pytest.approx(n.objective, rel=1e-7)
