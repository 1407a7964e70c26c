"""Weak points, values by their causes, worst cases, and the states of one coalition."""

import json
import tomllib

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf, runpf
from scipy.optimize import linprog

from gridworth.cases.readers.matpower import read_fields
from gridworth.workflow import InputError, load_study, open_results, run
from gridworth.workflow.coalition import inspect_coalition
from gridworth.workflow.formatting import amount
from gridworth.workflow.games.shapley import shapley_values
from gridworth.workflow.kinds import kind_of
from gridworth.workflow.report.states import write_case
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import accept, edit, flexibility, gridworth, long, reinforcement

RTS = {
    "kind": "investment",
    "model": "dc",
    "objective": "curtailment",
    "network": {"source": "pglib:case24_ieee_rts", "rating_scale": 0.5},
    "security": {"contingencies": "n-1"},
    "options": [reinforcement("A", 6, 10, 40), reinforcement("B", 14, 16, 80), flexibility("C", 6, 20)],
}
STEP_MW = 0.01


def summary(folder):
    results = read_results(folder)
    return results_json(results, kind_of(results))


def views(folder, coalition, state="", step=None):
    return inspect_coalition(folder, coalition, state, step, None, {}).views


def test_each_outages_share_is_its_shapley_value_in_a_game_of_that_outage_alone(tmp_path, no_report):
    whole = run(RTS, tmp_path / "all", workers=0).load()
    assert whole.shapley_by_outage.sum("outage").values == pytest.approx(whole.shapley.values, abs=1e-6)
    intact = run(RTS | {"security": {"contingencies": "none"}}, tmp_path / "none", workers=0).shapley.values
    assert whole.shapley_by_outage.sel(outage="intact grid").values == pytest.approx(intact, abs=1e-3)
    outage = str(whole.outage[whole.shapley_by_outage[0].argmax("outage")].values)
    alone = run(RTS | {"security": {"contingencies": [outage.split()[0]]}}, tmp_path / "one", workers=0).shapley.values
    assert whole.shapley_by_outage.sel(outage=outage).values == pytest.approx(alone - intact, abs=1e-3)
    assert alone[0] > 10
    [sentence] = [each for each in summary(tmp_path / "all")["answer"] if each.startswith("A is worth")]
    assert f"outage of {outage}" in sentence
    assert "relieves the rating of branch-10 (6-10)" in sentence


@pytest.mark.slow
@pytest.mark.parametrize("example", ["five-bus", long("five-bus-cost")])
def test_the_shares_add_up_for_a_worst_case_and_with_options_that_have_a_cost(example_run, example):
    results = open_results(example_run(example)[0])
    for cause in ("outage", "scenario"):
        assert results[f"shapley_by_{cause}"].sum(cause).values == pytest.approx(results.shapley.values, abs=1e-4)
    if example == "five-bus-cost":
        prices = [option.cost.per_h / option.terms.size for option in load_study(example).options]
        own_cost = shapley_values(-(results.decided.values @ prices))
        assert results.shapley_by_outage.isel(outage=-1).values == pytest.approx(own_cost, abs=0.05)


def test_the_shares_of_a_sample_add_up_to_its_estimates(tmp_path, no_report):
    keys = {"model": "dc", "metric": "objective", "game": {"method": "sampled", "budget": 64}}
    results = run(load_study("five-bus", keys), tmp_path, workers=0)
    assert results.shapley_by_outage.sum("outage").values == pytest.approx(results.shapley.values, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "keys"), [("five-bus", {"options": []}), ("appraisal-small", {"option_table": None, "options": []})]
)
def test_a_study_without_options_ranks_its_outages_and_its_proposals_help(tmp_path, example, keys):
    run(bare := load_study(example, keys), tmp_path / "bare", workers=0)
    found = summary(tmp_path / "bare")
    assert "The weakest point is" in found["answer"][1]
    assert "[[options]]" in (tmp_path / "bare/report.html").read_text()
    if example == "five-bus":
        costs = [row["cost (MW)"] for row in found["tables"]["outages"]]
        assert (costs == sorted(costs, reverse=True), sum(costs)) == (True, pytest.approx(579.84, abs=0.05))
    proposed = load_study(example, keys | tomllib.loads(found["proposed_options"]) | {"game.method": "plan"})
    helped = run(proposed, tmp_path / "helped", workers=0).objective.values
    assert (not bare.options, helped[1] < 0.95 * helped[0]) == (True, True)


