"""The estimate of time and memory. How close it comes is a matter for benchmarks/estimates.py."""

import pytest

from gridworth.workflow import load_study
from gridworth.workflow.check import check_file, summary_text


def estimate(name, keys=None, *, plain=False):
    return load_study(name, keys).estimate(plain=plain)


@pytest.mark.parametrize("name", ["five-bus", "appraisal-small", "redispatch-small", "tree-small", "tso-dso-small"])
def test_check_gives_every_kind_an_estimate(name):
    summary = check_file(name, {})
    assert 0 < summary["estimate"]["cpu_s"] < 60
    assert f"{summary['estimate']['cpu_s']} seconds of CPU time" in summary_text(name, summary)


@pytest.mark.parametrize(
    ("name", "lighter"),
    [
        ("appraisal-small", {"game.method": "screen"}),
        ("appraisal-small", {"security.contingencies": "none"}),
        ("five-bus", {"model": "dc"}),
        ("redispatch-small", {"congestion.players": [1, 2]}),
    ],
)
def test_less_work_is_estimated_to_take_less_time(name, lighter):
    assert estimate(name, lighter).game_s < estimate(name).game_s < estimate(name, plain=True).game_s


def test_check_says_why_the_default_method_is_a_sample():
    summary = check_file("redispatch-118", {"congestion.players": list(range(1, 31))})
    assert summary["method"] == "sampled"
    assert "30 players are too many" in summary_text("it", summary)


def test_a_sampled_game_with_dates_is_estimated_with_the_games_of_its_fleets():
    def game_s(later_year):
        options = [
            {"name": f"cable {at}", "type": "dc-line", "from_bus": "moor", "to_bus": "city", "rating_mw": 50}
            | {"commissioning_year": 2030 if at < 2 else later_year}
            for at in range(6)
        ]
        keys = {"game.method": "sampled", "game.budget": 48, "options": options, "option_table": None}
        return estimate("appraisal-small", keys).game_s

    # Two projects serve alone for the first five years, and the other four for the last five.
    assert game_s(2035) == pytest.approx(2 * game_s(2030))
