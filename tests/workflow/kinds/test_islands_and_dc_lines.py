"""Outages that cut off islands or take out DC lines, and least outputs that give way. All values are by hand."""

from dataclasses import replace

import numpy as np
import pytest

from gridworth.workflow import RunError, load_study, run

from dc_reference import random_study
from paper_systems import write_tables
from small_grids import matpower_case, study_of
from support import faults_of, flexibility, long, reinforcement

pytestmark = pytest.mark.usefixtures("no_report")
BOTH_MODELS = pytest.mark.parametrize("model", ["dc", "ac"])
STATION = {"name": ["station"], "bus": ["plant"], "p_max_mw": [500], "cost_per_mwh": [10]}
CABLE = {"name": ["cable"], "from_bus": ["plant"], "to_bus": ["town"], "p_min_mw": [-200], "p_max_mw": [200]}


def lines(*ends, rating_mva=100, **more):
    """Without resistance, and so short that AC differs from DC by less than 0.01 MW."""
    columns = {"from_bus": [each[0] for each in ends], "to_bus": [each[1] for each in ends]}
    return columns | {"x_pu": [0.001] * len(ends), "rating_mva": np.broadcast_to(rating_mva, len(ends))} | more


def study_file(folder, load_mw, generators=STATION, **tables):
    buses = {"name": list(load_mw), "load_mw": list(load_mw.values())} | tables.pop("buses", {})
    write_tables(folder / "grid", buses=buses, generators=generators, **tables)
    text = 'kind = "investment"\nmodel = "dc"\nobjective = "curtailment"\nnetwork.source = "grid"\n'
    (folder / "study.toml").write_text(text + 'security.contingencies = "n-1"\n')
    return folder / "study.toml"


def played(path, plain=False, **keys):
    """In the keys' names, __ stands for a dot."""
    study = load_study(path, {key.replace("__", "."): value for key, value in keys.items()})
    return run(study, path.parent / f"out-{len(list(path.parent.iterdir()))}", workers=0, plain=plain)


def assert_objectives(results, expected, tolerance=0.02):
    np.testing.assert_allclose(results.objective, expected, atol=tolerance)


def new_link(start, end, rating_mw):
    return {"name": "link", "type": "dc-line", "from_bus": start, "to_bus": end, "rating_mw": rating_mw}


@BOTH_MODELS
@pytest.mark.parametrize("merged", [False, True])
def test_a_circuit_that_fails_takes_its_part_of_a_reinforcement(tmp_path, model, merged):
    """Also if one row stands for both circuits, as a PyPSA line with num_parallel does."""
    grid = lines(("plant", "town"), rating_mva=200) if merged else lines(*[("plant", "town")] * 2)
    keys = {"model": model, "options": [reinforcement("uprate", "plant", "town", 100)], "security.contingencies": [1]}
    study = load_study(study_file(tmp_path, {"plant": 0, "town": 190}, branches=grid), keys)
    if merged:
        network = replace(study.network, branches=replace(study.network.branches, circuits=np.array([2])))
        study = replace(study, network=network)
    assert_objectives(run(study, tmp_path / "out", workers=0), [90, 40])


def test_merging_as_the_papers_tool_does_keeps_the_whole_reinforcement(tmp_path):
    path = study_file(tmp_path, {"plant": 0, "town": 190}, branches=lines(*[("plant", "town")] * 2))
    options = [reinforcement("uprate", "plant", "town", 60)]
    assert_objectives(played(path, options=options, network__merge_parallel_circuits=True), [90, 30])


def test_a_new_circuit_that_is_not_built_has_no_part_of_a_reinforcement(tmp_path):
    path = study_file(
        tmp_path,
        {"plant": 0, "hub": 0, "town": 400},
        branches=lines(("plant", "hub"), ("hub", "town"), rating_mva=1000, x_pu=[1e3, 1e3]),
    )
    circuit = {"type": "circuit", "from_bus": "plant", "to_bus": "town", "x_pu": 0.001, "rating_mva": 100}
    options = [circuit | {"name": "one"}, circuit | {"name": "two"}, reinforcement("uprate", "plant", "town", 60)]
    results = played(path, options=options, security__contingencies="none")
    assert_objectives(results, [0, 300, 300, 200, 0, 240, 240, 140])