@pytest.mark.parametrize(
    ("example", "keys"),
    [
        ("five-bus", {"metric": "objective"}),
        ("five-bus", {"metric": "objective", "model": "dc", "network.load_scale": 1.1}),
        long("five-bus-cost", {}),
    ],
)
def test_the_shadow_price_of_a_rating_is_what_a_little_more_of_it_saves(tmp_path, no_report, example, keys):
    results = run(load_study(example, keys | {"options": [reinforcement("A", 1, 4, STEP_MW)]}), tmp_path, workers=0)
    prices = [row for row in summary(tmp_path)["tables"]["limits"] if "(1-4)" in row["limit"]]
    total = sum(price for row in prices for name, price in row.items() if name.startswith("shadow"))
    assert total == pytest.approx(float(results.shapley[0]) / STEP_MW, rel=0.02)


@pytest.mark.parametrize(
    "kind", [{"kind": "investment", "model": "dc", "objective": "curtailment"}, {"kind": "appraisal"}]
)
def test_a_proposal_on_a_double_circuit_saves_what_it_says(tmp_path, no_report, kind):
    write_tables(
        tmp_path,
        buses={"name": ["a", "b"], "load_mw": [0, 150]},
        branches={"from_bus": ["a", "a"], "to_bus": ["b", "b"], "x_pu": 0.1, "rating_mva": 100},
        generators={"bus": ["a"], "p_max_mw": [500], "cost_per_mwh": 10},
    )
    keys = kind | {"network": {"source": tmp_path}, "security": {"contingencies": "n-1"}}
    run(keys, tmp_path / "bare", workers=0)
    saving = run(keys | {"options": [reinforcement("A", "a", "b", 1)]}, tmp_path / "one", workers=0).shapley
    assert (
        f"One more MVA would save {amount(float(saving[0]), saving.units)}"
        in summary(tmp_path / "bare")["proposed_options"]
    )


@pytest.mark.parametrize("limit_mw", [None, 20])
def test_nodal_prices_are_what_a_little_less_load_saves(tmp_path, no_report, limit_mw):
    keys = RTS | {"security": {"contingencies": [[2, 6]], "redispatch_limit_mw": limit_mw}}
    options = [flexibility(f"F{bus}", bus, STEP_MW) for bus in (3, 6, 10, 24)]
    results = run(keys | {"options": options, "game": {"method": "screen"}}, tmp_path, workers=0)
    price = sum(np.abs(view.prices.load) for view in views(tmp_path, "none"))
    assert price[[2, 5, 9, 23]] == pytest.approx(results.pint.values / STEP_MW, abs=0.02)
    assert price[5] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "coalition"),
    [("five-bus", "F1,L1-4"), long("redispatch-small", "all"), ("appraisal-small", "all"), long("europe-1354", "all")],
)
def test_each_state_is_a_power_flow_of_pypowers_within_its_limits(example_run, tmp_path, example, coalition):
    for view in views(example_run(example)[0], coalition)[:3]:
        write_case(view, tmp_path / "state.m")
        case = read_fields(tmp_path / "state.m", "", ("baseMVA", "bus", "gen", "branch")).matrices
        case["bus"][:, 7:9] = [1.0, 0.0]
        solve = runpf if view.model == "ac" else rundcpf
        solved, has_converged = solve(case | {"baseMVA": case["baseMVA"].item()}, ppoption(VERBOSE=0, OUT_ALL=0))
        assert has_converged
        assert solved["branch"][:, 13] == pytest.approx(view.flows_mva[0].real, abs=1e-3)
        assert solved["gen"][:, 1] == pytest.approx(view.generation_mva.real, abs=1e-3)
        assert np.nanmax(view.loading_percent) < 100.001


