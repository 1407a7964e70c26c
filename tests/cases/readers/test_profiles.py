"""A profile is a factor, and no renewable site goes without one."""

from datetime import datetime, timedelta

import pytest

from gridworth.cases.examples import copy_example
from gridworth.cases.horizon.profiles import ProfileSettings, read_profiles
from gridworth.cases.network.elements import Branches, Buses, Generators, Network, Renewables, StorageUnits
from gridworth.workflow import InputError, load_study

from support import faults_of


def read(folder, cells, *, load_mw=0.0, site_mw=0.0, inflow_mw=0.0):
    """One column that scales whichever of these is given."""
    network = Network(
        "grid",
        100.0,
        Buses.of(name=["town"], load_mw=load_mw, profile="shape"),
        Branches.of(),
        Generators.of(),
        Renewables.of(name=["wind"], bus="town", capacity_mw=site_mw, profile="Shape"),
        storage=StorageUnits.of(
            name=["lake"], bus="town", power_mw=9, energy_mwh=9, inflow_mw=inflow_mw, profile="shape"
        ),
    )
    (folder / "profiles.csv").write_text("\n".join(["shape", *cells.split()]))
    return read_profiles(ProfileSettings(table="profiles.csv"), ["shape"], folder / "study.toml", network=network)


@pytest.mark.parametrize(
    ("cells", "size"),
    [
        ("60 120 80", {"load_mw": 100}),
        ("0.6 85 0.7", {"load_mw": 4000}),
        ("2.1 3.4 2.5", {"load_mw": 3}),
        ("0 35 12", {"site_mw": 900}),
        ("0 1.9 0.4", {"site_mw": 2}),
        ("20 90 10", {"inflow_mw": 40}),
    ],
)
def test_megawatts_and_bare_per_cent_are_refused(tmp_path, cells, size):
    with pytest.raises(InputError, match=r"row 3, column shape: the profile reaches .* is a factor"):
        read(tmp_path, cells, **size)


@pytest.mark.parametrize(
    ("cells", "size", "highest"),
    [
        ("1.2 1.6", {"load_mw": 2}, 1.6),
        ("1.2 3", {"load_mw": 100}, 3),
        ("60% 120%", {"load_mw": 100}, 1.2),
        ("60 120", {"load_mw": 1}, 120),
        ("0 1.05", {"site_mw": 2}, 1.05),
        ("0.1 9 0.2 0.1", {"inflow_mw": 40}, 9),
    ],
)
def test_growth_floods_and_megawatts_on_one_megawatt_are_factors(tmp_path, cells, size, highest):
    assert read(tmp_path, cells, **size).columns["shape"].max() == highest


@pytest.mark.parametrize("example", ["appraisal-small", "tree-small", "stages-small"])
def test_a_site_needs_a_profile_which_may_be_constant(tmp_path, example):
    study = copy_example(example, tmp_path)
    original = load_study(study).network.renewables
    rows = [
        f"{name},{bus},{mw}" for name, bus, mw in zip(original.name, original.bus, original.capacity_mw, strict=True)
    ]
    (study.parent / f"{example}-network/renewables.csv").write_text("\n".join(["name,bus,capacity_mw", *rows]))
    study.write_text(
        "".join(line for line in study.read_text().splitlines(True) if not line.startswith("renewables ="))
    )
    assert "profiles.renewables: this key is required" in (fault := faults_of(study))
    assert original.name[0] in fault
    loaded = load_study(study, {"profiles.renewables": "constant"})
    profiles = loaded.horizon.futures[0].year.profiles
    assert profiles.of(["constant"]).ravel().tolist() == [1] * profiles.steps


@pytest.mark.parametrize("example", ["tree-small", "tso-dso-small"])
def test_a_plan_with_storage_refuses_a_missing_row(tmp_path, example):
    study = copy_example(example, tmp_path)
    header, *rows = (table := study.parent / f"{example}-profiles.csv").read_text().splitlines()
    step_h = load_study(study).horizon.futures[0].year.settings.step_h
    times = [datetime(2030, 1, 1) + timedelta(hours=step_h * (at + (at > 1))) for at in range(len(rows))]
    table.write_text("\n".join([f"time,{header}", *(f"{time},{row}" for time, row in zip(times, rows, strict=True))]))
    assert "row 4: the profile has a gap" in faults_of(study)
