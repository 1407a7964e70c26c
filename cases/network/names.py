"""Names that tell elements of different kinds apart, and the long names that a file gives them."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..arrays import Texts


def long_names_by_name(names: Iterable[object], texts: Iterable[object]) -> dict[str, str]:
    """For those elements whose text says more than their name. Anything but text is a blank."""
    words = (" ".join(text.split()) if isinstance(text, str) else "" for text in texts)
    return {str(name): text for name, text in zip(names, words, strict=True) if text not in ("", "nan", str(name))}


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
