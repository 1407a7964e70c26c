"""Stores, ramps and limits on energy in a redispatch game. The values are by hand."""

import pytest

from gridworth.workflow import InputError, RunError, load_study, run
from gridworth.workflow.coalition import inspect_coalition

from paper_systems import write_tables
from support import faults_of

STEP_H = 4380
"""Each of two steps stands for half a year."""
TOGETHER = {"congestion.steps": "together"}


@pytest.fixture
def farm(tmp_path):
    """A solar farm feeds a town of 200 MW over a line of 100 MW, by day. The town has gas at 60 a MWh."""

    def write(sun_mw, store_at=None, efficiency=1.0, load=(1, 1), **tables):
        usual = {
            "buses": {"name": ["farm", "town"], "load_mw": [0, 200]},
            "branches": {"from_bus": ["farm"], "to_bus": ["town"], "x_pu": 0.1, "rating_mva": 100},
            "generators": {"bus": ["town"], "p_max_mw": 1000, "cost_per_mwh": 60},
            "renewables": {"bus": ["farm"], "capacity_mw": sun_mw},
        }
        if store_at:
            usual["storage"] = {"bus": [store_at], "power_mw": 100, "energy_mwh": 1200, "charge_efficiency": efficiency}
        write_tables(tmp_path / "grid", **usual | tables)
        write_tables(tmp_path, profiles={"sun": [1, 0], "load": load})
        (tmp_path / "study.toml").write_text(
            'kind = "redispatch"\nmodel = "dc"\nnetwork.source = "grid"\n'
            'profiles = { table = "profiles.csv", renewables = "sun", load = "load", step_h = 12 }\n'
        )
        return tmp_path / "study.toml"

    return write


def shared_out(file, keys=None, **how):
    return run(load_study(file, keys), file.parent / "out", workers=0, **how).shapley.values.tolist()


@pytest.mark.parametrize(
    ("sun_mw", "store_at", "efficiency", "keys", "gas_mw"),
    [
        pytest.param(300, "town", 0.8, {}, 200, id="the market fills the store over the line"),
        pytest.param(300, "town", 0.8, {"network.ignore": ["storage"]}, 100, id="ignored"),
        pytest.param(300, "town", 0.8, TOGETHER, 180, id="redispatch leaves it empty, and spares its losses"),
        pytest.param(200, "farm", 0.8, {}, 100, id="the market leaves it idle"),
        pytest.param(200, "farm", 1.0, {}, 100, id="even if it has no losses"),
        pytest.param(200, "farm", 0.8, TOGETHER, 20, id="redispatch moves the sun into the night"),
    ],
)
def test_stores_keep_the_markets_schedule_unless_steps_are_together(
    farm, no_report, sun_mw, store_at, efficiency, keys, gas_mw
):
    assert shared_out(farm(sun_mw, store_at, efficiency), keys) == pytest.approx([gas_mw * 60 * STEP_H])


def test_a_folder_is_not_resumed_under_the_other_rule(farm, no_report):
    results = run(file := farm(200, "farm"), file.parent / "out", workers=0)
    assert results.shapley.idxmax() == "branch-1"
    with pytest.raises(InputError, match=r'congestion\.steps was "apart", and is now "together"'):
        shared_out(file, TOGETHER)


def test_a_schedule_that_the_grid_cannot_carry_is_refused_with_the_remedy(farm, no_report):
    """At night the store gives 100 MW, and the line takes 50."""
    file, keys = farm(300, "farm"), {"network.rating_scale": 0.5}
    with pytest.raises(RunError, match=r'(?s)step 2: .*congestion.steps = "together"'):
        shared_out(file, keys)
    assert shared_out(file, keys | TOGETHER) == pytest.approx([(300 - 100) * 60 * STEP_H])


@pytest.mark.parametrize("plain", [False, True])
def test_a_ramp_makes_redispatch_begin_early(farm, no_report, plain):
    """The town needs 80 MW of gas in the second step, and so 50 in the first."""
    units = {"bus": ["farm", "town"], "p_max_mw": 1000, "cost_per_mwh": [10, 60], "ramp_up_mw": [1000, 30]}
    file = farm(0, load=(0.5, 0.9), generators=units)
    assert shared_out(file, plain=plain) == pytest.approx([(80 + 50) * (60 - 10) * STEP_H])
    [intact] = inspect_coalition(file.parent / "out", "all", "", 2, None, {}).views
    assert intact.generation_mva.real[:2] == pytest.approx([100, 80])
    assert 'network.ignore = ["ramps"]' in faults_of(file, {"congestion.steps": "apart"})
    assert '"together" needs model = "dc"' in faults_of(file, TOGETHER | {"model": "ac"})


def test_least_outputs_give_way_alike_in_every_coalition_of_a_block(farm, no_report):
    """The line takes 100 of the 150 MW that must run, so only the further 100 and 30 MW are redispatched."""
    units = {"bus": ["farm", "town"], "p_min_mw": [150, 0], "p_max_mw": 1000, "cost_per_mwh": [10, 60]}
    file = farm(0, load=(1, 0.65), generators=units)
    assert shared_out(file, TOGETHER) == pytest.approx([(100 + 30) * (60 - 10) * STEP_H])


@pytest.mark.slow
def test_a_pypsa_network_needs_no_further_key_and_holds_its_limit_on_energy(tmp_path):
    """After the loss of one circuit the town needs 50 MW of its own, for two hours. The gas lasts for 60 MWh."""
    import pypsa

    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", ["plant", "town"], v_nom=220)
    n.add("Line", ["north", "south"], bus0="plant", bus1="town", x=10, s_nom=100)
    n.add("Load", "town", bus="town", p_set=150)
    buses, most_mwh = ["plant", "town", "town"], [float("inf"), 60, float("inf")]
    n.add("Generator", ["coal", "gas", "oil"], bus=buses, p_nom=500, marginal_cost=[10, 60, 100], e_sum_max=most_mwh)
    n.export_to_netcdf(tmp_path / "grid.nc")
    (file := tmp_path / "study.toml").write_text(
        'kind = "redispatch"\nnetwork.source = "grid.nc"\nsecurity.contingencies = "n-1"\n'
    )
    assert shared_out(file) == pytest.approx([(60 * 50 + 40 * 90) * STEP_H / 2] * 2)
    assert "The steps of a block are redispatched together" in (tmp_path / "out/report.html").read_text()
    assert not load_study(file, {"network.hour": 2, "network.ignore": ["energy-limits"]}).is_a_year
