"""The five-bus games, end to end, against the published figures."""

import csv

import numpy as np
import pytest

from gridworth.workflow import load_study, open_results, run

from support import accept, long, shown


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, long(1), long(2)])
def test_the_four_reference_studies_agree(shared, workers):
    studies = sorted((shared / "studies/investment").glob("five-bus-*.toml"))
    assert len(studies) == 4
    accept(shared, studies, "--workers", str(workers))


@pytest.mark.slow
def test_all_256_coalitions_match_the_authors_result_file(shared, tmp_path):
    results = run(shared / "studies/investment/five-bus-worst-bus.toml", tmp_path, workers=0)
    with (shared / "reference/five-bus-coalitions.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["mask"]) for row in rows] == list(range(256))
    assert [" ".join(results.player.values[members]) for members in results.member.values] == [
        r["members"] for r in rows
    ]
    np.testing.assert_allclose(results.worst_bus, [float(row["published_worst_bus_mw"]) for row in rows], atol=0.05)
    np.testing.assert_allclose(results.objective, [float(row["independent_total_mw"]) for row in rows], atol=0.05)


@pytest.mark.slow
def test_the_bundled_example_gives_the_published_values_in_few_solves(five_bus_run):
    summary = shown(five_bus_run[0])
    values = dict(zip(summary["players"], summary["shapley"], strict=True))
    assert (values["L1-4"], values["F1"]) == pytest.approx((83.9, 64.3), abs=0.07)
    assert summary["solves"] <= 64
    assert summary["done"] == summary["coalitions"] == 256


@pytest.mark.slow
def test_the_cost_example_gives_the_published_costs_and_plan(tmp_path):
    results = run("five-bus-cost", tmp_path, workers=0)
    assert (results.objective.values[[0, -1]] / 1e5).round(3).tolist() == [0.621, 0.568]
    np.testing.assert_allclose(results.decided[-1], [0, 100, 100, 100, 0, 0, 100, 100], atol=1e-3)


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers(five_bus_run, tmp_path):
    in_process, on_two = run("five-bus", tmp_path, workers=0), open_results(five_bus_run[0])
    for name in ("objective", "status", "worst_bus", "decided", "shapley"):
        np.testing.assert_array_equal(in_process[name], on_two[name])


@pytest.mark.long
def test_the_fast_path_is_never_above_the_plain_one(five_bus_run, tmp_path):
    plain, fast = run("five-bus", tmp_path, workers=2, plain=True), open_results(five_bus_run[0])
    assert set(plain.status.values) == {"solved"}
    excess = (plain.objective - fast.objective).values
    assert excess.min() > -1e-3
    assert np.mean(excess < 1e-3) > 0.8


@pytest.mark.long
def test_polish_changes_nothing_where_the_fast_path_is_right(five_bus_run, tmp_path):
    polished = run(load_study("five-bus", {"solve.polish": True}), tmp_path, workers=0)
    np.testing.assert_allclose(polished.objective, open_results(five_bus_run[0]).objective, atol=1e-3)
    assert shown(tmp_path)["solver_seconds"] > 0
