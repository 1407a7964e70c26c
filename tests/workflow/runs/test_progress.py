"""The forecast of the time left."""

import pytest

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
