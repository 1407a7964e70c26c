"""Each stated limit holds for every kind and command, with one message that names it."""

import pytest
from typer.testing import CliRunner

from gridworth.workflow import InputError
from gridworth.workflow.cli import app

from support import faults_of, flexibility


def test_scenarios_times_outages(monkeypatch):
    monkeypatch.setattr("gridworth.cases.errors.MAX_STATES", 8)
    changes = {
        "appraisal-small": {"scenarios": [{"name": "dry"}, {"name": "wet"}]},
        "five-bus-cost": {},
        "tree-small": {},
    }
    for example, keys in changes.items():
        assert "states, and the limit is 8" in faults_of(example, keys)


@pytest.mark.parametrize(
    "game", [{"method": "sampled", "budget": 2_000_000}, {"method": "sampled"}, {"method": "sample"}]
)
def test_a_faulty_game_is_not_held_to_the_limit_of_an_exact_one(game):
    options = [flexibility(f"F{at}-", "all") for at in range(5)]
    [fault] = faults_of("five-bus", {"game": game, "options": options}).splitlines()
    assert "at most 22 players" not in fault


def test_submit_checks_the_memory_of_every_point(tmp_path, monkeypatch):
    def memory_bytes(study, *, plain):
        return study.settings.network.load_scale * 3e9, 0.0

    monkeypatch.setattr("gridworth.cases.studies.investment.study.InvestmentStudy.memory_bytes", memory_bytes)
    (profile := tmp_path / "site.toml").write_text('cores = 1\nmemory = "4G"\nwalltime = "01:00:00"\n')
    words = [
        "submit",
        "five-bus",
        f"--cluster={profile}",
        f"--out={tmp_path / 'out'}",
        "--sweep=network.load_scale=1,2",
    ]
    with pytest.raises(InputError, match=r"with network.load_scale = 2: .* at least 6.0 GB"):
        CliRunner().invoke(app, [*words, "--dry-run"], catch_exceptions=False)
