"""The report's assumptions follow from the study, in every kind. No solve is needed for them."""

import pytest

from gridworth.workflow import load_study
from gridworth.workflow.kinds import kind_of
from gridworth.workflow.report.assumptions import assumptions
from gridworth.workflow.store.folder import open_store_for
from gridworth.workflow.store.ownership import Claim
from gridworth.workflow.store.results import read_results


def assumed(folder, example, keys):
    open_store_for(load_study(example, keys), Claim(folder), plain=False)
    results = read_results(folder, with_driver=False)
    return dict(assumptions(results, kind_of(results)))


@pytest.mark.parametrize(
    ("example", "keys", "name", "words"),
    [
        ("tree-small", {}, "Outages", ", each by itself: every branch"),
        ("tree-small", {"security.contingencies": "none"}, "Outages", "None is studied."),
        ("tree-small", {"security.islanding": "skip"}, "Outages", "would split the grid are left out"),
        ("tree-small", {"security.shedding": "preventive"}, "Security", "Load is shed beforehand"),
        ("tree-small", {"security.shedding": "after-outage"}, "Security", "share of the time: 0.001."),
        (
            "tree-small",
            {"security.shedding": "after-outage", "prices.load_curtailment": 4000},
            "Prices",
            "lost load 4,000 per MWh, an overload after an outage 800 per MW and hour",
        ),
        ("appraisal-small", {}, "Security", "is nobody's money, and is in no value. Load is lost for an outage only"),
        ("appraisal-small", {"security.shedding": "preventive"}, "Security", "Load is shed beforehand"),
        ("redispatch-small", {}, "Outages", "None is studied."),
        ("stages-small", {"security.rating_share": 0.6}, "Limits", "rating_share = 0.6 (only 60% of each"),
        ("stages-small", {"schedule.curtailment_price": 90}, "Schedule", "renewable output at 90 per MWh."),
        ("stages-small", {}, "Schedule", "No load is shed. A market has dispatched the units by the merit order."),
        ("stages-small", {"economics.discount_rate": 0.07}, "Economics", "at 7% a year over the study's stages"),
        ("tree-small", {"economics.payment": "year-start"}, "Economics", "fall due at its start"),
        ("appraisal-small", {"economics.years": 30}, "Economics", "over 30 years. Each year's fall due at its end."),
        ("redispatch-small", {"economics.years": 30}, "Unused by this kind", "economics"),
        ("tso-dso-small", {"security.rating_share": 0.9}, "Limits", "only 90% of each rating"),
        ("five-bus", {"security.generator_outages": "all"}, "Outages", "every DC line, every generator."),
        ("five-bus", {}, "Security", "by up to 200 MW each"),
        ("five-bus", {"objective": "cost"}, "Security", "the weight 0.994, and each outage 0.001."),
        ("five-bus", {"network.ignore": ["least-outputs"]}, "Ignored", "least-outputs"),
    ],
)
def test_each_rule_in_force_is_named(tmp_path, example, keys, name, words):
    assert words in assumed(tmp_path, example, keys)[name]


def test_a_schedule_has_no_price_of_lost_load(tmp_path):
    assert "lost load" not in assumed(tmp_path, "stages-small", {})["Prices"]


def test_a_price_table_is_named(tmp_path):
    name = load_study("five-bus-cost").network.generators.name[0]
    (tmp_path / "fuel.csv").write_text(f"name,cost_per_mwh\n{name},77\n")
    prices = assumed(tmp_path, "five-bus-cost", {"network.price_table": str(tmp_path / "fuel.csv")})["Prices"]
    assert "Generators have the prices of fuel.csv" in prices
