"""Numbers as messages and reports print them."""

import math
from collections.abc import Iterable

SIGNIFICANT_DIGITS = 5
MILLION = 1e6


def decimals_for(values: Iterable[float]) -> int:
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if largest >= 10**SIGNIFICANT_DIGITS:
        return 0
    return min(max(SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)), 1), 3) if largest else 1


def number(value: float, decimals: int | None = None) -> str:
    """A dash where there is no value."""
    if math.isnan(value):
        return "-"
    return f"{value:z,.{decimals_for([value]) if decimals is None else decimals}f}"


def amount(value: float, units: str, like: float | None = None) -> str:
    """For a sentence: "5,705.7 million GBP". `like` is a larger amount whose precision it should share."""
    size = abs(value if like is None or not math.isfinite(like) else like)
    scale, word = (MILLION, " million") if size >= MILLION else (1.0, "")
    return f"{number(value / scale, decimals_for([size / scale]))}{word} {units}"


def printable(text: str) -> str:
    """With a blank for each line break or control character, so that it fits in a comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
