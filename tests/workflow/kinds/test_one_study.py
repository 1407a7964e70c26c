"""One study file is asked every kind's question, with every type of project. The values are by hand.

A farm with 20 MW of load and 320 MW of solar exports to a town of 500 MW, whose gas costs 60 a MWh. Two equal lines
carry 100 MW together, as the weaker one has 50. In the four steps the farm could export -20, 140, 300 and -20 MW.
"""

import numpy as np
import pandas as pd
import pytest

from gridworth.workflow import load_study, run
from gridworth.workflow.check import check_file, summary_text
from gridworth.workflow.kinds import KINDS, kind_named
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import accept, faults_of, long

pytestmark = pytest.mark.usefixtures("no_report")
STEP_COST = 60 * 8760 / 4
"""Of one MW of gas in one of the four steps, for a year."""
GAS_MW = 520 + 400 + 400 + 520
RENT = 1e6
STUDY = """
kind = "appraisal"
network.source = "grid"
profiles = { table = "profiles.csv", renewables = "sun", step_h = 6 }
economics = { discount_rate = 0, years = 1 }
model = "dc"
objective = "cost"
cases = ["no-batteries"]
flexibility = { window_h = [0, 6], price_cap = 100 }
prices.spot = "wind"
feeders = [{ name = "idle", bus = "town", table = "feeder.csv" }]
microgrids = [{ name = "idle", feeder = "idle", bus = "end" }]
"""
# Each type's keys, and the MW of gas that it saves in the four steps together.
PROJECTS = {
    "circuit": ({"from_bus": "farm", "to_bus": "town", "x_pu": 0.05, "rating_mva": 100}, 40 + 100),
    "reinforcement": ({"branch": "weak", "max_mva": 20}, 40 + 40),
    "phase-shifter": ({"branch": "weak"}, 30 + 30),
    "dc-line": ({"from_bus": "farm", "to_bus": "town", "rating_mw": 50}, 40 + 50),
    "generator": ({"bus": "town", "capacity_mw": 40, "profile": "wind", "cost_per_mwh": 15}, 4 * 20 * 45 / 60),
    "flexibility": ({"bus": "town", "max_mw": 30, "activation_cost": 10}, 4 * 30 * 50 / 60),
    "storage": ({"bus": "farm", "power_mw": 25, "energy_mwh": 600}, 25 + 25),
    "shiftable-demand": ({"bus": "farm", "share": 0.5, "window_steps": 4}, 10 + 10),
}
WITH_PROJECTS = [kind for kind in KINDS if kind != "redispatch"]


@pytest.fixture
def study(tmp_path):
    write_tables(
        tmp_path / "grid",
        buses={"name": ["farm", "town"], "load_mw": [20, 500]},
        branches={
            "name": ["weak", "strong"],
            "from_bus": "farm",
            "to_bus": "town",
            "x_pu": 0.1,
            "rating_mva": [50, 80],
        },
        generators={"bus": ["town"], "p_max_mw": 1000, "cost_per_mwh": 60},
        renewables={"name": ["solar"], "bus": "farm", "capacity_mw": 320},
    )
    write_tables(tmp_path, profiles={"sun": [0, 0.5, 1, 0], "wind": 0.5})
    write_tables(tmp_path, feeder={"from_bus": ["start"], "to_bus": "end", "r_pu": 0.1, "x_pu": 0.1, "load_kw": 0})
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def solved(file, keys, **options):
    loaded = load_study(file, keys)
    run(loaded, file.parent / "out", workers=0, **options)
    return results_json(read_results(file.parent / "out"), kind_named(keys["kind"]))


def in_a_table(file, *options):
    pd.DataFrame(options).to_csv(file.parent / "options.csv", index=False)
    return {"option_table": "options.csv"}


def assert_saves(file, kind, option, saved_mw):
    found, saving = solved(file, {"kind": kind, **in_a_table(file, option)}), saved_mw * STEP_COST
    if kind == "appraisal":
        assert (*found["shapley"], *found["npv"]) == pytest.approx((saving, saving - RENT))
    elif kind == "investment":
        assert found["shapley"] == pytest.approx([saving / 8760])
    else:
        assert found["built"] == ["it"]
        assert found["total_cost"] == pytest.approx(GAS_MW * STEP_COST - saving + RENT)