@pytest.mark.slow
def test_the_limits_that_bind_in_ac_are_reached(tmp_path, no_report):
    """Ipopt leaves a small multiplier on every voltage limit, which a high price of lost load magnifies."""
    security = {"contingencies": "n-1", "redispatch_limit_mw": 40, "price_corrective_generation": False}
    keys = {"network": {"source": "pglib:case14_ieee"}, "objective": "cost", "security": security, "options": []}
    run(load_study("overnight-118", keys | {"game": {}, "prices.load_curtailment": 1e6}), tmp_path, workers=0)
    views = inspect_coalition(tmp_path, "none", "", None, None, {}).views
    at_limit = [np.abs(np.abs(view.v_pu - 1) - 0.06) < 1e-4 for view in views]
    assert all((reached | ~view.voltage_binds).all() for reached, view in zip(at_limit, views, strict=True))
    assert any(view.voltage_binds.any() for view in views)
    assert any(view.prices.voltage[~reached].any() for reached, view in zip(at_limit, views, strict=True))
    listed = [row for row in summary(tmp_path)["tables"]["limits"] if row["in"] == views[0].name]
    assert len(listed) == views[0].voltage_binds.sum() + views[0].is_binding.sum()


@pytest.mark.slow
def test_a_study_of_both_models_shows_either(example_run):
    folder = example_run("redispatch-small")[0]
    for model, group in (("ac", None), ("dc", "dc")):
        found = inspect_coalition(folder, "all", "", None, None, {"model": model})
        assert found.objective == pytest.approx(float(open_results(folder, group).objective[-1]), rel=1e-6)


@pytest.mark.slow
def test_an_appraisals_nodal_prices_are_those_of_its_marginal_units(example_run):
    [intact, after] = views(example_run("appraisal-small")[0], "none", step=1)[:2]
    units, price = intact.network.generators, intact.prices.load / intact.weight
    output_mw, study = intact.generation_mva.real, load_study("appraisal-small")
    [marginal] = np.nonzero((output_mw > 1) & (output_mw < units.p_max_mw - 1))
    own = study.supply.price_per_mwh + study.settings.prices.co2_per_t * study.supply.co2_t_per_mwh
    assert (len(marginal) > 0, np.ptp(price) > 10, after.is_binding.any()) == (True, True, True)
    assert price[intact.network.generator_index[marginal]] == pytest.approx(own[marginal])


@pytest.mark.slow
def test_show_gives_a_coalition_and_says_what_is_wrong_with_a_request(five_bus_run, five_bus, tmp_path):
    out = five_bus_run[0]
    found = json.loads(
        gridworth("show", out, "--coalition", "L1-4, F1", "--json", "--matpower", tmp_path / "a.m").stdout
    )
    assert found["objective"] == pytest.approx(float(open_results(out).objective[0b1000100]), abs=1e-3)
    assert sum(state["shed_mw"] for state in found["states"]) == pytest.approx(found["objective"], abs=0.01)
    assert max(
        abs(unit["redispatch (MW)"]) for state in found["states"] for unit in state["generators"]
    ) == pytest.approx(200, abs=0.01)
    with pytest.raises(InputError, match="no player 'L1-5'; did you mean"):
        views(out, "F1,L1-5")
    with pytest.raises(InputError, match="no state has that"):
        views(out, "F1", "branch-99")
    edit(five_bus, "redispatch_limit_mw = 200", "redispatch_limit_mw = 150")
    with pytest.raises(InputError, match=r"differs from that of the run in security\.redispatch_limit_mw"):
        inspect_coalition(out, "F1", "", None, str(five_bus), {})


def least_worst(study, members):
    """The least worst bus and worst state among the optima, from one LP in flows over all states."""
    grid, options = study.grid, study.options
    buses, units, states, limit_mw = (
        len(grid.buses),
        len(grid.generators),
        len(study.states),
        study.settings.security.redispatch_limit_mw,
    )
    width, incidence = 3 * buses + units, np.eye(buses)[grid.from_index] - np.eye(buses)[grid.to_index]
    room, added = np.zeros(buses), np.zeros(len(grid.branches))
    for option in np.compress(members, options):
        (added if option.branches else room)[list(option.branches or option.buses)] += option.terms.size

    def row(state, angle=0, shed=0, moved=0, output=0, count=buses):
        block = np.zeros((count, states * width + 1))
        for at, part in enumerate((angle, shed, moved, output)):
            block[:, state * width + at * buses :][:, : units if at == 3 else buses] = part
        return block

    equal, below, most, bounds = [], [], [], []
    for at, state in enumerate(study.states):
        susceptance = 1 / grid.branches.x_pu
        susceptance[list(state.outage.branches) if state.outage else []] = 0
        flows = susceptance[:, None] * incidence
        equal.append(
            row(at, -incidence.T @ flows, np.eye(buses), np.eye(buses), np.eye(buses)[:, grid.generator_index])
        )
        for sign in (1, -1):
            below += [
                row(at, sign * flows, count=len(flows)),
                sign * (row(at, output=np.eye(units), count=units) - row(0, output=np.eye(units), count=units)),
            ]
            most += [grid.branches.rating_mva + added, np.full(units, 1e4 if limit_mw is None else limit_mw)]
        bounds += [(None, None)] * buses + [(0, each) for each in grid.buses.load_mw] + [(-each, each) for each in room]
        bounds += [(0, each) for each in grid.generators.p_max_mw]
    shed = [row(at, shed=np.eye(buses)) for at in range(states)]
    total, worst = np.vstack(shed).sum(axis=0), np.eye(states * width + 1)[-1]

    def solve(cost, rows=(), limits=()):
        inequalities = np.vstack([*below, *rows]), np.concatenate([*most, limits])
        return linprog(
            cost, *inequalities, np.vstack(equal), np.tile(grid.buses.load_mw, states), [*bounds, (0, None)]
        ).fun

    by_metric = {"worst-bus": np.vstack(shed), "worst-state": np.array([each.sum(axis=0) for each in shed])}
    rows = by_metric[study.settings.metric] - worst
    return solve(worst, [total, rows], [solve(total) + 1e-7, *np.zeros(len(rows))])


