"""The keys that say which outages an investment study secures, and what happens to those that it cannot."""

import json
import re
import tomllib

import numpy as np
import pytest

from gridworth.workflow import InputError, RunError, load_study, run
from gridworth.workflow.runs import driver

from dc_reference import dc_optimum, random_study
from paper_systems import write_tables
from support import faults_of, flexibility, gridworth, investment_solver, shown

STOCK_24 = {
    "network": {"source": "pglib:case24_ieee_rts"},
    "security": {"contingencies": "n-1"},
    "options": [flexibility("F", 6, 10)],
    "game": {},
}


@pytest.fixture
def study_file(tmp_path):
    """The seeded grid as a study of its own: branches 11 and 13 join buses 2 and 7, and 14 and 15 are a spur."""
    random_study(tmp_path, 0)
    with (tmp_path / "study.toml").open("a") as file:
        file.write('objective = "curtailment"\nsecurity.contingencies = "n-1"\n')
        file.write('options = [{ name = "F", type = "flexibility", bus = 4, max_mw = 5 }]\n')
    return tmp_path / "study.toml"


def tabled(study_file, text):
    (study_file.parent / "table.csv").write_text(text)
    return study_file, {"security.outage_table": "table.csv", "security.contingencies": "none"}


@pytest.mark.long
def test_the_stock_24_bus_case_names_its_outage_and_the_line_works(tmp_path):
    words = ["run", "overnight-118", "--out", tmp_path, "--workers", 0]
    words += ["--set=network={source='pglib:case24_ieee_rts'}", "--set=security={contingencies='n-1'}", "--set=game={}"]
    words += ["--set=options=[{name='F',type='flexibility',bus=6,max_mw=10}]"]
    said = gridworth(*words, expect=1).stderr
    assert re.search(r"branch-10 \(6-10\): the voltage at or near bus 6 cannot be kept above its lower limit", said)
    assert "branch-10" in shown(tmp_path)["problem"]
    line = said.splitlines()[-1]
    assert [6, 10] in tomllib.loads(line)["exclude"]
    gridworth(*words, "--set", f"security.{line.replace(' = ', '=')}")
    assert shown(tmp_path)["complete"]


@pytest.mark.slow
def test_skipping_equals_excluding_and_is_listed_in_each_result(tmp_path):
    skipping = load_study("overnight-118", STOCK_24 | {"security.unsecurable": "skip"})
    for _ in ("run", "resume"):
        results = run(skipping, tmp_path / "skip", workers=0)
        assert sum("cannot be secured" in note and "branch-10 (6-10)" in note for note in results.attrs["notes"]) == 1
        assert "branch-10 (6-10)" in (tmp_path / "skip/report.html").read_text()
    names = [name.split()[0] for name, _ in results.attrs["game"]["facts"]["unsecurable"]]
    excluding = run(load_study("overnight-118", STOCK_24 | {"security.exclude": names}), tmp_path / "b", workers=0)
    np.testing.assert_allclose(results.objective, excluding.objective, atol=1e-3)
    with pytest.raises(RunError, match="cannot be secured"):
        run(load_study("overnight-118", STOCK_24), tmp_path / "skip", workers=0)


def test_an_outage_that_only_the_redispatch_limit_makes_unsecurable(study_file):
    """A must run at 100 MW or more in the intact grid, since nothing else serves a load that cannot be shed."""
    write_tables(
        study_file.parent / "network",
        buses={"name": [1, 2], "load_mw": [0, 0], "shunt_mw": [0, 150]},
        branches={"from_bus": [1], "to_bus": [2], "x_pu": [0.1]},
        generators={"name": ["A", "B"], "bus": [1, 2], "p_min_mw": [100, 0], "p_max_mw": [300, 200]},
        renewables={"name": ["wind"], "bus": [2], "capacity_mw": [0]},
    )
    settings = {"security.generator_outages": ["A"], "security.redispatch_limit_mw": 60, "options.F.bus": 2}
    settings["security.contingencies"] = "none"
    with pytest.raises(RunError, match=r"(?s)A: generator B .* 40 MW beyond the redispatch limit.*exclude = \[.A.\]"):
        run(load_study(study_file, settings), study_file.parent / "out", workers=0)
    assert not load_study(study_file, settings | {"security.exclude": ["A"]}).outages


def test_exclude_takes_corridors_names_and_rows(study_file):
    def lost(*exclude):
        return {
            outage.branches[0] + 1 for outage in load_study(study_file, {"security.exclude": list(exclude)}).outages
        }

    assert lost() - lost([7, 2], "branch-1", 3) == {11, 13, 1, 3}
    faults = faults_of(study_file, {"security.exclude": [[1, 3], "branch-99", [1, 77]]})
    assert all(text in faults for text in ("exclude[1]: no branch in service joins", "exclude[2]", "bus '77'"))


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_an_island_balances_alone(study_file, model):
    """Without branch 14, E's 40 MW are all that buses 10 and 11 have. Without 15 and E, bus 11 is dark."""
    _, settings = tabled(study_file, "name,branch,generator\nspur,14,\nend,15,E")
    study = load_study(study_file, settings | {"security.islanding": "skip"})
    assert (study.outages, "2 outages would split the grid" in " ".join(study.notes)) == ((), True)
    study = load_study(study_file, settings | {"network.rating_mva": 0, "model": model})
    load_mw = study.network.buses.load_mw
    assert investment_solver(study).solve(0, None).objective == pytest.approx(
        load_mw[9:].sum() - 40 + load_mw[10], abs=1e-3
    )