@pytest.mark.parametrize("kind", WITH_PROJECTS)
@pytest.mark.parametrize("type_", PROJECTS)
def test_every_type_saves_the_same_in_every_kind(study, type_, kind):
    keys, saved_mw = PROJECTS[type_]
    option = {"name": "it", "type": type_, "cost_per_year": RENT, **keys}
    assert_saves(study, kind, option, saved_mw)
    listed, tabled = (
        load_study(study, {"kind": kind, **own}) for own in ({"options": [option]}, in_a_table(study, option))
    )
    assert listed.options == tabled.options


@pytest.mark.parametrize("kind", [kind if kind == "multi-stage" else long(kind) for kind in WITH_PROJECTS])
def test_flexibility_keeps_to_its_bounds_up_and_down(study, kind):
    """A subsidy of 40 a MWh makes 4 MW of further demand worth having in the two steps in which the farm spills. In the
    two others, the town's gas serves the farm, and 12 MW less of it save 60 a MWh. Each move costs 10."""
    units = {"bus": ["town", "farm"], "p_max_mw": [1000, 320], "cost_per_mwh": [60, -40], "profile": ["", "sun"]}
    write_tables(study.parent / "grid", generators=units)
    (study.parent / "grid/renewables.csv").unlink()
    option = {"name": "it", "type": "flexibility", "bus": "farm", "max_mw": 30, "up_mw": 12, "down_mw": 4}
    keys = {"kind": kind, "profiles": {"table": "profiles.csv", "step_h": 6}}
    found = solved(study, keys | in_a_table(study, option | {"activation_cost": 10, "cost_per_year": RENT}))
    saved, bare = 2 * 4 * 30 + 2 * 12 * 50, 60 * GAS_MW - 40 * 2 * 120
    if "total_cost" in found:
        assert found["total_cost"] == pytest.approx((bare - saved) * 8760 / 4 + RENT)
    else:
        assert found["shapley"] == pytest.approx([saved / 4 * (8760 if kind == "appraisal" else 1)])


@pytest.mark.parametrize("kind", WITH_PROJECTS)
def test_a_dynamic_line_rating_follows_its_profile(study, kind):
    """It adds 10 and then 20 MW to the weak line, which carries half of the flow."""
    option = {"name": "it", "type": "reinforcement", "branch": "weak", "max_mva": 20, "profile": "sun"}
    assert_saves(study, kind, option | {"cost_per_year": RENT}, 20 + 40)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("kind", ["appraisal", "investment", "multi-stage"])
def test_a_dynamic_and_a_static_rating_add_up(study, kind, plain):
    """Together they add 15 and then 25 MW."""
    usual = {"type": "reinforcement", "branch": "weak"}
    options = [usual | {"name": "dynamic", "max_mva": 20, "profile": "sun"}, usual | {"name": "static", "max_mva": 5}]
    found = solved(study, {"kind": kind, "options": options}, plain=plain)
    cost = found.get("total_cost") or found["grand"] * (8760 if kind == "investment" else 1)
    assert cost == pytest.approx((GAS_MW - 30 - 50) * STEP_COST)


@pytest.mark.slow
def test_two_profiles_on_one_branch_in_a_screened_ac_game(study):
    usual = {"type": "reinforcement", "branch": "weak", "max_mva": 10}
    keys = {"kind": "investment", "model": "ac", "security.contingencies": "n-1", "security.contingency_weight": 0.01}
    write_tables(
        study.parent / "grid",
        branches={
            "name": ["weak", *"abcdefghij"],
            "from_bus": "farm",
            "to_bus": "town",
            "x_pu": 0.5,
            "rating_mva": [10] + [30] * 10,
        },
    )
    keys["options"] = [usual | {"name": name, "profile": name} for name in ("sun", "wind")]
    fast = solved(study, keys)["shapley"]
    (study.parent / "out").rename(study.parent / "fast")
    assert min(fast) > 1 and solved(study, keys, plain=True)["shapley"] == pytest.approx(fast, rel=1e-4)


