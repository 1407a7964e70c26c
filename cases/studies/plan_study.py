"""What every study of a plan has, beyond its network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..arrays import Flags, Indices
from ..errors import Faults, nearest
from ..horizon.supply import Supply
from .plan_settings import PlanGameSettings, PlanSettings
from .plan_time import PlanTime
from .study import Settings, Study


@dataclass(frozen=True, eq=False)
class Roster:
    """The players of a plan's game. Each owns some of the kind's assets; those of no player are always available."""

    names: tuple[str, ...]
    descriptions: tuple[str, ...]
    owner: Indices
    """By asset; -1 for nobody."""

    def available(self, coalition: int) -> Flags:
        return np.array([player < 0 or bool(coalition >> player & 1) for player in self.owner.tolist()], dtype=bool)

    def users(self, is_used: Flags) -> int:
        """The coalition of the players that own any of these assets."""
        return sum(1 << player for player in set(self.owner[is_used].tolist()) - {-1})


@dataclass(frozen=True, eq=False)
class PlanStudy(Study):
    settings: PlanSettings
    time: PlanTime
    supply: Supply
    roster: Roster

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*Study.FREE_KEYS, "profiles.table")

    def fingerprint(self) -> dict[str, Any]:
        is_inferred = self.time.step_h != self.settings.profiles.step_h
        return (
            super().fingerprint()
            | self.time.profiles.digests()
            | ({"the time step": self.time.step_h} if is_inferred else {})
        )


def with_prices(settings: Settings, **prices: float) -> Settings:
    """With the prices as they were resolved, so that the report and the fingerprint show them."""
    return settings.model_copy(update={"prices": dict(settings)["prices"].model_copy(update=prices)})


def resolve_roster(
    game: PlanGameSettings,
    known: Mapping[str, Flags],
    rules: Mapping[str, Sequence[str]],
    study_file: Path,
    faults: Faults,
) -> Roster:
    """`known` gives the assets that each name stands for, and `rules` the names that each rule lists."""
    place, wanted = f"{study_file}: game.players", game.players
    if isinstance(wanted, str):
        if wanted not in rules:
            faults.add(place, f"unknown rule '{wanted}'{nearest(wanted, rules)} A list names players one by one")
        elif not rules[wanted]:
            faults.add(place, f"the study has no {wanted} to play")
        wanted = list(rules.get(wanted, ()))
    if isinstance(wanted, list) and len(set(wanted)) < len(wanted):
        faults.add(place, f"'{max(wanted, key=wanted.count)}' is listed twice")
    groups = {name: [name] for name in wanted} if isinstance(wanted, list) else wanted or {}
    owner = np.full(len(next(iter(known.values()), ())), -1)
    for player, (group, names) in enumerate(groups.items()):
        for name in names:
            if name not in known:
                faults.add(place, f"there is nothing named '{name}'{nearest(name, known)}")
            elif rivals := set(owner[known[name]].tolist()) - {-1, player}:
                faults.add(place, f"'{group}' and '{list(groups)[min(rivals)]}' both hold some of '{name}'")
            else:
                owner[known[name]] = player
    if groups and (fault := game.fault_with(len(groups))):
        faults.add(f"{study_file}: game", fault)
    return Roster(tuple(groups), tuple(", ".join(names) for names in groups.values()), owner)


def by_label(*labellings: Sequence[str]) -> dict[str, Flags]:
    """For each label, the assets that bear it in any of the labellings."""
    labels = np.array(labellings, dtype=str)
    return {label: (labels == label).any(axis=0) for label in dict.fromkeys(labels.ravel().tolist())}
