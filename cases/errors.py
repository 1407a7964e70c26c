"""Input faults, gathered so that the user sees all of them at once, and the limits on input.

Each limit is far above real use, and is checked before the work that it guards against.
"""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

MAX_FAULTS_SHOWN = 50


class InputError(Exception):
    """Bad input. Each of `faults` names a file, a place in it and the cause."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        hidden = len(self.faults) - MAX_FAULTS_SHOWN
        return "\n".join([*self.faults[:MAX_FAULTS_SHOWN], *([f"... and {hidden} more"] if hidden > 0 else [])])


class Faults:
    """Collects faults until `raise_any`."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, place: object, cause: str) -> None:
        self.found.append(f"{place}: {cause}")

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the faults of an InputError raised in the block, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.faults)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))


def nearest(name: object, valid: Iterable[object]) -> str:
    """The end of a message about an unknown `name`: the closest valid name, or else the first few."""
    choices = [str(choice) for choice in valid]
    if close := difflib.get_close_matches(str(name), choices, n=1):
        return f"; did you mean '{close[0]}'?"
    if not choices:
        return ""
    return f"; choose from {', '.join(choices[:12])}{', ...' if len(choices) > 12 else ''}"


def count_of(count: int, noun: str, plural: str = "") -> str:
    """'1 bus', '2,383 buses'."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def some_of(names: Iterable[object], most: int = 10) -> str:
    listed = [str(name) for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most:,} more" if len(listed) > most else "")


PROBABILITY_TOLERANCE = 1e-4
"""By how much probabilities may miss a sum of 1."""
LARGEST_LIKELY_FACTOR = 5
"""A larger factor on a load or an output is probably in MW or in per cent."""
MAX_FILE_BYTES = 500_000_000
"""Also for a workbook once it is unpacked."""
MAX_TOML_BYTES = 10_000_000
MAX_TABLE_CELLS = 20_000_000
MAX_NESTING = 40
"""Of tables and lists in TOML, and of brackets in a MATPOWER case."""
MAX_EXACT_PLAYERS = 22
MAX_PLAYERS = 10_000
MAX_BUDGET = 1_000_000
MAX_SAMPLED_MEMBERSHIPS = 200_000_000
"""The budget times the players."""
MAX_CELLS = 2**23
"""A game's parts times its coalitions. Beyond this, several scenarios or blocks make one part."""
MAX_STATES = 1_000_000
"""Scenarios times outages, with the intact grid counted as one."""
MAX_TREE_NODES = 1000
MAX_POST_FAULT_POINTS = 1_000_000_000
"""A tree's nodes times steps times outages."""


def state_count_fault(scenario_count: int, outage_count: int) -> str | None:
    if (count := scenario_count * (1 + outage_count)) <= MAX_STATES:
        return None
    cause = f"{scenario_count:,} scenarios and {outage_count:,} outages make {count:,} states"
    return f"{cause}, and the limit is {MAX_STATES:,}; use fewer of either"
