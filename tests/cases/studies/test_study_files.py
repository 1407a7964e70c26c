"""Study files are validated strictly, and each fault names its place."""

import pytest

from gridworth.cases.readers.study_file import parse_assignments
from gridworth.workflow import load_study

from support import edit, faults_of, flexibility, reinforcement


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"kind": "investmnet"}, "kind: unknown kind 'investmnet'; did you mean 'investment'?"),
        ({"objective": "costs"}, "objective: expected 'curtailment' or 'cost', but found 'costs'"),
        ({"security.voltage_margin_pu": "0.05"}, "security.voltage_margin_pu: expected a valid number"),
        ({"security.redispatch_limit_mw": -1}, "greater than or equal to 0"),
        ({"security.redispatch_limit_mw": float("nan")}, "finite"),
        ({"security.contingencies": "n1"}, "expected 'from-case', 'n-1' or 'none' or a valid list"),
        (
            {"security.contingencies": [[1, 5]]},
            "contingencies[1]: no branch in service joins 1 and 5; 1 reaches 2, 3, 4",
        ),
        ({"security.generator_outages": ["G33"]}, "there is no generator 'G33' in service; did you mean 'G3'?"),
        ({"security": 3}, "security: expected a table"),
        ({"options.F1.max_mva": 5}, "options[7].max_mva: unknown key; did you mean 'max_mw'?"),
        ({"options.1.type": "reinforcment"}, "did you mean 'reinforcement'?"),
        ({"options.2.corridor": [1]}, "options[2].corridor"),
        ({"options": [{"name": "F", "type": "flexibility", "bus": 1}]}, "options[1].max_mw: this key is required"),
        ({"options": [flexibility(f"F{n}", 1) for n in range(40)], "game.method": "exact"}, "at most 22 players"),
        ({"scenarios.probabilities": [0.5, 0.6]}, "add up to 1.1"),
        ({"scenarios.probabilities": [1.0]}, "1 probabilities for 2 scenarios"),
        ({"network.source": "five-bus-cost-netwrk"}, "did you mean 'five-bus-cost-network'?"),
        ({"network.ratings.7": 100}, "network.ratings.7: there is no such branch; rows run from 1 to 6"),
        ({"solve.ipopt.tolerance": 1e-6}, "solve.ipopt.tolerance: Ipopt has no such option"),
        ({"solve.ipopt.linear_solver": "ma57"}, "Ipopt cannot load 'ma57'"),
        ({"solve.ipopt.mu_strategy": "quick"}, "Ipopt refuses 'quick'"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_cause(overrides, message):
    faults = faults_of("five-bus-cost", overrides)
    assert message in faults
    assert "five-bus-cost.toml" in faults


def test_faults_of_the_study_and_its_network_come_together(five_bus):
    edit(five_bus, 'objective = "curtailment"', "")
    edit(five_bus.parent / "five-bus-network/branches.csv", "1,2,0.002,0.01", "1,2,0,0")
    edit(five_bus.parent / "five-bus-network/generators.csv", "G5,5", "G5,6")
    faults = faults_of(five_bus)
    assert "objective: this key is required" in faults
    assert "branches.csv, row 2: branch 'branch-1': its impedance is zero" in faults
    assert "generators.csv, row 4: bus '6' does not exist" in faults


def test_likely_mistakes_get_a_note():
    notes = load_study("five-bus-cost", {"network.ratings.1": 0}).notes
    assert "worth nothing: L1-2" in " ".join(notes)
    assert "dispatches 600 MW for 300 MW" in load_study("redispatch-small", {"network.load_scale": 0.5}).notes[0]


def test_the_weights_of_a_cost_study_add_up_to_1_unless_it_gives_others():
    assert sum(state.weight for state in load_study("five-bus", {"objective": "cost"}).states) == pytest.approx(1)
    assert "add up to 1.25" in " ".join(
        load_study("five-bus-cost", {"security.price_corrective_generation": True}).notes
    )


@pytest.mark.parametrize(("text", "message"), [("kind = ", "not valid TOML"), ("a = " + "[" * 9999, "too deeply")])
def test_broken_toml(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    assert message in faults_of(tmp_path / "study.toml")


def test_set_takes_toml_values_and_bare_words():
    words = ["a.b=1.5", "c=worst-bus", "d=[1, 2]", "e=true", 'f="7"']
    assert parse_assignments(words) == {"a.b": 1.5, "c": "worst-bus", "d": [1, 2], "e": True, "f": "7"}


def test_outages_of_parallel_circuits_and_of_bridges(five_bus):
    folder = five_bus.parent / "five-bus-network"
    edit(folder / "buses.csv", "5,reference", "6,pq,400,0.9,1.1,10,0\n5,reference")
    with (folder / "branches.csv").open("a") as file:
        file.write("2,1,0.002,0.01,0.256,800\n1,2,0.002,0.01,0.256,500\n5,6,0.002,0.01,0,800\n")

    def lost(settings):
        study = load_study(five_bus, {"options": [reinforcement("L", 2, 1)]} | settings)
        return [branch for outage in study.outages for branch in outage.branches], " ".join(study.notes)

    assert lost({})[0] == list(range(9))
    branches, notes = lost({"security.islanding": "skip"})
    assert branches == list(range(8))
    assert "1 outage would split the grid, and went unstudied: branch-9 (5-6)" in notes
    assert lost({"security.contingencies": [[2, 1]]})[0] == [0, 7]
    assert lost({"security.contingencies": ["branch-7"]})[0] == [6]
    assert lost({"security.contingencies": [7, 2]})[0] == [6, 1]
    assert lost({"network.merge_parallel_circuits": True})[0] == list(range(7))
