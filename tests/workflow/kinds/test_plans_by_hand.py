"""What a plan can model, on a town that imports from a plant. Each MW that it cannot import costs 1,000 a year."""

import numpy as np
import pandas as pd
import pytest

from gridworth.workflow import load_study, open_results, run
from gridworth.workflow.kinds import kind_named
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import gridworth, shown

pytestmark = pytest.mark.usefixtures("no_report")
METHODS = ["benders", "monolithic"]
STAGES = {"kind": "multi-stage", "stages": [{"year": year} for year in (2030, 2040, 2050)]}
LINE = {"name": "line", "type": "circuit", "from_bus": "plant", "to_bus": "town", "x_pu": 0.1, "rating_mva": 100}
UPRATING = {"name": "uprating", "type": "reinforcement", "branch": 1, "max_mva": 50}
STUDY = """kind = "scenario-tree"
network.source = "network"
economics = { discount_rate = 0, years = 10 }
compare = []
solve.gap = 1e-5
"""


def write_town(folder, circuits=1):
    """The town takes 150 MW. A circuit has 100 MVA and 40 km."""
    write_tables(
        folder / "network",
        buses={
            "name": ["plant", "town"],
            "load_mw": [0, 150],
            "base_kv": 100,
            "latitude_deg": 0,
            "longitude_deg": [0, 1],
        },
        branches={"from_bus": ["plant"] * circuits, "to_bus": "town", "x_pu": 0.1, "rating_mva": 100, "length_km": 40},
        generators={"bus": ["plant", "town"], "p_max_mw": 900, "cost_per_mwh": [0, 1000 / 8760]},
    )
    (folder / "town.toml").write_text(STUDY)
    return folder / "town.toml"


@pytest.fixture
def town(tmp_path):
    return write_town(tmp_path)


def solved(file, keys):
    study = load_study(file, keys)
    run(study, file.parent / "out", workers=0)
    found = results_json(read_results(file.parent / "out"), kind_named(study.settings.kind))
    assert found["complete"]
    return found


def orders(plan):
    return [(each["node"], each["asset"]) for each in plan["plan"]]


def futures(**loads):
    """After the root, each has its probability and the town's load."""
    leaves = [
        {"name": name, "parent": "now", "probability": p, "load_mw": {"town": mw}} for name, (p, mw) in loads.items()
    ]
    return {"epoch_years": 10, "nodes": [{"name": "now", "load_mw": {"town": 100}}, *leaves]}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dates", "serves", "cost"),
    [
        ({"lifetime_years": 20}, [0, 1, 1], 500e3 + 100e3 + 20 * 1000),
        ({"lifetime_years": 10, "commissioning_year": 2050}, [0, 0, 1], 500e3 + 700e3 + 100e3 + 10 * 1000),
        ({"lifetime_years": 10, "build_epochs": 1}, [0, 1, 0], 500e3 + 100e3 + 600e3 + 20 * 1000),
        ({"lifetime_years": 5}, [0, 1, 0], 500e3 + 2 * 100e3 + 600e3 + 10 * 1000),
        ({"lifetime_years": 60}, [1, 1, 1], 100e3 / 2 + 30 * 1000),
    ],
)
def test_a_project_serves_and_is_paid_for_in_the_stages_that_begin_within_its_life(town, method, dates, serves, cost):
    """The stages lack 50, 70 and 60 MW."""
    stages = [stage | {"load_mw": {"town": mw}} for stage, mw in zip(STAGES["stages"], (150, 170, 160), strict=True)]
    option = UPRATING | {"max_mva": 70, "capital_cost": 100e3, "upkeep_per_year": 1000} | dates
    found = solved(town, STAGES | {"stages": stages, "options": [option], "solve.method": method})
    assert found["total_cost"] == pytest.approx(cost)
    assert open_results(town.parent / "out").in_service.values.ravel().tolist() == serves


def test_a_life_within_the_plan_is_worth_what_an_appraisal_says(town):
    option = UPRATING | {
        "capital_cost": 100e3,
        "upkeep_per_year": 1000,
        "commissioning_year": 2040,
        "lifetime_years": 10,
    }
    keys = {"economics.discount_rate": 0.05, "study_years": STAGES["stages"], "options": [option]}
    npv = run(load_study(town, keys | {"kind": "appraisal"}), town.parent / "appraisal", workers=0).npv.item()
    unaided = 50e3 * np.sum(1.05 ** -np.arange(1, 31))
    assert solved(town, keys | {"kind": "multi-stage"})["total_cost"] == pytest.approx(unaided - npv)


def test_a_tree_has_calendar_years_from_its_first_year(town):
    keys = futures(flat=(1, 150)) | {"nodes.now.load_mw.town": 150}
    keys |= {"options": [UPRATING | {"cost_per_year": 1000, "commissioning_year": 2035}]}
    assert any("commissioning_year is unused" in note for note in load_study(town, keys).notes)
    assert orders(solved(town, keys | {"first_year": 2030})) == [("flat", "uprating")]


