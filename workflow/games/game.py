"""All that the workflow knows of a game."""

import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats
from ...solvers.outcome import CoalitionSolver
from ...solvers.tasks import WorkerCache

SolverRecipe = Callable[[WorkerCache], CoalitionSolver]
"""Builds a game's solver on a worker. It travels with every task, so it must be small."""
SCOPES = {
    "exact": "",
    "plan": ", plan only",
    "screen": ", screening",
    "sampled": ", sampled",
    "listed": ", further coalitions",
}


@dataclass(frozen=True)
class Quantity:
    label: str
    units: str
    is_maximum: bool = False
    """Whether a game's value is the largest among its parts. Otherwise it is their weighted sum."""


class Part(NamedTuple):
    """A share of the problem that has no decision in common with the rest, such as a scenario."""

    name: str = "the whole study"
    weight: float = 1.0
    players: tuple[int, ...] = ()
    """In a summed game, the only players that matter to this part. Bit k of its coalitions stands for `players[k]`."""


@dataclass(frozen=True)
class Summed:
    """Marks a game whose parts are games of their own, each among a few of its players.

    The others add nothing to a part, so the parts' Shapley values, PINT and TOOT all add up to the game's.
    """

    games: int
    sampled: int = 0
    """How many of them are sampled."""
    solves: int = 0
    """Stated only by folders whose solve log holds the sums instead of the solves."""


@dataclass(frozen=True)
class Game:
    title: str
    players: tuple[str, ...]
    descriptions: tuple[str, ...]
    metrics: dict[str, Quantity]
    """What each outcome measures, with "objective" first."""
    metric: str
    """The one that is shared out."""
    decisions: tuple[Quantity, ...]
    players_relax: bool
    """True if a player that joins can only lower the objective, and False if it can only raise it."""
    facts: dict[str, Any] = field(default_factory=dict)
    """JSON data for the kind's own tables."""
    method: str = "exact"
    is_monotone: bool = True
    """False if a player that joins may move the objective either way, so that the lattice check does not apply."""
    minimised: str = "objective"
    """The metric that each solve minimises, by which the lattice check goes."""
    caps: tuple[str, ...] = ()
    """Metrics that bound a solve wherever they are above 0. Players tighten them, so that solve is not checked."""
    harmful: tuple[str, ...] = ()
    """The players of a monotone game that may move it either way nevertheless, as a new circuit does."""
    parts: tuple[Part, ...] = (Part(),)
    is_convex: bool = True
    """If not, a solve may end in a local optimum, and the solver has a method `restart`."""
    floor: float | None = None
    """No part's objective can be lower."""
    summed: Summed | None = None
    has_own_samples: bool = False
    """Whether parts are sampled each on its own. The game's table then lists only the screening."""
    reason: str = ""
    """Why the method was chosen, unless the study names it."""
    account_count: int = 0
    """How many `accounts` each outcome has."""

    def to_json(self) -> dict[str, Any]:
        """Of the parts it gives only the count, since there may be thousands."""
        return asdict(replace(self, parts=())) | {"parts": len(self.parts)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Game":
        typed: dict[str, Any] = {
            "players": tuple(data["players"]),
            "descriptions": tuple(data["descriptions"]),
            "parts": (Part(),) * data.get("parts", 1),
            "caps": tuple(data.get("caps", ())),
            "harmful": tuple(data.get("harmful", ())),
            "summed": Summed(**data["summed"]) if data.get("summed") else None,
            "metrics": {name: Quantity(**quantity) for name, quantity in data["metrics"].items()},
            "decisions": tuple(Quantity(**quantity) for quantity in data["decisions"]),
        }
        return cls(**{**data, **typed})

    def summed_from(self, parts: Sequence[Part]) -> "Game":
        return replace(self, parts=tuple(parts), summed=Summed(len(parts)))

    def players_of(self, part: Part) -> tuple[int, ...]:
        return part.players if self.summed else tuple(range(len(self.players)))

    @property
    def is_played_by_part(self) -> bool:
        """Whether each part has a table of its own, from which its share of the values comes."""
        return bool(self.summed) or self.has_own_samples

    @property
    def mask_bits(self) -> int:
        """How many players the coalition of a solve may have."""
        return max(len(part.players) for part in self.parts) if self.summed else len(self.players)

    @property
    def lists_every_coalition(self) -> bool:
        return self.method == "exact" and not self.summed

    @property
    def player_noun(self) -> str:
        return "option" if self.players_relax else "congested branch's limit"

    @property
    def sign(self) -> int:
        """v(S) = sign * (metric of S - metric of the empty coalition)."""
        return -1 if self.players_relax else 1

    @property
    def shared(self) -> Quantity:
        """What v(S) measures."""
        metric = self.metrics[self.metric]
        return Quantity(f"{'reduction' if self.players_relax else 'rise'} in {metric.label}", metric.units)

    @property
    def can_harm(self) -> Flags:
        return np.array([name in self.harmful for name in self.players], dtype=bool)

    @property
    def weights(self) -> Floats:
        return np.array([part.weight for part in self.parts])

    def combined(self, metric: str, by_part: Floats) -> Floats:
        """From a metric by part and coalition, the same by coalition."""
        if self.metrics[metric].is_maximum:
            return by_part.max(axis=0)
        return (self.weights[:, None] * by_part).sum(axis=0)

    def played(self, method: str, players: tuple[int, ...]) -> "Game":
        """The game among some of its players, by a method of [game]."""
        names, descriptions = (tuple(labels[at] for at in players) for labels in (self.players, self.descriptions))
        scope = SCOPES[method]
        scope += f", best {len(names)} of {len(self.players)}" if len(names) < len(self.players) else ""
        return replace(self, title=self.title + scope, players=names, descriptions=descriptions, method=method)

    def of_part(self, part: Part, method: str) -> "Game":
        """The game that a part is on its own."""
        return replace(self.played(method, self.players_of(part)), parts=(Part(),), summed=None, has_own_samples=False)

    def names(self, coalition: int) -> str:
        """Of its members, in a form that `shlex.split` reads back."""
        return " ".join(name for at, name in enumerate(self._quoted_players) if coalition >> at & 1) or "(no player)"

    @cached_property
    def _quoted_players(self) -> list[str]:
        escaped = (re.sub(r'["\\]', r"\\\g<0>", name) for name in self.players)
        return [name if re.fullmatch(r"\w[\w.:/+-]*", name) else f'"{name}"' for name in escaped]