@BOTH_MODELS
@pytest.mark.parametrize("islanding", ["shed", "skip"])
def test_an_outage_that_cuts_off_only_an_empty_bus_is_studied(tmp_path, model, islanding):
    """There are enough spurs for screening. Each of the 13 states but one sheds nothing."""
    spurs = [f"spur {number}" for number in range(10)]
    grid = lines(
        ("plant", "town"), ("plant", "town"), *(("town", spur) for spur in spurs), rating_mva=[200, 100] + [50] * 10
    )
    path = study_file(tmp_path, {"plant": 0, "town": 150} | dict.fromkeys(spurs, 0), branches=grid)
    assert len(load_study(path, {"security.islanding": islanding}).outages) == 12
    assert_objectives(
        played(path, model=model, security__islanding=islanding, options=[flexibility("F", "town", 20)]), [50, 30]
    )


@BOTH_MODELS
def test_a_plant_that_is_cut_off_trips_and_its_town_goes_dark(tmp_path, model):
    path = study_file(
        tmp_path, {"plant": 0, "town": 50}, STATION | {"p_min_mw": [30]}, branches=lines(("plant", "town"))
    )
    results = played(path, model=model, options=[flexibility("F", "town", 20)])
    assert_objectives(results, [50, 30])
    assert not results.attrs["game"]["facts"]["give_way"]


def test_a_new_dc_line_carries_a_plant_to_both_buses_of_an_island(tmp_path):
    """Without the first line, the link serves 60 of 70 MW. Without the second, the village is dark either way."""
    path = study_file(
        tmp_path, {"plant": 0, "town": 40, "village": 30}, branches=lines(("plant", "town"), ("town", "village"))
    )
    assert_objectives(played(path, options=[new_link("plant", "town", 60)]), [70 + 30, 10 + 30])


def test_a_negative_load_serves_its_island_and_is_tripped_as_far_as_needed(tmp_path):
    grid = lines(("plant", "town"), ("town", "roofs"))
    path = study_file(tmp_path, {"plant": 40, "town": 30, "roofs": -50}, branches=grid)
    assert_objectives(played(path), [0])


@BOTH_MODELS
@pytest.mark.parametrize("plain", [False, True])
def test_a_dc_line_that_fails_carries_nothing_and_draws_no_loss(tmp_path, model, plain):
    """Its schedule and its fixed loss would both change what is shed."""
    cable = CABLE | {"p_min_mw": [150], "loss_mw": [7], "q_to_min_mvar": [5], "q_to_max_mvar": [9]}
    path = study_file(tmp_path, {"plant": 0, "town": 280}, branches=lines(*[("plant", "town")] * 2), dc_lines=cable)
    assert_objectives(played(path, plain, model=model, options=[flexibility("F", "town", 20)]), [80, 60])
    assert_objectives(played(path, plain, model=model, security__dc_line_outages=False), [0])


@BOTH_MODELS
def test_a_new_dc_line_is_of_no_use_in_its_own_outage(tmp_path, model):
    """The states are the intact grid, and the outages of two circuits and of the link."""
    path = study_file(tmp_path, {"plant": 0, "town": 230}, branches=lines(*[("plant", "town")] * 2))
    results = played(path, model=model, options=[new_link("plant", "town", 120)])
    assert_objectives(results, [30 + 2 * 130 + 30, 0 + 2 * 10 + 30])


@BOTH_MODELS
def test_a_network_of_links_alone_pays_their_price_and_loses_the_town_with_them(tmp_path, model):
    link = [[1, 2, 1, 0, 0, 0, 0, 1, 1, 0, 200, 0, 0, 0, 0, 0, 0]]
    units = {"gen": [[1, 0, 0, 200, -200, 1, 100, 1, 300, 0]], "gencost": [[2, 0, 0, 2, 10, 0]]}
    case = matpower_case(tmp_path, bus={(1, 2): 80}, branch=[], dcline=link, dclinecost=[[2, 0, 0, 2, 3, 0]], **units)
    keys = {"objective": "cost", "options": [flexibility("F", 2, 20, activation_cost=500)]}
    results = run(
        study_of(tmp_path, case, model=model, security__contingencies="n-1", **keys), tmp_path / "out", workers=0
    )
    intact = 0.999 * 80 * (10 + 3)
    assert_objectives(results, [intact + 0.001 * 80 * 10_000, intact + 0.001 * (60 * 10_000 + 20 * 500)])


