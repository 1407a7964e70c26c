"""Names that tell elements of different kinds apart."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Texts


def told_apart(names_by_noun: Mapping[str, Texts]) -> Texts:
    """All names in their order. One that an earlier kind has too gets its own noun in front, as in "store 7"."""
    given, found = {name for names in names_by_noun.values() for name in names.tolist()}, dict[str, None]()
    for noun, names in names_by_noun.items():
        for own in names.tolist():
            name = own
            while name in found or (name != own and name in given):
                name = f"{noun} {name}"
            found[name] = None
    return np.array([*found], dtype=str)
