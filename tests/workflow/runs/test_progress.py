"""The forecast of the time left."""

import queue
import re
from types import SimpleNamespace

import pytest

from gridworth.workflow.runs import progress
from gridworth.workflow.runs.progress import Forecast


def test_an_opening_burst_of_inferred_coalitions_is_forgotten():
    forecast = Forecast(558)
    for second in range(1, 201):
        pending = 207 - second
        forecast.update(second, pending)
        if second >= 4:
            assert forecast.left_s == pytest.approx(pending)


def test_inferences_that_keep_coming_count_towards_the_pace():
    forecast = Forecast(1000)
    for second in range(1, 51):
        forecast.update(second, 1000 - 10 * second)
    assert forecast.left_s == pytest.approx(50)


def test_two_cold_solves_give_no_forecast():
    forecast = Forecast(100)
    forecast.update(60, 98)
    assert forecast.left_s is None


@pytest.fixture
def display(monkeypatch):
    """A display whose clock is moved by hand, and the last line that it has printed by then."""
    now_s, lines = [0.0], []
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now_s[0], strftime=lambda _: ""))
    monkeypatch.setattr(shown := progress.LineProgress(), "say", lines.append)

    def line_at(second, change):
        now_s[0] = second
        change()
        return lines[-1].removeprefix("[] ")

    return shown, line_at


def counts(solved):
    return {"solved": solved, "inferred": 0, "failed": 0, "pending": 100 - solved}


def test_the_time_to_go_is_an_estimate_until_there_is_a_pace(display):
    shown, line_at = display
    shown.expect(before_s=100, game_s=500, after_s=60)
    estimated = "(an estimate from the study's size)"
    assert line_at(0, lambda: shown.show_activity("Survey", 0, 8)) == f"Survey, about 0:11:00 left {estimated}"
    assert line_at(20, lambda: shown.show_activity("Survey", 4, 8)) == (
        f"Survey, about 0:00:20 left, and then about 0:09:20 {estimated}"
    )
    shown.begin("Game", counts(0))
    assert line_at(60, lambda: shown.update(counts(1))).endswith(f"0 failed, about 0:10:00 left {estimated}")
    assert line_at(120, lambda: shown.update(counts(50))).endswith(f"0:01:40 left, and then about 0:01:00 {estimated}")
    assert line_at(140, lambda: shown.update(counts(100))).endswith("0 failed")
    assert line_at(160, lambda: shown.update(counts(100))).endswith(f"0 failed, about 0:08:20 left {estimated}")
    shown.end()
    assert line_at(180, lambda: shown.show_activity("Why")) == f"Why, about 0:00:40 left {estimated}"
    assert line_at(560, lambda: shown.show_activity("Why")) == f"Why, about 0:01:40 left {estimated}"


def test_lines_go_on_while_the_driver_is_inside_one_solve(monkeypatch):
    monkeypatch.setattr(progress, "FIRST_SILENCE_S", 0.0)
    monkeypatch.setattr(progress, "TICK_S", 0.01)
    shown, lines = progress.LineProgress(), queue.Queue()
    monkeypatch.setattr(shown, "say", lines.put)
    shown.expect(3600.4, 0, 0)
    with shown.ticking():
        for _ in range(2):
            assert re.search(r"At work, about (1:00|0:59):\d\d left \(an estimate", lines.get(timeout=30))
