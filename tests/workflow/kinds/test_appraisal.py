"""Appraisals from the study file to the report: money, methods, scenarios, resuming and bad input."""

import shutil

import numpy as np
import pandas as pd
import pytest

from gridworth.cases.examples import copy_example
from gridworth.workflow import InputError, load_study, open_results, run
from gridworth.workflow.kinds import kind_named
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import accept, done_count, edit, faults_of, gridworth, long, shown, started, wait_until
from year_reference import PAPERS_RULES, random_appraisal


@pytest.fixture
def example(tmp_path):
    return copy_example("appraisal-small", tmp_path)


@pytest.fixture
def two_buses(tmp_path):
    """Cheap power lies behind a line of 50 MW. The load is 100 MW for half the year, and 40 MW for the rest."""
    write_tables(
        tmp_path / "network",
        buses={"name": ["west", "east"], "load_mw": [0, 100]},
        branches={"from_bus": ["west"], "to_bus": ["east"], "x_pu": [0.1], "rating_mva": [50]},
        generators={
            "bus": ["west", "east"],
            "p_max_mw": [200, 200],
            "cost_per_mwh": [10, 30],
            "co2_t_per_mwh": [0, 0.5],
        },
    )
    write_tables(tmp_path, profiles={"load": [1.0, 0.4]})
    (tmp_path / "study.toml").write_text(
        'kind = "appraisal"\nnetwork.source = "network"\neconomics = { discount_rate = 0.1, years = 2 }\n'
        'profiles = { table = "profiles.csv", load = "load", block_steps = 1 }\n'
        '[[options]]\nname = "A"\ntype = "reinforcement"\ncorridor = ["west", "east"]\nmax_mva = 40\n'
        'capital_cost = 2e6\n[[options]]\nname = "B"\ntype = "dc-line"\nfrom_bus = "west"\nto_bus = "east"\n'
        "rating_mw = 30\nupkeep_per_year = 1e6\n"
    )
    return tmp_path / "study.toml"