@pytest.mark.parametrize(
    "text",
    [
        "name,branch,generator\npair,11,\npair,branch-13,\nmixed,2,C",
        "Name;Branches;Generators\npair;11, 13;\nmixed;2-3;C",
        "Outages of 2030\n\nname,branches,generators\npair,2-7/1 7-2/2,\nmixed,2,\nmixed,,C",
        "name,from_bus,to_bus,generator\npair,7,2,\nmixed,2,3,C",
    ],
)
def test_an_outage_table_in_each_layout(study_file, text):
    outages = load_study(*tabled(study_file, text)).outages
    assert [(each.name, each.branches, each.generators) for each in outages] == [
        ("pair", (10, 12), ()),
        ("mixed", (1,), (2,)),
    ]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("name,branch\na,11;99", "row 2, column branch: there is no branch '99'"),
        ("name,generator\na,Z", "row 2, column generator: there is no generator 'Z'"),
        ("name,branch\na,", "row 2: the row names no branch"),
        ("name,branch,weight\na,1,0.1\na,2,0.2", "row 3, column weight: the outage 'a' needs one weight"),
        ("name,branch,weight\na,1,-1", "needs one weight, of 0 or more"),
        ("name,branch\na,1\nb,2\nTotal,3", "row 4: 'Total' looks like a row of sums"),
        ("name,from_bus\na,1", "a corridor needs both"),
        ("name,branch\n", "the table has no outage"),
        ("name,brnch\na,1", "did you mean 'branch'"),
    ],
)
def test_faults_of_an_outage_table(study_file, text, fault):
    assert fault in faults_of(*tabled(study_file, text))


def test_a_tabled_outage_has_its_own_weight_and_takes_the_place_of_the_same_listed_one(study_file):
    _, settings = tabled(study_file, "name,branch,weight\nweak,1,0.3\npair,11 13,0.001")
    settings |= {"objective": "cost", "security.contingencies": "n-1", "security.contingency_weight": 0.01}
    study = load_study(study_file, settings)
    assert sorted(state.weight for state in study.states) == [0.001, *[0.01] * 14, 0.3, 1]
    assert investment_solver(study).solve(1, None).objective == pytest.approx(dc_optimum(study, 1), rel=1e-7)
    tabled(study_file, "name,branch,weight\nweak,1,0.2\npair,11 13,0.001")
    assert load_study(study_file, settings).fingerprint() != study.fingerprint()


@pytest.mark.parametrize(
    ("option", "fault"),
    [
        (
            {"type": "compensator", "bus": 1, "q_max_mvar": 5},
            'a compensator needs kind = "investment" with model = "ac"',
        ),
        ({"type": "compensator", "bus": 1}, "its range is empty"),
        ({"type": "dc-line", "from_bus": 1, "to_bus": 1, "rating_mw": 5}, "both ends are at one bus"),
        ({"type": "circuit", "from_bus": 1, "to_bus": 99, "x_pu": 1, "rating_mva": 5}, "to_bus: bus '99' does not"),
        ({"type": "phase-shifter", "corridor": [1, 3]}, "no branch in service joins 1 and 3"),
    ],
)
def test_faults_of_projects(study_file, option, fault):
    assert fault in faults_of(study_file, {"options": [{"name": "X"} | option]})


def test_a_phase_shifter_on_a_new_circuit_is_idle_without_it(study_file, no_report):
    circuit = {"name": "new", "type": "circuit", "from_bus": 1, "to_bus": 4, "x_pu": 0.02, "rating_mva": 30}
    study = load_study(study_file, {"options": [{"name": "S", "type": "phase-shifter", "corridor": [4, 1]}, circuit]})
    results = run(study, study_file.parent / "out", workers=0)
    np.testing.assert_allclose(results.objective, [dc_optimum(study, each) for each in range(4)], atol=2e-3)
    assert results.pint[0] == 0 < results.toot[0]


def test_a_study_too_large_for_memory_is_refused_before_it_starts(tmp_path, monkeypatch):
    large = {"network.source": "pglib:case2383wp_k", "options": [flexibility("F", 184)], "game": {}}
    monkeypatch.setattr(driver, "machine_bytes", lambda: 16e9)
    with pytest.raises(
        InputError, match=r"at least 1\d\d\.\d GB of memory, and this machine has 16.0 GB.*without --plain"
    ):
        run(load_study("overnight-118", large), tmp_path / "out", workers=1, plain=True)
    assert not (tmp_path / "out").exists()
    (tmp_path / "small.toml").write_text('cores = 8\nmemory = "1G"\nwalltime = "01:00:00"\n')
    said = gridworth("submit", "overnight-118", "--cluster", tmp_path / "small.toml", "--dry-run", expect=2).stderr
    assert "each worker will need at least 0.2 GB of memory, and the profile gives it 0.1 GB" in said
    assert json.loads(gridworth("check", "overnight-118", "--json").stdout)["min_worker_memory_mb"] > 200