def test_reinforcements_of_a_corridor_and_of_one_of_its_circuits_add_up(study):
    """The weak line has 5 of the corridor's 13 MW, and 7 of its own."""
    both = {"name": "both", "type": "reinforcement", "corridor": ["farm", "town"], "max_mva": 13}
    weak = {"name": "weak", "type": "reinforcement", "branch": "weak", "max_mva": 7}
    found = solved(study, {"kind": "investment", "options": [both, weak]})
    assert found["shapley"] == pytest.approx([4 * 5 * STEP_COST / 8760, 4 * 7 * STEP_COST / 8760])


@pytest.mark.parametrize("kind", WITH_PROJECTS)
def test_a_compensator_is_refused_by_name_in_dc(study, kind):
    option = {"name": "statcom", "type": "compensator", "bus": "town", "q_max_mvar": 50}
    fault = faults_of(study, {"kind": kind, "options": [option]})
    assert "option 'statcom': a compensator needs" in fault


def test_redispatch_lists_the_projects_as_unused_and_prices_the_weak_line(study):
    keys = {"kind": "redispatch", **in_a_table(study, {"name": "it", "type": "phase-shifter", "branch": "weak"})}
    found = solved(study, keys)
    assert set(found["unused"]) == {
        "option_table",
        "economics",
        "objective",
        "prices.spot",
        "cases",
        "flexibility",
        "feeders",
        "microgrids",
    }
    # The weak line turns away 40 MW, and then 200 MW, of which the strong one would turn away 140 as well.
    assert found["shapley"] == pytest.approx([(40 + 60 + 70) * STEP_COST, 70 * STEP_COST])
    assert "Unused by this kind: economics, objective" in summary_text("study", check_file(str(study), keys))


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"colour": 1}, "colour: unknown key"),
        ({"security.redispatch_limit": 1}, "security.redispatch_limit: unknown key"),
        ({"security.redispatch_limit_mw": -1}, "redispatch_limit_mw: expected greater than or equal to 0"),
        ({"congestion.player": 1}, "congestion.player: unknown key; did you mean 'players'?"),
        ({"nodes": [{"name": "now", "parnet": "x"}]}, "nodes[1].parnet: unknown key"),
    ],
)
def test_keys_of_other_kinds_are_still_checked(study, keys, fault):
    assert fault in faults_of(study, keys)


@pytest.mark.parametrize(
    ("keys", "capital", "per_year"),
    [
        ({"capital_cost": 100, "upkeep_per_year": 3}, 100, 3 + 2),
        ({"cost_per_year": 7}, 0, 7),
        ({"capital_cost": 100, "capital_cost_per_km": 2, "length_km": 50, "capital_cost_per_mw": 5}, 300, 6),
        ({"cost": 0.5}, 0, 0.5 * 20 * 8760),
    ],
)
def test_the_ways_to_state_a_cost(study, keys, capital, per_year):
    option = {"name": "it", "type": "reinforcement", **PROJECTS["reinforcement"][0], **keys}
    [project] = load_study(study, {"options": [option], "economics.upkeep_share": 0.02}).options
    assert (project.cost.capital, project.cost.recurring_per_year) == pytest.approx((capital, per_year))


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ({"type": "storage", "bus": ["town", "farm"], "power_mw": 1, "energy_mwh": 1}, ["X town", "X farm"]),
        ({"type": "phase-shifter", "corridor": [["town", "farm"]]}, ["X town-farm"]),
        ({"type": "phase-shifter", "corridor": ["town", "farm"]}, ["X "]),
        ({"type": "phase-shifter", "branch": "all"}, ["X farm-town/1", "X farm-town/2"]),
        ({"type": "phase-shifter", "branch": [2]}, ["X farm-town/2"]),
        ({"type": "circuit", **PROJECTS["circuit"][0], "count": 2}, ["X ", "X /2"]),
    ],
)
def test_a_site_is_a_place_a_list_or_a_rule(study, keys, names):
    assert [each.name for each in load_study(study, {"options": [{"name": "X ", **keys}]}).options] == names


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({}, "give either corridor or branch"),
        ({"branch": "week"}, "there is no branch 'week' in service; did you mean 'weak'?"),
        ({"branch": 1, "capital_cost": 1, "cost_per_year": 1}, "give either cost_per_year, or the capital cost"),
        ({"branch": 1, "capital_cost_per_km": 1}, "capital_cost_per_km needs length_km"),
    ],
)
def test_faults_of_sites_and_costs(study, keys, fault):
    assert fault in faults_of(study, {"options": [{"name": "X", "type": "phase-shifter", **keys}]})


