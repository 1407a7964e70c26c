"""What a network has that would change a result and that the study does not model: refused, unless it is ignored."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError


class Unmodelled(NamedTuple):
    name: str
    """As `network.ignore` lists it."""
    description: str
    """Such as "the unit commitment of 3 generators (coal, gas, oil)"."""


def refuse_unless_ignored(found: Sequence[Unmodelled], ignored: Sequence[str], study_file: str) -> None:
    if refused := [each for each in dict.fromkeys(found) if each.name not in ignored]:
        names = list(dict.fromkeys([*ignored, *(each.name for each in refused)]))
        listed = "".join(f"\n    {each.name}: {each.description}" for each in refused)
        raise InputError(
            f"{study_file}: network: this would change the result, and the study does not model it:{listed}\n"
            f"  To solve without it, paste this line at the top of the file (or its last part under [network]):\n"
            f"    network.ignore = {json.dumps(names)}"
        )