@BOTH_MODELS
def test_a_converter_that_is_cut_off_from_its_schedule_goes_dark(tmp_path, model):
    cable = CABLE | {"to_bus": ["converter"], "p_min_mw": [60], "p_max_mw": [60]}
    grid = lines(("converter", "town"), ("plant", "town"))
    path = study_file(tmp_path, {"plant": 0, "town": 150, "converter": 0}, branches=grid, dc_lines=cable)
    results = played(path, model=model, security__contingencies=[1])
    assert_objectives(results, [50])
    assert any("goes dark, in the outage of branch-1" in note for note in results.attrs["notes"])


def test_both_directions_of_a_link_fail_together(tmp_path):
    pair = {"name": ["sea", "sea reversed"], "from_bus": ["plant", "town"], "to_bus": ["town", "plant"]}
    pair |= {"p_min_mw": [0, 0], "p_max_mw": [90, 90]}
    path = study_file(tmp_path, {"plant": 0, "town": 50}, branches=lines(("plant", "town")), dc_lines=pair)
    for listed in ("n-1", ["sea"], ["sea reversed", "sea"]):
        [outage] = load_study(path, {"security.contingencies": listed, "security.exclude": [1]}).outages
        assert (outage.name, outage.dc_lines) == ("sea", (0, 1))


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("table.csv", "name,branch,dc_line\nboth,1,cable"),
        ("table.csv", "name,branches\nboth,branch-1 cable"),
        ("list.con", "CONTINGENCY both\nOPEN BRANCH FROM BUS plant TO BUS town\nBLOCK TWOTERMDC 'CABLE'\nEND\nEND"),
    ],
)
def test_an_outage_table_names_dc_lines(tmp_path, file, text):
    path = study_file(tmp_path, {"plant": 0, "town": 280}, branches=lines(*[("plant", "town")] * 2), dc_lines=CABLE)
    (tmp_path / file).write_text(text)
    assert_objectives(played(path, security={"contingencies": "none", "outage_table": file}), [180])
    (tmp_path / file).write_text(text.replace("cable", "cabel").replace("CABLE", "cabel"))
    assert "'cabel' in service; did you mean 'cable'" in faults_of(path, {"security.outage_table": file})


@BOTH_MODELS
@pytest.mark.parametrize("limit", [{}, {"security__redispatch_limit_mw": 65}])
def test_least_outputs_give_way_in_an_island_and_the_dearest_first(tmp_path, model, limit):
    """The town's units must give 110 MW, and alone it takes 30. That is further than the redispatch limit."""
    units = {"name": ["station", "cheap", "dear"], "bus": ["plant", "town", "town"], "p_min_mw": [0, 40, 70]}
    units |= {"p_max_mw": [500, 40, 70], "cost_per_mwh": [10, 20, 50]}
    path = study_file(tmp_path, {"plant": 100, "town": 30}, units, branches=lines(("plant", "town")))
    keys = {
        "model": model,
        "objective": "cost",
        "security__contingency_weight": 0.1,
        "security__normal_weight": 0.9,
        "options": [flexibility("F", "plant", 30, activation_cost=1e3)],
    }
    results, is_limited = played(path, **keys, **limit), bool(limit)
    island = 30 * 20 + (85 * 10 + 15 * 10_000 if is_limited else 100 * 10)
    assert results.objective[0] == pytest.approx(0.9 * (20 * 10 + 40 * 20 + 70 * 50) + 0.1 * island, abs=0.1)
    rows = {row[1]: row[3] for row in results.attrs["game"]["facts"]["give_way"]}
    assert rows == pytest.approx({"cheap": 10, "dear": 70}, abs=0.05)
    assert any("Least outputs give way in 1 state" in note and "at most 80" in note for note in results.attrs["notes"])