def test_a_new_generator_pays_for_its_co2_and_its_spill_counts(study):
    gas = {
        "name": "gas",
        "type": "generator",
        "bus": "town",
        "capacity_mw": 10,
        "cost_per_mwh": 20,
        "co2_t_per_mwh": 0.5,
    }
    wind = {"name": "wind", "type": "generator", "bus": "farm", "capacity_mw": 20, "profile": "wind"}
    found = solved(study, {"kind": "appraisal", "options": [gas, wind], "prices.co2_per_t": 40})
    assert found["shapley"] == pytest.approx([10 * 20 * 8760, 2 * 10 * STEP_COST])
    assert found["shapley_co2"] == pytest.approx([-5 * 8760, 0], abs=1e-3)
    assert found["shapley_spilled"] == pytest.approx([0, -10 * 8760 / 2], abs=1e-3)


ENDS = ["farm", "town"]
CONDUCTOR = {"name": "it", "type": "reinforcement", "branch": "weak", "max_mva": 10, "x_pu": 0.05}
HUB = {"network.substations": [{"name": "hub", "base_kv": 220}]}
WIND = {"name": "wind", "type": "generator", "bus": "hub", "capacity_mw": 80, "profile": "wind"}
CABLES = {
    "circuit": {"type": "circuit", "x_pu": 0.05, "rating_mva": 100},
    "dc-line": {"type": "dc-line", "rating_mw": 100},
}
EVERY_KIND = {
    "appraisal": {"kind": "appraisal"},
    "investment": {"kind": "investment"},
    "benders": {"kind": "multi-stage", "solve.method": "benders"},
    "monolith": {"kind": "scenario-tree", "solve.method": "monolithic"},
    "tso-dso": {"kind": "tso-dso"},
}


def cable(type_, **keys):
    return {"name": "cable", "from_bus": "hub", "to_bus": "town", **CABLES[type_], **keys}


def yearly_cost(found, kind):
    """Of the plan, or of the coalition of all."""
    return found.get("total_cost") or found["grand"] * (8760 if kind == "investment" else 1)


@pytest.mark.parametrize(("kind", "type_"), [("appraisal", "circuit"), ("investment", "dc-line")])
def test_a_wind_farm_at_a_new_hub_and_its_cable_save_only_together(study, type_, kind):
    found = solved(study, EVERY_KIND[kind] | HUB | in_a_table(study, WIND, cable(type_)))
    assert yearly_cost(found, kind) == pytest.approx((GAS_MW - 4 * 40) * STEP_COST)
    assert found["shapley"] == pytest.approx([20 * 60 * (8760 if kind == "appraisal" else 1)] * 2)


@pytest.mark.parametrize("kind", EVERY_KIND)
@pytest.mark.parametrize("type_", ["circuit", long("dc-line")])
def test_the_loss_of_the_only_cable_cuts_the_farm_off(study, type_, kind):
    """A town of 100 MW has 70 MW of gas. With the farm's 40 MW it sheds nothing, unless the cable fails."""
    write_tables(
        study.parent / "grid",
        buses={"name": ["farm", "town"], "load_mw": [0, 100]},
        generators={"bus": ["town"], "p_max_mw": 70, "cost_per_mwh": 60},
        renewables={"name": ["solar"], "bus": "farm", "capacity_mw": 0},
    )
    security = {"contingencies": "n-1", "exclude": ["weak", "strong"], "contingency_weight": 0.01}
    if kind == "investment":
        security |= {"price_corrective_generation": False}
    keys = {"security": security, "prices.load_curtailment": 1000, "options": [WIND, cable(type_)]}
    found = solved(study, EVERY_KIND[kind] | HUB | keys)
    assert yearly_cost(found, kind) == pytest.approx(8760 * (60 * 60 + 0.01 * 30 * 1000))