def solved(study, folder, overrides=None):
    """What `show --json` gives."""
    run(load_study(study, overrides) if overrides else study, folder, workers=0)
    return results_json(read_results(folder), kind_named("appraisal"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rts-days", *map(long, ("redispatch-year", "texas-days", "rts-year", "texas-year"))])
def test_the_reference_studies(shared, name):
    rules = [
        f"--set=security.{key}={str(each).lower()}" for key, each in PAPERS_RULES.items() if "redispatch" not in name
    ]
    accept(shared, [shared / f"studies/appraisal/{name}.toml"], "--workers", "0" if "days" in name else "2", *rules)


def test_a_case_that_can_be_worked_out_on_paper(two_buses, tmp_path, no_report):
    found, per_mw, annuity = solved(two_buses, tmp_path / "out"), 20 * 4380, 1 / 1.1 + 1 / 1.21
    assert found["empty"] == pytest.approx(4380 * (500 + 1500 + 400))
    for key, mw in {"pint": [40, 30], "toot": [20, 10], "shapley": [30, 20], "reference_benefit": [40, 30]}.items():
        assert found[key] == pytest.approx(per_mw * np.array(mw))
    assert found["npv"] == pytest.approx([30 * per_mw * annuity - 2e6, (20 * per_mw - 1e6) * annuity])
    assert found["benefit_cost_ratio_toot"] == pytest.approx([20 * per_mw * annuity / 2e6, 10 * per_mw / 1e6])
    assert (found["best_portfolio"], found["shapley_co2"]) == (["A"], pytest.approx([30 * 2190, 20 * 2190]))
    [congested], [overlap] = found["tables"]["congestion"], found["tables"]["overlap"]
    assert list(congested.values())[2::2] == pytest.approx([4380, 50 * per_mw / 1e6])
    assert list(overlap.values()) == ["A", "B", pytest.approx(-20 * per_mw / 1e6), "overlap"]
    assert [row["step 2"] for row in found["tables"]["by_period"]] == [0, 0]
    assert open_results(tmp_path / "out").npv.values.tolist() == found["npv"]


def test_costs_and_probabilities_change_without_a_new_solve(two_buses, tmp_path, no_report):
    scenarios = [
        {"name": "low", "load_scale": 0.5},
        {"name": "high", "co2_per_t": 80, "capacity_mw": {"generator-1": 80}},
    ]
    first = solved(two_buses, tmp_path / "out", {"scenarios": scenarios})
    assert [list(row.values())[1:] for row in first["tables"]["by_scenario"]] == [
        [0, pytest.approx(15 * 60 * 4380e-6)]
    ] * 2
    likely = [each | {"probability": share} for each, share in zip(scenarios, (0.95, 0.05), strict=True)]
    second = solved(two_buses, tmp_path / "out", {"scenarios": likely, "options.B.upkeep_per_year": 2e6})
    assert (second["part_solves"], second["shapley"]) == (
        first["part_solves"],
        pytest.approx(np.array(first["shapley"]) / 10),
    )
    assert (first["best_portfolio"], second["best_portfolio"], second["least_regret_portfolio"]) == (["B"], [], ["A"])
    with pytest.raises(InputError, match=r"options\[2\].rating_mw was 30"):
        solved(two_buses, tmp_path / "out", {"scenarios": scenarios, "options.B.rating_mw": 31})


@pytest.mark.parametrize(
    "game",
    [
        {"method": "screen", "keep": 2},
        {"method": "sampled", "budget": 16},
        *(long({"method": name}) for name in ("screen", "plan")),
    ],
)
@pytest.mark.slow
def test_every_method_with_a_reference_grid(tmp_path, game):
    keys = {"options.circuit.in_reference": True, "options.storage.in_reference": True}
    study = random_appraisal(tmp_path, 0, game=game, **keys)
    cost = run(random_appraisal(tmp_path, 0, **keys), tmp_path / "exact", workers=0).objective.values
    found, bits = solved(study, tmp_path / "out"), {name: 1 << at for at, name in enumerate(study.players)}
    assert found["complete"] and found["empty"] == pytest.approx(cost[0])
    benefits = [cost[study.reference & ~bits[name]] - cost[study.reference | bits[name]] for name in found["players"]]
    assert found["reference_benefit"] == ([None] * 4 if game["method"] == "plan" else pytest.approx(benefits, abs=1))
    assert (found["best_portfolio"] is None) == ("keep" not in game and "budget" not in game)


def test_several_blocks_share_a_part_where_the_driver_has_too_little_room(tmp_path, no_report, monkeypatch):
    study = random_appraisal(tmp_path, 0, **{"profiles.block_steps": 2})
    apart = run(study, tmp_path / "apart", workers=0)
    monkeypatch.setattr("gridworth.workflow.runs.run.MAX_CELLS", 32)
    joined = run(study, tmp_path / "joined", workers=0)
    assert (len(apart.part), joined.part.values.tolist()) == (3, ["step 1 to step 3", "step 5"])
    assert joined.objective.values == pytest.approx(apart.objective.values, rel=1e-8)


@pytest.mark.slow
def test_equally_cheap_dispatches_leave_the_co2_undecided(two_buses, tmp_path):
    assert "dispatch leaves" not in (solved(two_buses, tmp_path / "a") and (tmp_path / "a/report.html").read_text())
    solved(two_buses, tmp_path / "b", {"scenarios": [{"name": "level", "cost_per_mwh": {"generator-2": 10}}]})
    assert "leaves the CO2 undecided" in (tmp_path / "b/report.html").read_text()


def test_a_new_circuit_may_reach_a_bus_that_was_cut_off(two_buses, tmp_path, no_report):
    write_tables(tmp_path / "network", buses={"name": ["west", "east", "isle"], "load_mw": [0, 0, 10]})
    cable = {"name": "cable", "type": "circuit", "from_bus": "west", "to_bus": "isle", "x_pu": 0.1, "rating_mva": 50}
    found = solved(two_buses, tmp_path / "out", {"options": [cable], "security.contingencies": "n-1"})
    assert found["shapley"] == pytest.approx([4380 * 14 * (0.999 * 10_000 - 10)])
    assert "load of bus isle" in " ".join(found["notes"])


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_values(example_run, tmp_path):
    out, unbroken = tmp_path / "out", shown(example_run("appraisal-small")[0])
    with started("run", "appraisal-small", "--out", out, "--workers", 1, log=tmp_path / "log"):
        wait_until(lambda: done_count(out))
    assert "not finished" in gridworth("show", out).stdout
    gridworth("run", "appraisal-small", "--out", out, "--workers", 0)
    resumed = shown(out)
    assert all(resumed[key] == unbroken[key] for key in ("shapley", "npv", "shapley_co2", "tables"))


def test_a_table_gives_the_same_options_as_the_study_file(two_buses, tmp_path):
    (tmp_path / "projects.csv").write_text(
        "Our projects\n\nName;Type;Corridor;From bus;To bus;Max MVA;Rating MW;Capital cost;Upkeep per year;Notes\n"
        "A;Reinforcement;west - east;;;40,0;0;2000000;;first\nB;DC line;;west;east;;30;;1e6;\n"
    )
    listed, tabled = load_study(two_buses), load_study(two_buses, {"options": [], "option_table": "projects.csv"})
    assert (tabled.fingerprint(), [each.cost for each in tabled.options]) == (
        listed.fingerprint(),
        [each.cost for each in listed.options],
    )


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "-projects.csv",
            "cape,port",
            "cape,prot",
            "row 5: option 'sea cable': to_bus: bus 'prot' does not exist; did",
        ),
        ("-projects.csv", "420e6", "-420e6", "row 2: option 'second moor-mill': capital_cost: expected greater than"),
        ("-projects.csv", ",storage,", ",stroage,", "unknown type 'stroage'; did you mean 'storage'?"),
        ("-projects.csv", "ford,,,,250", "ford,,,300,250", "the type reinforcement has no rating_mva"),
        ("-projects.csv", "250,1000", "250,", "row 6: option 'battery cape': energy_mwh: this key is required"),
        (".toml", "co2_per_t = 80", "co2_per_t = -80", "prices.co2_per_t: expected greater than or equal to 0"),
        (".toml", "discount_rate = 0.04", "discount_rate = 4", "economics.discount_rate: expected less than 1"),
        (".toml", "first_step = 265", "first_step = 266", "the block 'Dec' ends at step 289"),
        (".toml", 'load = "load"', 'load = "load"\nblock_steps = 12', "the study lists its [[blocks]]; remove either"),
    ],
)
def test_bad_input_is_named_before_any_solve(example, file, old, new, message):
    edit(example.with_name(example.stem + file), old, new)
    assert message in faults_of(example)


