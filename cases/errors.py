"""Input faults, gathered so that the user sees all of them at once."""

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
    return ", ".join(listed[:most]) + f" and {len(listed) - most:,} more" * (len(listed) > most)