@pytest.mark.slow
@pytest.mark.parametrize("type_", [long("circuit"), "dc-line"])
def test_in_ac_a_hub_may_be_dead_or_an_island(study, type_):
    """The farm's own charged cable leads to a second hub, where only an AC circuit to the shore gives it a voltage."""
    inner = cable("circuit", name="inner", from_bus="far", to_bus="hub", b_pu=0.02)
    options = [WIND, cable(type_), WIND | {"name": "far wind", "bus": "far"}, inner]
    keys = {"network.substations": [{"name": "hub"}, {"name": "far"}], "groups.far": ["far wind", "inner"]}
    keys |= {"kind": "investment", "model": "ac", "hours.steps": [1], "options": options}
    keys["security"] = {"contingencies": "n-1", "price_corrective_generation": False}
    one = 40 * 60
    expected = [one / 2, one, one / 2] if type_ == "circuit" else [one / 2, one / 2, 0]
    assert solved(study, keys)["shapley"] == pytest.approx(expected, abs=0.01)


def test_the_reduction_keeps_the_cable_of_a_hub(study):
    keys = {"kind": "multi-stage", "candidates.reduction_rounds": 1, "options": [WIND, cable("circuit")]}
    assert solved(study, HUB | keys)["total_cost"] == pytest.approx((GAS_MW - 4 * 40) * STEP_COST)


def triangle(study, **weak):
    """Free power at the farm reaches a town of 500 MW directly, and over a detour with twice the reactance."""
    direct = {"name": "weak", "from_bus": "farm", "to_bus": "town", "x_pu": 0.1, "r_pu": 0.0, "rating_mva": 60}
    detour = [direct | {"name": end, "from_bus": "hill", "to_bus": end, "x_pu": 0.1, "rating_mva": 90} for end in ENDS]
    write_tables(
        study.parent / "grid",
        buses={"name": ["farm", "town", "hill"], "load_mw": [0, 500, 0]},
        branches=pd.DataFrame([direct | weak, *detour]).to_dict("list"),
        generators={"bus": ENDS, "p_max_mw": 1000, "cost_per_mwh": [0, 60]},
    )


@pytest.mark.parametrize(
    ("kind", "x_pu", "export_mw"),
    [*((kind, 0.2, 140) for kind in EVERY_KIND), ("appraisal", 0.02, 77), ("benders", 0.02, 90)],
)
def test_a_reconductoring_moves_flows_and_can_harm(study, kind, x_pu, export_mw):
    """The direct line carries 2/3 of the export, so that is 90 MW. With 70 MW, it then carries a half, or 10/11."""
    triangle(study)
    found = solved(study, EVERY_KIND[kind] | in_a_table(study, CONDUCTOR | {"x_pu": x_pu}))
    assert yearly_cost(found, kind) == pytest.approx((500 - export_mw) * 60 * 8760)


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "appraisal"},
        long({"kind": "investment", "security.redispatch_limit_mw": 5}),
        pytest.param({"kind": "investment", "model": "ac", "hours.steps": [1]}, marks=pytest.mark.slow),
    ],
)
def test_under_n_1_a_reconductoring_equals_the_branch_edited_by_hand(study, keys):
    """Beside a second circuit, it draws too much of the flow after each outage, and harms."""
    conductor, keys = {"x_pu": 0.03, "r_pu": 0.01}, keys | {"security.contingencies": "n-1"}
    twin = {"name": "twin", "type": "circuit", "from_bus": "farm", "to_bus": "town", "x_pu": 0.1, "rating_mva": 90}
    option = {"name": "it", "type": "reinforcement", "branch": "weak", "max_mva": 2, **conductor}

    def costs(folder, *options):
        return run(load_study(study, keys | {"options": list(options)}), study.parent / folder, workers=0).objective

    triangle(study)
    found = costs("option", twin, option).values
    triangle(study, rating_mva=62, **conductor)
    edited = load_study(study, keys | {"options": [twin]})
    assert found[2:] == pytest.approx(costs("edited", twin).values, rel=1e-6) and found[3] > 1.01 * found[1]
    assert load_study(study, keys | {"options": [twin, option]}).outages == edited.outages


