"""Numbers as people write them: with a decimal point or comma, and perhaps with marks between the thousands."""

import math
import re
from collections.abc import Callable
from typing import Any

NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<mark>[.,' \u00a0\u202f\u2009\u2019])\d{3}((?P=mark)\d{3})*)"
    r"((?!(?P=mark))(?P<point>[.,])(?P<decimals>\d+))?"
)


def ungrouped(found: re.Match[str]) -> float:
    """The value of a number that is `GROUPED` in thousands."""
    return float(f"{found['whole'].replace(found['mark'], '')}.{found['decimals'] or 0}")


def number_reader(texts: list[str], *, comma_separated: bool) -> Callable[[Any], float]:
    """A reader for one table's numbers. A mark that could also group thousands needs the others to settle it."""
    bare = (text.removesuffix("%").rstrip() for text in set(texts))
    clear = [text for text in bare if not MAYBE_THOUSANDS.fullmatch(text)]
    grouped = list(filter(None, map(GROUPED.fullmatch, clear)))
    grouping, decimal = ({each[name] for each in grouped} for name in ("mark", "point"))
    commas_seen = "," in decimal or any(COMMA_NUMBER.fullmatch(text) for text in clear)
    points_seen = "." in decimal or any("." in text and NUMBER.fullmatch(text) for text in clear)

    def as_number(cell: Any) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool) and not math.isnan(cell):
            return float(cell)
        text = str(cell).replace("\N{MINUS SIGN}", "-")
        if MAYBE_THOUSANDS.fullmatch(text):
            mark, is_seen_as_decimal = (",", commas_seen) if "," in text else (".", points_seen)
            if mark in grouping and not is_seen_as_decimal:
                return float(text.replace(mark, ""))
            is_decimal = (mark == "." and comma_separated) or (is_seen_as_decimal and commas_seen != points_seen)
            if not is_decimal or mark in grouping:
                raise ValueError(f"'{cell}' could be a decimal or thousands; write numbers without thousands marks")
        elif found := GROUPED.fullmatch(text):
            return ungrouped(found)
        if COMMA_NUMBER.fullmatch(text):
            text = text.replace(",", ".")
        if not NUMBER.fullmatch(text):
            raise ValueError(f"expected a number, but found '{str(cell)[:80]}'")
        return float(text)

    return as_number
