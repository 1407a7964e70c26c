"""Costs and present values. Years count from 0, and each is paid at its start."""

from typing import NamedTuple

import numpy as np


class Cost(NamedTuple):
    """What a whole project costs."""

    capital: float = 0.0
    per_year: float = 0.0
    per_h: float = 0.0


def discount(rate: float, year: float) -> float:
    return float((1 + rate) ** -year)


def annuity(rate: float, years: int) -> float:
    """The present value of 1 in each of these years."""
    return float(np.sum((1 + rate) ** -np.arange(years, dtype=float)))


def annuity_in_arrears(rate: float, years: int) -> float:
    """Likewise, if each is paid at the end of its year."""
    return annuity(rate, years) / (1 + rate)


def ramp(rate: float, years: int) -> float:
    """The present value of a payment that grows evenly from 0, and would reach 1 in the year after the last."""
    elapsed = np.arange(years, dtype=float)
    return float(np.sum((1 + rate) ** -elapsed * elapsed / years))


def perpetuity(rate: float) -> float:
    return 1 + 1 / rate