def test_profiles_of_unequal_length_or_with_gaps(two_buses, tmp_path):
    def faults(text, **keys):
        (tmp_path / "other.csv").write_text(text)
        return faults_of(two_buses, keys or {"profiles.table": "other.csv", "profiles.block_steps": 24})

    def hours(*each):
        return "time,load\n" + "".join(f"2030-03-30 {hour:02}:00,1\n" for hour in each)

    years = [{"name": "one"}, {"name": "two", "table": "other.csv"}]
    assert "other.csv: the profiles are of unequal length: it has 3 steps" in faults("load\n1\n1\n1\n", scenarios=years)
    assert "other.csv, row 3, column load: the cell is empty" in faults("load,wind\n1,1\n,1\n1,1\n")
    assert "other.csv, row 4: the profile has a gap" in faults("load\n1\n1\n\n1\n1\n")
    assert "row 4: the profile has a gap or a repeat: 2030-03-30 03:00 follows 2030-03-30 01:00" in faults(
        hours(0, 1, 3, 4, 5)
    )
    assert "row 5: this looks like a row of sums" in faults("note,load\n,1\n,1\n,1\nTotal,3\n")
    assert "its rows are 3 h apart, but profiles.step_h is 1" in faults(
        hours(0, 3, 6, 9), profiles={"table": "other.csv", "load": "load", "step_h": 1}
    )
    assert "row 5: the profile has a gap or a repeat: 5 follows 3" in faults("hour,load\n1,1\n2,1\n3,1\n5,1\n6,1\n")


def test_weather_years_may_differ_by_a_leap_day(two_buses, tmp_path):
    for year in (2019, 2020):
        times = pd.date_range(str(year), str(year + 1), freq="h", inclusive="left").strftime("%d.%m.%Y %H:%M")
        write_tables(tmp_path, **{f"y{year}": {"time": times, "load": 1.0}})
    scenarios = [{"name": str(year), "table": f"y{year}.csv"} for year in (2019, 2020)]
    described = kind_named("appraisal").describe(
        load_study(two_buses, {"scenarios": scenarios, "profiles.block_steps": 24})
    )
    assert (described["blocks"], described["load_mwh_a_year"]) == (731, 876_000)


def test_a_storage_table_is_read_only_by_an_appraisal(two_buses, five_bus, tmp_path):
    write_tables(tmp_path / "network", storage={"bus": ["east"], "power_mw": [5], "energy_mwh": [-1]})
    assert "storage.csv, row 2: store 'store-1': energy_mwh is negative" in faults_of(two_buses)
    shutil.copy(tmp_path / "network/storage.csv", tmp_path / "five-bus-network")
    assert 'network.ignore = ["storage"]' in faults_of(five_bus)
