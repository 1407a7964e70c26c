"""Alternatives and prerequisites: which projects, or which players, can be built together."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Flags, Indices, digest
from ..errors import Faults, nearest
from .options import Project

BETWEEN_NAMES = re.compile(r"\s*[,;\n]\s*")


class Relations(NamedTuple):
    """Pairs of positions, of options or of players. Each array has a row for each pair."""

    exclusive: Indices
    """At most one of the two is built. The lower position stands first."""
    required: Indices
    """The first is built only with the second. Chains are followed, so all that it needs is listed."""

    @staticmethod
    def of(options: Sequence[Project[Any]], owner: Sequence[int] | None = None) -> "Relations":
        """Among the options or, given the player of each, among the players."""
        own = range(len(options)) if owner is None else owner
        rivals = {frozenset((own[at], own[other])) for at, each in enumerate(options) for other in each.excludes}
        direct = dict[int, set[int]]()
        for at, option in enumerate(options):
            direct.setdefault(own[at], set()).update(own[other] for other in option.requires)
        required = [(at, other) for at in direct for other in _reached(direct, at) - {at}]
        return Relations(_pairs((min(each), max(each)) for each in rivals), _pairs(required))

    @property
    def bind(self) -> bool:
        return bool(len(self.exclusive) or len(self.required))

    def allows(self, is_built: Flags) -> Flags:
        """The last axis is by option or by player, and the result has the others."""
        clashes = is_built[..., self.exclusive].all(axis=-1).any(axis=-1)
        lacks = (is_built[..., self.required[:, 0]] & ~is_built[..., self.required[:, 1]]).any(axis=-1)
        return np.asarray(~(clashes | lacks))

    def in_words(self, names: Sequence[str]) -> list[str]:
        rules = [f"{names[one]} excludes {names[other]}" for one, other in self.exclusive.tolist()]
        return rules + [f"{names[one]} requires {names[other]}" for one, other in self.required.tolist()]

    def digests(self) -> dict[str, str]:
        """For the fingerprint of a study whose solves they bind."""
        return {"the alternatives and prerequisites": digest([each.tolist() for each in self])} if self.bind else {}

    def faults(self, names: Sequence[str]) -> dict[str, str]:
        """By the name of each that can never be built, why."""
        found = {names[one]: "its own options exclude each other" for one, other in self.exclusive if one == other}
        for at in np.unique(self.required[:, 0]):
            needed = np.append(at, self.required[self.required[:, 0] == at, 1])
            for pair in self.exclusive[np.isin(self.exclusive, needed).all(axis=1)]:
                if others := [f"'{names[each]}'" for each in pair if each != at and pair[0] != pair[1]]:
                    clash = "which exclude each other" if len(others) > 1 else "and one of the two excludes the other"
                    found.setdefault(names[at], f"it requires {' and '.join(others)}, {clash}")
        return {name: f"it can never be built, as {cause}" for name, cause in found.items()}


def _pairs(pairs: Iterable[tuple[int, int]]) -> Indices:
    return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)


def _reached(direct: Mapping[int, set[int]], start: int) -> set[int]:
    found, latest = {start}, {start}
    while latest := {other for at in latest for other in direct[at]} - found:
        found |= latest
    return found


def with_relations(
    options: Sequence[Project[Any]], groups: Mapping[str, Sequence[str]], places: Mapping[str, str], faults: Faults
) -> tuple[Project[Any], ...]:
    """With the positions of those that each excludes and requires. `places` are by the name of an option's entry.

    A name is that of an option, of a group, or of an entry with several sites, and never means the project itself.
    Equal circuits share the name of the first: to exclude it is to exclude all, and to require it is to require one.
    """
    if not any(each.terms.excludes or each.terms.requires for each in options):
        return tuple(options)
    shared = dict[str, set[int]]()
    for at, option in enumerate(options):
        for label in (option.terms.name.strip(), option.terms.type):
            shared.setdefault(label, set()).add(at)
    known = shared | {option.name: {at} for at, option in enumerate(options)}
    known |= {group: {at for name in names for at in known.get(name, ())} for group, names in groups.items()}

    def named(at: int, key: str) -> tuple[int, ...]:
        terms, found = options[at].terms, set[int]()
        names, place = getattr(terms, key) or [], f"{places[terms.name]}: {key}"
        if isinstance(names, str):
            names = [names] if names in known else filter(None, BETWEEN_NAMES.split(names))
        for name in names:
            own = known.get(name, set())
            if key == "excludes" and name == options[min(own, default=at)].terms.name:
                own = own | shared[name.strip()]
            if name not in known:
                faults.add(place, f"there is no option or group '{name}'{nearest(name, known)}")
            elif own == {at} and name == terms.name:
                faults.add(place, "it names itself")
            found |= own
        return tuple(sorted(found - {at}))

    related = tuple(
        replace(option, excludes=named(at, "excludes"), requires=named(at, "requires"))
        for at, option in enumerate(options)
    )
    entry_of = {option.name: option.terms.name for option in options}
    for name, cause in Relations.of(related).faults(list(entry_of)).items():
        faults.add(places[entry_of[name]], cause)
    return related
