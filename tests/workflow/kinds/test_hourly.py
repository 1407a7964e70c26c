"""An appraisal's prices, flows, outputs and levels by step."""

import numpy as np
import pandas as pd
import pytest
import xarray

from gridworth.cases.examples import copy_example
from gridworth.cases.horizon.time_axis import TimeAxis
from gridworth.cases.network.names import told_apart
from gridworth.solvers.outcome import SolveError
from gridworth.solvers.studies import hourly
from gridworth.workflow import RunError, load_study, open_results, run
from gridworth.workflow.store import by_time

from paper_systems import write_tables
from support import faults_of

pytestmark = pytest.mark.usefixtures("no_report")
TIMES = ["2030-06-01 00:00", "2030-06-01 01:00", "2030-06-01 02:00", "2030-06-01 03:00"]


@pytest.fixture
def study(tmp_path):
    """Cheap power lies behind a line of 50 MW, and the dear unit has 60 MW. A store has the name of that unit."""
    write_tables(
        tmp_path / "network",
        buses={"name": ["west", "east"], "load_mw": [0, 100]},
        branches={"name": ["tie"], "from_bus": ["west"], "to_bus": ["east"], "x_pu": [0.1], "rating_mva": [50]},
        generators={"name": ["wind", "gas"], "bus": ["west", "east"], "p_max_mw": [200, 60], "cost_per_mwh": [10, 30]},
    )
    write_tables(tmp_path, profiles={"time": TIMES, "load": [0.2, 1.0, 1.3, 0.4]})
    link = {"from_bus": "east", "to_bus": "west", "rating_mw": 10, "loss_share": 0.2, "in_reference": True}
    return {
        "kind": "appraisal",
        "network": {"source": str(tmp_path / "network")},
        "profiles": {"table": str(tmp_path / "profiles.csv"), "load": "load"},
        "prices": {"load_curtailment": 1000},
        "options": [
            {"name": "cable", "type": "dc-line", **link},
            {"name": "gas", "type": "storage", "bus": "east", "power_mw": 5, "energy_mwh": 5},
        ],
    }


def kept(study, folder, workers=0):
    run(study, folder, workers=workers)
    return open_results(folder, "hourly").load()


@pytest.fixture
def solved(monkeypatch):
    """The coalitions whose steps are solved."""
    found, solve = [], hourly.hour_by_hour
    monkeypatch.setattr(hourly, "hour_by_hour", lambda *given: (found.append(given[1]), solve(*given))[1])
    return found


def test_values_by_hand(study, tmp_path):
    found = kept(study, tmp_path / "out")
    assert found.attrs["members"] == {"none": [], "all": ["cable", "gas"], "reference": ["cable"]}
    assert found.indexes["time"].tolist() == pd.to_datetime(TIMES).tolist()
    assert found.unit.values.tolist() == ["wind", "gas", "project gas"]
    bare, reference, built = (found.sel(coalition=name).isel(future=0) for name in ("none", "reference", "all"))
    np.testing.assert_allclose(bare.price.T, [[10] * 4, [10, 30, 1000, 10]])
    np.testing.assert_allclose(bare.flow.sel(branch="tie"), [20, 50, 50, 40])
    np.testing.assert_allclose(bare.at_limit.sel(branch="tie"), [0, 1, 1, 0])
    np.testing.assert_allclose(bare.output.T, [[20, 50, 50, 40], [0, 50, 60, 0], [0] * 4], atol=1e-6)
    np.testing.assert_allclose(bare.shed.sel(bus="east"), [0, 0, 20, 0], atol=1e-6)
    np.testing.assert_allclose(reference.dc_flow.sel(dc_line="cable"), [0, -8, -8, 0], atol=1e-6)
    np.testing.assert_allclose(built.shed.sel(bus="east"), [0, 0, 7, 0], atol=1e-6)
    np.testing.assert_allclose(built.level.sel(store="project gas")[1:3], [5, 0], atol=1e-6)
    cost = found.output.sel(unit=["wind", "gas"]) @ xarray.DataArray([10, 30], dims="unit") + 1000 * found.shed.sum(
        "bus"
    )
    by_game = open_results(tmp_path / "out").objective.values[[0, 3, 1]]
    np.testing.assert_allclose((cost * found.weight_h).sum(["future", "time"]), by_game, rtol=1e-6)
    open_results(tmp_path / "out", "hourly").to_netcdf(tmp_path / "hourly.nc")
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "hourly.nc"), xarray.Dataset(found.data_vars))


