"""A PyPSA or pandapower network means what its own tool takes it to mean, and what is left out is said."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gridworth.cases.readers.foreign import rule_for
from gridworth.workflow import InputError, load_study, run

from small_grids import notes_of, optimum, pandapower_town, pypsa_town, saved, study_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
COST = {"objective": "cost", "prices__load_curtailment": 1000}


def with_spur(**line):
    (n := pypsa_town()).add("Bus", "coast", v_nom=110)
    n.add("Generator", "wind", bus="coast", p_nom=99)
    n.add("Line", "spur", bus0="coast", bus1="town", x=5.0, **line)
    return n


def added(component, **attributes):
    (n := pypsa_town()).add(component, "more", **attributes)
    return n


def two_periods():
    n = added("Generator", bus="town", p_nom=15, build_year=2000, lifetime=35)
    n.add("Line", "second", bus0="plant", bus1="town", x=6.0, s_nom=60, build_year=2040)
    n.set_investment_periods([2030, 2040])
    return n


def expanded():
    n = pypsa_town(s_nom_extendable=True, capital_cost=1)
    n.optimize(log_to_console=False)
    n.loads["p_set"] = 145.0
    return n


def double_circuit():
    """Of 6 ohms."""
    return pypsa_town(s_nom=140, num_parallel=2, type="Al/St 240/40 4-bundle 380.0", length=12 / 0.246)


def after_a_power_flow():
    (n := pypsa_town(s_nom_extendable=True)).lpf()
    return n


def added_since_the_optimisation():
    (n := expanded()).add("Line", "new", bus0="plant", bus1="town", x=6, s_nom=10, s_nom_min=10, s_nom_extendable=True)
    return n


def widened(**transformer):
    """Two equal transformers of 40 MVA carry 65 MW each: one may be overloaded, and the other was extended."""
    (n := pypsa_town()).remove("Line", "main")
    n.add("Transformer", "old", bus0="plant", bus1="town", s_max_pu=65 / 40, **transformer)
    n.add("Transformer", "wide", bus0="plant", bus1="town", s_nom_extendable=True, s_nom_opt=65.0, **transformer)
    return n


def sector_coupled():
    (n := pypsa_town()).add("Bus", ["gas", "heat"], carrier=["gas", "heat"])
    n.add("Generator", "well", bus="gas", p_nom=1e4, marginal_cost=20)
    n.add("Load", "radiators", bus="heat", p_set=500)
    n.add(
        "Link", "chp", bus0="gas", bus1="town", bus2="heat", efficiency=0.4, efficiency2=0.4, p_nom=100, marginal_cost=2
    )
    n.add("Link", "pump", bus0="town", bus1="heat", efficiency=3, p_nom=30, p_set=5)
    return n


PYPSA_CASES = {
    "double circuit": (double_circuit, {"security__contingencies": "n-1"}, 60, ""),
    "no type": (lambda: pypsa_town(s_nom=140, num_parallel=2), {"security__contingencies": "n-1"}, 130, ""),
    "power flow": (after_a_power_flow, {}, 50, "present size"),
    "added since": (added_since_the_optimisation, {}, 145 - 2 * 10, "present size"),
    "wider transformer": (lambda: widened(x=0.1, s_nom=40), {}, 0, "size that PyPSA found"),
    "wider standard transformer": (lambda: widened(type="40 MVA 110/20 kV"), {}, 0, "size that PyPSA found"),
    "zero rating": (lambda: with_spur(s_nom=0), {}, 50, "rating of 0"),
    "unavailable": (lambda: with_spur(s_nom=70, s_max_pu=0), {}, 50, "rating of 0"),
    "unavailable in AC": (lambda: with_spur(s_nom=70, s_max_pu=0), {"model": "ac"}, 50.04, "spur"),
    "unlimited line": (lambda: pypsa_town(s_nom=np.inf), {}, 0, ""),
    "unlimited generator": (lambda: added("Generator", bus="town", p_nom=np.inf), {}, 0, ""),
    "unbuilt": (lambda: added("Line", bus0="plant", bus1="town", x=1.0, s_nom_extendable=True), {}, 50, "not built"),
    "first period": (two_periods, {}, 35, "period 2030"),
    "second period": (two_periods, {"network__hour": 2}, 10, "retired: more"),
    "expanded": (expanded, {}, 15, "size that PyPSA found"),
    "fixed": (
        lambda: added("Generator", bus="town", p_nom=99, p_set=70, marginal_cost=40),
        COST,
        60 * 12 + 70 * 40,
        "",
    ),
    "fixed link": (lambda: added("Link", bus0="plant", bus1="town", p_nom=99, p_set=20), {}, 30, ""),
    "priced link": (
        lambda: added("Link", bus0="plant", bus1="town", p_nom=99, marginal_cost=3),
        COST,
        130 * 12 + 150,
        "",
    ),
    "inflow": (lambda: added("StorageUnit", bus="town", p_nom=45, inflow=30, efficiency_dispatch=0.9), {}, 23, "more"),
    "other carriers": (
        sector_coupled,
        COST | {"network__ignore": ["other-carriers"]},
        80 * 12 + 100 * 22 + 15 * 1000,
        "gas, heat",
    ),
    "two-way link": (
        lambda: added("Link", bus0="town", bus1="plant", p_nom=10, p_min_pu=-1, efficiency=0.9),
        {},
        40,
        "energy",
    ),
}


@pytest.mark.parametrize("case", PYPSA_CASES)
def test_pypsa(tmp_path, case):
    build, keys, expected, noted = PYPSA_CASES[case]
    study = study_of(tmp_path, saved(tmp_path, build()), **keys)
    assert optimum(study) == pytest.approx(expected, abs=0.02)
    assert noted in notes_of(study)


def test_a_number_is_a_row_and_text_is_a_name(tmp_path):
    (n := pypsa_town()).add("Line", "1", bus0="plant", bus1="town", x=6.0, s_nom=50)
    by_row, by_name = (study_of(tmp_path, saved(tmp_path, n), security__contingencies=[each]) for each in (1, "1"))
    assert (optimum(by_row), optimum(by_name)) == pytest.approx([30 + 80, 30 + 50])
    assert "the one named 1 is in row 2" in notes_of(by_row)


def test_in_a_redispatch_a_solved_dispatch_and_set_points_are_the_markets_result(tmp_path, no_report):
    market = added("Generator", bus="town", p_nom=99, marginal_cost=40, control="Slack")
    market.lines["s_nom"] = 999.0
    market.optimize(log_to_console=False)
    market.lines["s_nom"], scheduled = 80.0, added("Generator", bus="town", p_nom=99, marginal_cost=40, control="Slack")
    scheduled.generators.loc["coal", "p_set"] = 130.0
    for at, n in enumerate((market, scheduled)):
        (folder := tmp_path / str(at)).mkdir()
        (folder / "study.toml").write_text(
            f'kind = "redispatch"\nmodel = "dc"\nnetwork.source = "{saved(folder, n)}"\n'
        )
        assert run(folder / "study.toml", folder / "out", workers=0).shapley.values == pytest.approx([50 * 28])


@pytest.mark.parametrize("method", ["benders", "monolithic"])
def test_a_tree_loses_one_circuit_of_two_and_takes_an_unlimited_generator(tmp_path, no_report, method):
    n = double_circuit()
    n.add("Line", "old", bus0="plant", bus1="town", x=24.0, s_nom=99)
    n.add("Generator", "oil", bus="town", p_nom=np.inf, marginal_cost=112)
    (tmp_path / "tree.toml").write_text(
        f'kind = "scenario-tree"\nnetwork.source = "{saved(tmp_path, n)}"\n'
        "economics = { discount_rate = 0, years = 1 }\n"
        'compare = []\nnodes = [{ name = "now" }]\nblocks = [{ name = "hour", steps = 1, repeats = 1 }]\n'
        'security.contingencies = "n-1"\n'
        'options = [{ name = "U", type = "reinforcement", branch = "all", max_mva = 9, cost_per_year = 1e6 }]\n'
    )
    results = run(load_study(tmp_path / "tree.toml", {"solve.method": method}), tmp_path / "out", workers=0)
    assert results.total_cost.values == pytest.approx([105 * 12 + 25 * 112])


def changed(net, table, **columns):
    net[table] = net[table].assign(**columns)
    return net


def created(what, *arguments, net=None, **attributes):
    import pandapower

    getattr(pandapower, f"create_{what}")(net := net or pandapower_town(), *arguments, **attributes)
    return net


def behind_an_open_switch():
    net = created("bus", 110, name="farm")
    created("line_from_parameters", 1, 2, 1, 0, 5, 0, 1, net=net)
    return created("load", 2, 17, net=created("switch", 2, 1, "l", closed=False, net=net))


def behind_a_dc_line():
    net = created("load", 2, 17, net=created("bus", 110, name="isle"))
    return created("dcline", 0, 2, 5, 0, 0, 1, 1, max_p_mw=10, net=net)


def arriving_mw(sending_pu, r_pu=0.1, x_pu=0.05, v_pu=0.96):
    """The most that reaches a town without reactive load at its lowest voltage."""
    return 100 * max(np.roots([r_pu**2 + x_pu**2, 2 * r_pu * v_pu**2, v_pu**4 - (sending_pu * v_pu) ** 2]))


def weak():
    return pandapower_town(r_ohm=12.1, mva=999)


AC = {"model": "ac"}
PANDAPOWER_CASES = {
    "double circuit": (lambda: pandapower_town(parallel=2), {"security__contingencies": "n-1"}, 50, ""),
    "current": (pandapower_town, AC, 130 - 80 * np.sqrt(1.06**2 - 0.04**2), ""),
    "slack voltage": (
        lambda: changed(weak(), "ext_grid", controllable=False, vm_pu=1.01),
        AC,
        130 - arriving_mw(1.01),
        "",
    ),
    "generator voltage": (lambda: created("gen", 0, 0, max_vm_pu=1.03, net=weak()), AC, 130 - arriving_mw(1.03), ""),
    "fixed generator": (
        lambda: created("gen", 0, 0, 1.02, controllable=False, net=changed(weak(), "ext_grid", vm_pu=1.02)),
        AC,
        130 - arriving_mw(1.02),
        "",
    ),
    "idle DC line": (lambda: created("dcline", 1, 0, 0, 0, 0, 1, 1, max_p_mw=35), {}, 15, "only from to_bus"),
    "impedance": (lambda: created("impedance", 0, 1, 0, 0.02, 40), {}, 50, ""),
    "open switch": (behind_an_open_switch, {}, 50, "farm (17 MW)"),
    "two voltages": (lambda: created("gen", 0, 0, 1.04, controllable=False), {}, 50, ""),
    "two angles": (lambda: created("ext_grid", 0, va_degree=30), {}, 50, ""),
    "no slack": (
        lambda: created("gen", 0, 70, net=changed(pandapower_town(), "ext_grid", in_service=False)),
        {},
        60,
        "",
    ),
    "only a DC line": (behind_a_dc_line, {}, 50 + 7, ""),
}


@pytest.mark.parametrize("case", PANDAPOWER_CASES)
def test_pandapower(tmp_path, case):
    build, keys, expected, noted = PANDAPOWER_CASES[case]
    study = study_of(tmp_path, saved(tmp_path, build()), **keys)
    assert optimum(study) == pytest.approx(expected, abs=0.01)
    assert noted in notes_of(study)


def test_two_voltages_that_must_hold_at_one_bus_are_refused_in_ac(tmp_path):
    net = created("gen", 0, 0, 1.04, controllable=False, net=changed(weak(), "ext_grid", controllable=False))
    with pytest.raises(InputError, match=r"bus plant: its generators hold different voltages, vm_pu = 1\.04 and 1\."):
        study_of(tmp_path, saved(tmp_path, net), **AC)


def test_a_new_circuit_reaches_a_pandapower_bus_without_a_line(tmp_path):
    net = created("load", 2, 17, net=created("bus", 110, name="farm"))
    spur = {"name": "spur", "type": "circuit", "from_bus": "plant", "to_bus": "farm", "x_pu": 0.1, "rating_mva": 50}
    assert optimum(study_of(tmp_path, saved(tmp_path, net), options=[spur])) == pytest.approx(50 + 17)


def test_the_table_knows_every_attribute_of_both_tools():
    import pandapower.network_schema
    import pypsa

    for component in pypsa.Network().components.values():
        assert [name for name in component.defaults.index if not rule_for("PyPSA", component.list_name, name)] == []
    tables = {name: set(frame) for name, frame in pandapower_town().items() if isinstance(frame, pd.DataFrame)}
    for schema in Path(pandapower.network_schema.__file__).parent.glob("*.py"):
        inputs = schema.read_text().split("\nres_")[0]
        tables.get(schema.stem, set()).update(re.findall(r'"(\w+)": pa\.Column', inputs))
    names = [(table, name) for table, own in tables.items() if not table.startswith(("_", "res_")) for name in own]
    assert len(names) > 400
    assert [each for each in names if not rule_for("pandapower", *each)] == []


def test_an_attribute_that_is_unknown_is_noticed_once_it_is_set(tmp_path):
    assert study_of(tmp_path, saved(tmp_path, pypsa_town())).notes == ()
    n = added("Generator", bus="town", p_nom=9, ramp_limit_up=0.5, derating=0.9)
    assert "generators.derating" in notes_of(study_of(tmp_path, saved(tmp_path, n)))
    net = pandapower_town()
    assert study_of(tmp_path, saved(tmp_path, net)).notes == ()
    net["heat_pump"] = pd.DataFrame({"p_mw": [3.0]})
    notes = notes_of(study_of(tmp_path, saved(tmp_path, changed(net, "line", sag_m=2.0))))
    assert all(each in notes for each in ("line.sag_m", "heat_pump.p_mw"))