def test_a_corridor_has_an_outage_for_each_conductor_that_it_may_have(study):
    write_tables(study.parent / "grid", branches={"from_bus": ["farm"] * 2, "to_bus": "town", "x_pu": 0.1})
    option, keys = (
        {"name": "it", "type": "reinforcement", "max_mva": 1, "x_pu": 0.05},
        {"security.contingencies": [ENDS]},
    )
    sites = {"corridor": ENDS}, {"branch": 2}
    assert [len(load_study(study, keys | {"options": [option | site]}).outages) for site in sites] == [1, 2]


@pytest.mark.parametrize(
    ("kind", "corrective", "loss_share", "export_mw"),
    [("appraisal", False, 0, 65), *((kind, True, 0.1, 78) for kind in EVERY_KIND if kind != "investment")],
)
def test_a_corrective_dc_line_moves_after_each_outage(study, kind, corrective, loss_share, export_mw):
    """Two circuits of 60 MW lead to the town, and the DC line has 20 MW. It takes over all that it can deliver when
    one fails. But it ends on the hill, and when the hill's line to the town fails, only 5 MW can flow on from there."""
    write_tables(
        study.parent / "grid",
        buses={"name": ["farm", "town", "hill"], "load_mw": [0, 500, 0]},
        branches={
            "name": ["one", "other", "main", "spare"],
            "from_bus": ["farm", "farm", "hill", "hill"],
            "to_bus": "town",
            "x_pu": [0.1, 0.1, 0.1, 1.0],
            "rating_mva": [60, 60, 50, 5],
        },
        generators={"bus": ENDS, "p_max_mw": 1000, "cost_per_mwh": [0, 60]},
    )
    link = cable("dc-line", from_bus="farm", to_bus="hill", rating_mw=20, loss_share=loss_share, corrective=corrective)
    found = solved(study, EVERY_KIND[kind] | {"security.contingencies": "n-1"} | in_a_table(study, link))
    assert yearly_cost(found, kind) == pytest.approx((500 - export_mw) * 60 * 8760)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"network.substations": [{"name": "town"}]}, "network.substations[1]: there is already a bus named 'town'"),
        ({"network.substations": [{"name": "hub", "latitude_deg": 54}]}, "give both latitude_deg and longitude_deg"),
        (HUB | {"options": [cable("dc-line", corrective=True)]}, "'cable': corrective: the existing AC grid does not"),
        ({"options": [CONDUCTOR | {"cost": 1}]}, "a new conductor is built whole"),
        ({"options": [CONDUCTOR, CONDUCTOR | {"name": "other"}]}, "'other': 'it' already reconductors farm-town/1"),
    ],
)
def test_faults_of_substations_conductors_and_corrective_lines(study, keys, fault):
    assert fault in faults_of(study, keys)


def units(**keys_by_name):
    """Three units that save 30, 20 and 10 MW of gas in all four steps. The last is not worth its rent."""
    usual = {"type": "generator", "bus": "town", "cost_per_year": 4 * 15 * STEP_COST}
    sizes = {"large": 30, "middle": 20, "small": 10}
    return [usual | {"name": name, "capacity_mw": mw, **keys_by_name.get(name, {})} for name, mw in sizes.items()]


