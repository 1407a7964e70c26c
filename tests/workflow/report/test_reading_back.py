"""What gridworth writes can be read back, whatever the names and the currency hold."""

import csv
import json
import shlex
import tomllib
from xml.etree import ElementTree

import pytest
import xarray

from gridworth.workflow import load_study, open_results, run

from support import CASE, case_study, flexibility, long

CURRENCY = 'US$\n"k" = $1\x01'
NAMES = ["a", "b", "a b", '="x\\"\n', "'=y"]


def study_with(folder, **keys):
    case_study(folder, CASE)
    network = {"source": folder / "case.m", "load_scale": 1.5}
    return {"kind": "investment", "model": "dc", "objective": "cost", "currency": CURRENCY, "network": network, **keys}


def rows_of(file):
    with file.open(newline="", encoding="utf-8") as table:
        return list(csv.DictReader(table))


@pytest.mark.slow
def test_the_members_of_each_coalition_and_the_figures(tmp_path):
    results = run(
        study_with(tmp_path, options=[flexibility(name, 3, 5) for name in NAMES]), tmp_path / "out", workers=0
    )
    members = [shlex.split(row["members"]) for row in rows_of(tmp_path / "out/tables/coalitions.csv")]
    assert members[1:] == [results.player.values[each].tolist() for each in results.member.values[1:]]
    ranked = {row["player"] for row in rows_of(tmp_path / "out/tables/shapley.csv")}
    assert {name.removeprefix("'") for name in ranked} == set(NAMES)
    for figure in (tmp_path / "out/figures").iterdir():
        assert ElementTree.parse(figure).getroot().tag.endswith("svg")


@pytest.mark.slow
def test_the_proposed_options(tmp_path):
    run(study := study_with(tmp_path), tmp_path / "out", workers=0)
    proposed = tomllib.loads((tmp_path / "out/tables/proposed-options.toml").read_text())
    assert list(proposed) == ["options"]
    assert len(load_study(study | proposed).options) == len(proposed["options"]) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["five-bus", *map(long, ["garver", "tree-small", "tso-dso-small", "appraisal-small"])])
def test_results_are_saved_as_netcdf(example_run, tmp_path, name):
    results = open_results(example_run(name)[0])
    results.to_netcdf(tmp_path / "results.nc")
    saved = xarray.load_dataset(tmp_path / "results.nc")
    for variable in results.variables:
        assert saved[variable].attrs == results[variable].attrs
        assert json.dumps(saved[variable].values.tolist()) == json.dumps(results[variable].values.tolist())
    assert (json.loads(saved.attrs["study"]), saved.attrs["complete"]) == (results.attrs["study"], "true")
    assert results.attrs["complete"] is True