@pytest.mark.parametrize("seed", [*range(4), *map(long, range(4, 40))])
def test_a_worst_case_is_the_least_among_the_optima(tmp_path, no_report, seed):
    chance, count = np.random.default_rng(seed), (5, 8)[seed % 2]
    ends = [*((bus, bus % count + 1) for bus in range(1, count + 1)), *[(1, 3), (1, 5), (2, 6)][: count - 5]]
    write_tables(
        tmp_path,
        buses={"name": np.arange(1, count + 1), "load_mw": chance.integers(2, 6, count) * 10},
        branches={
            "from_bus": [each[0] for each in ends],
            "to_bus": [each[1] for each in ends],
            "x_pu": 0.1,
            "rating_mva": chance.integers(3, 7, len(ends)) * 10,
        },
        generators={"bus": [1, 4], "p_max_mw": [300, 100]},
    )
    keys = RTS | {"network": {"source": tmp_path}, "metric": ("worst-bus", "worst-state")[seed % 4 == 3]}
    keys["security"] = {"contingencies": "n-1", "redispatch_limit_mw": (10, None, 0)[seed % 3]}
    keys["options"] = [reinforcement("A", 1, 2, 20), flexibility("B", 2, 10), flexibility("C", count, 10)]
    results = run(study := load_study(keys), tmp_path / "out", workers=0)
    expected = [least_worst(study, members) for members in results.member.values]
    assert results[keys["metric"].replace("-", "_")].values == pytest.approx(expected, abs=0.01)
    assert expected[0] > 0


@pytest.mark.slow
def test_the_reference_study_agrees(shared):
    accept(shared, sorted((shared / "studies/trust").glob("*.toml")), "--workers", "0")


def test_probabilities_and_profiles_are_used_on_request(tmp_path, no_report):
    write_tables(
        tmp_path / "grid",
        buses={"name": ["a", "b", "c"], "load_mw": [0, 100, 20], "profile": ["", "town", ""]},
        branches={"from_bus": ["a", "b"], "to_bus": ["b", "c"], "x_pu": 0.1, "rating_mva": 100},
        generators={"bus": ["a"], "p_max_mw": [500]},
    )
    write_tables(tmp_path, plain={"probability": [0.75, 0.25]}, own={"probability": [0.75, 0.25], "town": [1.0, 1.4]})
    keys = RTS | {"network": {"source": tmp_path / "grid"}, "security": {}, "options": [flexibility("F", "b", 30)]}
    notes = " ".join(
        load_study(keys | {"scenarios": {"table": tmp_path / "plain.csv", "weigh_curtailment": False}}).notes
    )
    assert "are not used: town" in notes
    study = load_study(keys | {"scenarios": {"table": tmp_path / "own.csv", "weigh_curtailment": True}})
    assert "not used" not in " ".join(study.notes)
    for plain in (False, True):
        results = run(study, tmp_path / f"out-{plain}", workers=0, plain=plain)
        assert results.objective.values == pytest.approx([0.75 * 20 + 0.25 * 60, 0.25 * 30])
        assert results.shapley_by_scenario.values[0] == pytest.approx([0.75 * 20, 0.25 * 30])