@pytest.mark.parametrize("plan", ["benders", "monolith", "tso-dso"])
@pytest.mark.parametrize(
    ("keys", "built", "net_mw"),
    [
        ({"middle": {"excludes": "large; small"}}, ["large"], 15),
        ({"large": {"requires": "small"}}, ["large", "middle", "small"], 15 + 5 - 5),
    ],
)
def test_alternatives_and_prerequisites_bind_the_plans(study, plan, keys, built, net_mw):
    found = solved(study, EVERY_KIND[plan] | in_a_table(study, *units(**keys)))
    assert (found["built"], found["total_cost"]) == (built, pytest.approx((GAS_MW - 4 * net_mw) * STEP_COST))


@pytest.mark.parametrize("method", ["benders", "monolithic"])
@pytest.mark.parametrize(
    ("middle", "net_mw"),
    [({"commissioning_year": 2031}, 0 + 20 + 20), ({"build_epochs": 1}, -15 + 20 + 20), ({"build_epochs": 3}, 0)],
)
def test_a_project_waits_for_its_prerequisite(study, method, middle, net_mw):
    """In three stages of one year. A rent is paid from the order on."""
    options = in_a_table(study, *units(large={"requires": "middle"}, middle=middle))
    keys = {"kind": "multi-stage", "stages": [{"year": year} for year in (2030, 2031, 2032)], "solve.method": method}
    assert solved(study, keys | options)["total_cost"] == pytest.approx((3 * GAS_MW - 4 * net_mw) * STEP_COST)


def test_relations_among_players_decide_no_solve_of_an_appraisal(study):
    options = units(large={"excludes": ["rest"], "lifetime_years": 3}, small={"commissioning_year": 2040})
    free, bound = (
        load_study(study, {"options": own, "groups.rest": ["middle", "small"]}) for own in (units(), options)
    )
    coalitions = np.array([[False, False], [True, False], [False, True], [True, True]])
    assert bound.player_relations.allows(coalitions).tolist() == [True, True, True, False]
    assert free.player_relations.allows(coalitions).all() and free.fingerprint() == bound.fingerprint()
    related = {}, {"requires": "small", "lifetime_years": 3}
    free, bound = (load_study(study, {"kind": "multi-stage", "options": units(large=own)}) for own in related)
    assert free.fingerprint() != bound.fingerprint() and "options.lifetime_years" not in bound.unused


def test_an_entry_that_excludes_its_own_name_is_built_at_one_site_at_most(study):
    option = {"name": "X", "type": "generator", "bus": "all", "capacity_mw": 1, "excludes": "X"}
    assert load_study(study, {"options": [option]}).relations.exclusive.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"large": {"requires": "midle"}}, "requires: there is no option or group 'midle'; did you mean 'middle'?"),
        ({"large": {"excludes": "large"}}, "option 'large': excludes: it names itself"),
        ({"large": {"lifetime_years": 0}}, "lifetime_years: expected greater than or equal to 1"),
        (
            {"large": {"requires": "middle"}, "middle": {"requires": "small"}, "small": {"excludes": "large"}},
            "option 'large': it can never be built, as it requires 'small', and one of the two excludes the other",
        ),
        (
            {"large": {"requires": "middle, small"}, "small": {"excludes": "middle"}},
            "it requires 'middle' and 'small', which exclude each other",
        ),
        ({"small": {"excludes": "middle"}}, "player 'rest': it can never be built, as its own options exclude each"),
    ],
)
def test_faults_of_relations_and_dates(study, keys, fault):
    assert fault in faults_of(study, {"groups.rest": ["middle", "small"], **in_a_table(study, *units(**keys))})


@pytest.mark.long
def test_the_reference_studies_through_the_command(shared):
    accept(shared, sorted((shared / "studies/one-study").glob("*/*.toml")), "--workers", "0")


@pytest.mark.parametrize("kind", ["multi-stage", "scenario-tree"])
def test_both_kinds_of_plan_build_the_best_portfolio_of_the_appraisal(shared, tmp_path, kind):
    study = load_study(shared / "studies/one-study/line-or-battery/line-or-battery.toml", {"kind": kind})
    run(study, tmp_path / "out", workers=0)
    assert results_json(read_results(tmp_path / "out"), kind_named(kind))["built"] == ["battery", "cable"]