@pytest.mark.slow
def test_only_what_is_lacking_is_solved(study, tmp_path, solved, monkeypatch):
    monkeypatch.setattr(by_time, "MAX_CHUNK_STEPS", 3)
    study["profiles"]["block_steps"], folder, write = 2, tmp_path / "out", by_time.HourlyArrays.write
    with monkeypatch.context() as broken:

        def write_once(arrays, *given):
            write(arrays, *given)
            raise KeyboardInterrupt

        broken.setattr(by_time.HourlyArrays, "write", write_once)
        with pytest.raises(KeyboardInterrupt):
            run(study, folder, workers=0)
    assert not open_results(folder).attrs["complete"]
    first, solves = kept(study, folder), open_results(folder, "solves").sizes
    assert sorted(solved) == [0, 1, 3] and first.price.notnull().all()

    (folder / "results.zarr/hourly/flow/c/1/0/1/0").write_bytes(b"damaged")
    solved.clear()
    second = kept(study | {"hourly": {"coalitions": {"store alone": ["gas"]}}}, folder)
    assert sorted(solved) == [2, 3] and open_results(folder, "solves").sizes == solves
    xarray.testing.assert_equal(second.isel(coalition=slice(3)), first)
    assert not second.dc_flow.sel(coalition="store alone").any()

    third = kept(study | {"hourly": {"coalitions": {"store alone": ["cable"]}}}, folder)
    np.testing.assert_array_equal(third.dc_flow[3], first.dc_flow.sel(coalition="reference"))
    run(study | {"hourly": {"keep": False}}, folder, workers=0)
    assert not (folder / "results.zarr/hourly").exists()


def test_a_failed_solve_gives_no_number(study, tmp_path, monkeypatch):
    def fail(*_):
        raise SolveError("it failed")

    monkeypatch.setattr(hourly, "hour_by_hour", fail)
    with pytest.raises(RunError, match="coalition 'none' have no result: it failed"):
        run(study, tmp_path / "out", workers=0)
    assert open_results(tmp_path / "out", "hourly").price.isnull().all()


@pytest.mark.long
def test_workers_change_nothing_and_every_bus_balances(tmp_path):
    study = load_study(copy_example("appraisal-small", tmp_path))
    found = kept(study, tmp_path / "here")
    xarray.testing.assert_identical(found, kept(study, tmp_path / "there", workers=2))

    def by_bus(values, ends):
        return values.groupby(ends.rename("bus")).sum().reindex(bus=found.bus, fill_value=0)

    given = by_bus(found.output, found.unit_bus) + found.shed - found.demand
    given += by_bus(found.flow, found.to_bus) - by_bus(found.flow, found.from_bus)
    is_lossless = ~found.bus.isin([*found.get("dc_from_bus", ()), *found.get("dc_to_bus", ())])
    assert abs(given.where(is_lossless)).max() < 1e-3


def test_blocks_may_skip_and_repeat_rows(study, tmp_path):
    blocks = [("late", 3, 2, 100), ("peak", 3, 1, 7), ("night", 1, 1, 50)]
    study["blocks"] = [dict(zip(("name", "first_step", "steps", "repeats"), each, strict=True)) for each in blocks]
    study |= {"options": [], "study_years": [{"year": 2030}, {"year": 2040, "load_scale": 0.5}]}
    found = kept(study, tmp_path / "out").sel(coalition="none")
    assert found.future.values.tolist() == ["2030", "2040"]
    assert (found.step.values.tolist(), found.time.dt.hour.values.tolist()) == ([3, 4, 3, 1], [2, 3, 2, 0])
    assert found.block[0].values.tolist() == ["late", "late", "peak", "night"]
    assert found.weight_h[1].values.tolist() == [100, 100, 7, 50]
    np.testing.assert_allclose(found.demand.sum("bus"), [[130, 40, 130, 20], [65, 20, 65, 10]])


def test_futures_with_times_of_their_own_share_step_numbers(study, tmp_path):
    write_tables(tmp_path, old={"time": [each.replace("2030", "1995") for each in TIMES], "load": [1] * 4})
    write_tables(tmp_path, bare={"load": [1] * 4})
    tables = {"new": "profiles.csv", "old": "old.csv", "bare": "bare.csv"}
    study["scenarios"] = [{"name": name, "table": str(tmp_path / table)} for name, table in tables.items()]
    found = kept(study | {"options": []}, tmp_path / "out")
    assert found.time.values.tolist() == [1, 2, 3, 4]
    assert found.coords["timestamp"][:, 1].values.astype("datetime64[h]").astype(str).tolist() == [
        *("2030-06-01T01", "1995-06-01T01", "NaT")
    ]


def test_times_with_a_zone_are_in_utc(study, tmp_path):
    write_tables(tmp_path, profiles={"time": [f"{each}+02:00" for each in TIMES], "load": [1] * 4})
    assert TimeAxis(load_study(study).horizon).seconds[0, 0] == pd.Timestamp("2030-05-31 22:00").timestamp()


def test_bad_coalitions_are_refused(study):
    faults = faults_of(study | {"hourly": {"coalitions": {"all": ["cable"], "mine": ["cabel"]}}})
    assert "hourly.coalitions.all: gridworth keeps" in faults and "hourly.coalitions.mine: there is no player" in faults
    grouped = study | {"groups": {"pair": ["cable", "gas"]}, "hourly": {"coalitions": {"mine": ["gas"]}}}
    grouped["options"][1]["in_reference"] = True
    assert "'gas' plays only with its group; name 'pair'" in faults_of(grouped)


def test_a_prefix_takes_no_name_that_another_element_has():
    names = {"line": np.array(["1", "store 1"]), "store": np.array(["1", "2"])}
    assert told_apart(names).tolist() == ["1", "store 1", "store store 1", "2"]