@pytest.mark.parametrize(
    ("keys", "cost"),
    [
        ({"cost_per_km_year": 100}, 10 * 4000),
        ({"cost_per_km_year": 100, "cost_per_year": 7, "length_km": 3}, 10 * 307),
        ({"capital_cost_per_km": 500}, 20_000),
    ],
)
def test_costs_by_the_length_of_the_branch(town, keys, cost):
    assert solved(town, {"options": [UPRATING | {"branch": "all"} | keys]})["total_cost"] == pytest.approx(cost)


@pytest.mark.parametrize("method", METHODS)
def test_a_tree_opens_a_new_corridor_only_where_it_pays(town, method):
    """By way of a new substation, with twice the reactance of the old line. So a third of the import takes it."""
    ends = {"in": {"to_bus": "hub"}, "out": {"from_bus": "hub"}}
    keys = futures(high=(0.25, 180), low=(0.75, 101)) | {
        "network.substations": [{"name": "hub"}],
        "solve.method": method,
    }
    found = solved(
        town, keys | {"options": [LINE | own | {"name": name, "capital_cost": 1e4} for name, own in ends.items()]}
    )
    assert orders(found) == [("high", "in"), ("high", "out")]
    assert found["total_cost"] == pytest.approx(0.25 * (2e4 + 300e3) + 0.75 * 10e3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("branch", ["line", "new"])
def test_a_shifter_in_series_with_a_new_circuit(town, method, branch):
    """Alone, the new line takes a fifth of the import, which is then 125 MW. With the shifter it takes 50 MW."""
    shifter = {"name": "PS ", "type": "phase-shifter", "branch": branch, "capital_cost_per_mw": 10}
    found = solved(town, {"options": [LINE | {"x_pu": 0.4, "capital_cost": 1e4}, shifter], "solve.method": method})
    assert (len(found["built"]), found["total_cost"]) == (2, pytest.approx(1e4 + 1000))


POOL = {
    "lines": [{"base_kv": 100, "rating_mva": 100, "x_ohm_per_km": 0.1, "capital_cost_per_km": 10}],
    "route_factor": 100 / (6371 * np.pi / 180),
    "count": 4,
    "tower_cost_per_km": 110,
    "four_circuit_tower_cost_per_km": 140,
}
"""Lines of 100 km that equal the existing one."""


@pytest.mark.parametrize(
    ("circuits", "load_mw", "rounds", "cost"),
    [(2, 400, 0, 2000 + 11_000), (2, 600, 1, 4000 + 14_000), (1, 500, 0, 4000 + 14_000)],
)
def test_towers_for_four_circuits_pay_from_the_third_that_needs_any(tmp_path, circuits, load_mw, rounds, cost):
    stages = [{"year": 2030, "load_mw": {"town": 300}}, {"year": 2040, "load_mw": {"town": load_mw}}]
    keys = {"kind": "multi-stage", "stages": stages, "candidates": POOL | {"reduction_rounds": rounds}}
    assert solved(write_town(tmp_path, circuits), keys)["total_cost"] == pytest.approx(cost)


def test_the_reduction_keeps_the_shifters_of_the_circuits_that_it_keeps_and_its_table_can_be_fed_back(tmp_path):
    town, shifter = (
        write_town(tmp_path, 2),
        {"name": "PS ", "type": "phase-shifter", "branch": "new", "capital_cost": 1},
    )
    keys = {"network.load_scale": 4, "options": [LINE | {"capital_cost": 1e6}, shifter]}
    found = solved(town, keys | {"candidates": POOL | {"reduction_rounds": 1}})
    assert "The reduction kept 2 of 3 candidates" in " ".join(found["answer"])
    [kept] = (
        each for each in kind_named("scenario-tree").tables(read_results(tmp_path / "out")) if each.name == "candidates"
    )
    (tmp_path / "kept.csv").write_text(kept.as_csv())
    fed = run(load_study(town, {"network.load_scale": 4, "option_table": "kept.csv"}), tmp_path / "fed", workers=0)
    assert fed.total_cost.item() == pytest.approx(found["total_cost"]) == 18_000


@pytest.mark.parametrize("plain", [False, True])
def test_the_pools_circuits_are_ordered_a_lead_time_ahead(town, plain):
    """The first stage must do without, and the last needs a second circuit."""
    stages = [stage | {"load_mw": {"town": mw}} for stage, mw in zip(STAGES["stages"], (150, 150, 300), strict=True)]
    keys = {"stages": stages, "economics.discount_rate": 0.05, "candidates": POOL | {"count": 2, "build_epochs": 1}}
    found = run(load_study(town, STAGES | keys | {"schedule": {}}), town.parent / "out", workers=0, plain=plain)
    assert found.ordered.values[0].tolist() == [[1, 0], [0, 1], [0, 0]]
    assert found.total_cost.item() == pytest.approx(50e3 * np.sum(1.05 ** -np.arange(1, 11)) + 1000 + 12_000 / 1.05**10)


def test_under_real_outages_a_schedule_needs_the_circuit_that_the_70_percent_rule_spares(tmp_path):
    """Two circuits carry 140 MW by the rule, and 100 MW if one can fail. A third one costs as much as 30 MW."""
    keys = {
        "kind": "multi-stage",
        "schedule": {},
        "security.contingencies": "n-1",
        "options": [LINE | {"capital_cost": 3e5}],
    }
    found = solved(write_town(tmp_path, 2), keys | {"compare": ["rating-share", "no-outages"]})
    costs = {name: (plan["total_cost"], plan["built"]) for name, plan in found["plans"].items()}
    assert costs == {
        "multi-stage": (pytest.approx(3e5), ["line"]),
        "rating-share": (pytest.approx(1e5), []),
        "no-outages": (pytest.approx(0, abs=1e-3), []),
    }
    assert "'rating-share' costs 100,000 currency by its own rule. Under the outages it would cost 500,000" in " ".join(
        found["answer"]
    )
    loading = open_results(tmp_path / "out").peak_loading.sel(plan=["multi-stage", "rating-share"]).values[:, 0]
    assert loading == pytest.approx(np.array([[0.5, 0.5, 0.5], [0.7, 0.7, np.nan]]), nan_ok=True)


def test_a_plan_by_the_rule_may_be_impossible_under_the_outages(tmp_path):
    keys = {"schedule.redispatch": False, "security.contingencies": "n-1", "options": [LINE | {"capital_cost": 5}]}
    found = solved(write_town(tmp_path, 2), keys | {"compare": ["rating-share"], "stand_in_share": 0.8})
    assert found["built"] == ["line"]
    assert "cannot be operated: in now, no dispatch keeps every flow limit" in " ".join(found["answer"])


def test_the_myopic_plan_of_circuits_alone_buys_the_small_one_first(town):
    stages = [{"year": 2030}, {"year": 2040, "load_mw": {"town": 200}}]
    options = [UPRATING | {"capital_cost": 6}, LINE | {"capital_cost": 10}]
    keys = {"stages": stages, "schedule": {}, "options": options}
    found = solved(town, STAGES | keys | {"compare": ["inflexible-no-redispatch", "myopic-inflexible-no-redispatch"]})
    assert [plan["total_cost"] for plan in found["plans"].values()] == pytest.approx([10, 10, 16])


SIZES = {"small": (40, 5e3), "large": (100, 16e3)}
"""Their MW, and their rents."""
UNCERTAIN = futures(low=(0.8, 100), middle=(0.1, 140), high=(0.1, 200)) | {
    "one_per_site": True,
    "options": [
        *(
            UPRATING | {"name": name, "max_mva": mw, "cost_per_year": rent, "build_epochs": 1}
            for name, (mw, rent) in SIZES.items()
        ),
        {"name": "diesel", "type": "generator", "bus": "town", "capacity_mw": 10, "cost_per_year": 9e3},
    ],
    "compare": ["least-regret", "cvar"],
}


@pytest.mark.parametrize("method", METHODS)
def test_the_plans_for_the_expected_cost_the_worst_regret_and_the_cvar_all_differ(town, method):
    """An uprating must be ordered at once. Each future that lacks any power then hires the diesel, and no other."""
    lack_mw = np.maximum(np.array([0, 40, 100]) - np.array([[0], [40], [100]]), 0)
    costs = 20 * np.array([[0], [5e3], [16e3]]) + 10 * (1000 * lack_mw - 1000 * (lack_mw > 0))
    measures = np.array([costs @ [0.8, 0.1, 0.1], (costs - costs.min(axis=0)).max(axis=1), costs @ [0.6, 0.2, 0.2]]).T
    found = solved(town, UNCERTAIN | {"solve.method": method, "cvar_share": 0.5})
    assert measures.argmin(axis=0).tolist() == [0, 2, 1]
    for row, best, own in zip(found["tables"]["risks"], measures.argmin(axis=0), range(3), strict=True):
        assert [*row.values()][1:] == pytest.approx([*measures[best], measures[best, own]], abs=1)
    assert orders(found["plans"]["cvar"]) == [("now", "small"), ("high", "diesel")]


@pytest.mark.long
def test_another_tail_renews_the_stored_plan_through_the_command(town):
    write_tables(town.parent, options=pd.DataFrame(UNCERTAIN["options"]).convert_dtypes())
    nodes = "".join(
        f'[[nodes]]\nname = "{name}"\nparent = "now"\nprobability = {probability}\nload_mw.town = {mw}\n'
        for name, probability, mw in (("low", 0.9, 100), ("high", 0.1, 200))
    )
    town.write_text(
        f'{STUDY}option_table = "options.csv"\nepoch_years = 10\n[[nodes]]\nname = "now"\nload_mw.town = 100\n{nodes}'
    )
    for share, built in ((1, ["diesel"]), (0.1, ["large"])):
        words = (
            "--set",
            'compare=["cvar"]',
            "--set",
            f"cvar_share={share}",
            "--out",
            town.parent / "out",
            "--workers",
            0,
        )
        assert "The plan 'cvar' has a CVaR of" in gridworth("run", town, *words).stdout
        assert shown(town.parent / "out")["plans"]["cvar"]["built"] == built