@BOTH_MODELS
@pytest.mark.parametrize("plain", [False, True])
def test_a_least_output_behind_a_full_line_gives_way_in_every_coalition(tmp_path, model, plain):
    """By 50 MW in the intact grid, and by 100 more after an outage."""
    grid = lines(*[("plant", "town")] * 2)
    path = study_file(tmp_path, {"plant": 0, "town": 300}, STATION | {"p_min_mw": [250]}, branches=grid)
    results = played(path, plain, model=model, options=[reinforcement("uprate", "plant", "town", 60)])
    assert_objectives(results, [100 + 2 * 200, 40 + 2 * 170], 0.05)
    assert [row[3] for row in results.attrs["game"]["facts"]["give_way"]] == pytest.approx([50, 100, 100], abs=0.05)


def test_least_outputs_give_way_in_a_light_scenario(tmp_path):
    path = study_file(
        tmp_path, {"plant": 0, "town": 80}, STATION | {"p_min_mw": [60]}, branches=lines(("plant", "town"))
    )
    (tmp_path / "hours.csv").write_text("load_factor\n1\n0.5\n")
    results = played(path, objective="cost", scenarios__table="hours.csv", security__contingencies="none")
    assert_objectives(results, [(800 + 400) / 2])
    assert results.attrs["game"]["facts"]["give_way"] == [
        ["the intact grid in scenario 2", "station", 60, pytest.approx(20)]
    ]


def test_demand_that_cannot_be_shed_still_stops_the_study(tmp_path):
    grid = lines(*[("plant", "town")] * 2)
    path = study_file(tmp_path, {"plant": 0, "town": 0}, branches=grid, buses={"shunt_mw": [0, 150]})
    with pytest.raises(RunError, match=r"2 outages cannot be secured(.|\n)*within its rating of 100 MVA"):
        played(path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, *map(long, (3, *range(5, 18)))])
def test_screening_equals_the_plain_solves_where_least_outputs_give_way(tmp_path, seed):
    options = [reinforcement("L", 1, 2, 30), flexibility("F", 10, 20, activation_cost=30), new_link(1, 11, 25)]
    keys = {"security.islanding": "shed", "security.unsecurable": "skip", "options": options}
    study = random_study(tmp_path, seed, min_mw=[230, 0, 0, 0, 40], **keys)
    fast, plain = (run(study, tmp_path / str(each), workers=0, plain=each) for each in (False, True))
    assert sorted(fast.attrs["game"]["facts"]["give_way"]) == sorted(plain.attrs["game"]["facts"]["give_way"]) != []
    assert fast.attrs["complete"]
    np.testing.assert_allclose(fast.objective, plain.objective, rtol=1e-6, atol=2e-3)


def test_the_default_prices_and_weights_make_an_expected_cost(tmp_path):
    """At 10,000, shedding would be cheaper than the unit."""
    path = study_file(
        tmp_path, {"plant": 0, "town": 50}, STATION | {"cost_per_mwh": [15_000]}, branches=lines(("plant", "town"))
    )
    assert_objectives(played(path, objective="cost"), [0.999 * 50 * 15_000 + 0.001 * 50 * 100_000])
    own = load_study(path, {"objective": "cost", "security.contingency_weight": 0.5})
    assert own.settings.security.normal_weight == 1 and "add up to 1.5" in " ".join(own.notes)
    write_tables(tmp_path, outages={"name": ["storm"], "branch": [1], "weight": [1]})
    keys = {"objective": "cost", "security.outage_table": "outages.csv"}
    assert "leaves none for the intact grid" in faults_of(path, keys)


def test_factors_in_per_cent_and_unused_probabilities_are_refused():
    assert "80 looks like MW or per cent" in faults_of("five-bus-cost", {"scenarios.renewable_factors": [80, 20]})
    unequal = {"objective": "curtailment", "scenarios.probabilities": [0.2, 0.8]}
    assert "weigh_curtailment = true" in faults_of("five-bus-cost", unequal)
    assert len(load_study("five-bus-cost", unequal | {"scenarios.weigh_curtailment": False}).scenarios) == 2
