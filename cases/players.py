"""Who plays a study's game, and which of their coalitions are solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from .errors import MAX_BUDGET, MAX_EXACT_PLAYERS, MAX_PLAYERS, MAX_SAMPLED_MEMBERSHIPS, Faults, nearest
from .projects.options import Project
from .sections import Positive, Section

MIN_BUDGET_PER_PLAYER = 8
"""With fewer coalitions, too few are left after the fit to estimate its error from."""


class GameSettings(Section):
    method: Literal["exact", "plan", "screen", "sampled"] = Field(default="exact", description="Which coalitions")
    keep: int | None = Field(
        default=None, ge=1, le=MAX_EXACT_PLAYERS, description="After screening, play the exact game among this many"
    )
    budget: int | None = Field(default=None, ge=2, le=MAX_BUDGET, description="The most coalitions to sample")
    seed: int = Field(default=0, ge=0, description="Decides which coalitions are sampled")
    target_error: Positive | None = Field(
        default=None, description="Stop sampling once no standard error is larger, in the values' units"
    )

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
        if self.keep is not None and self.method != "screen":
            raise ValueError('keep needs method = "screen"')
        if self.method != "sampled" and (self.budget or self.target_error):
            raise ValueError('budget and target_error need method = "sampled"')
        if self.method == "sampled" and self.budget is None:
            raise ValueError('method = "sampled" needs a budget: the most coalitions to solve')
        return self

    def fault_with(self, player_count: int) -> str | None:
        """Why the method cannot be used with this many players, if so."""
        if self.method == "exact" and player_count > MAX_EXACT_PLAYERS:
            return (
                f"an exact game has at most {MAX_EXACT_PLAYERS} players, not {player_count}. Use "
                'game.method = "sampled" with a budget, or "screen" with keep, or fewer players'
            )
        if player_count > MAX_PLAYERS:
            return f"a game has at most {MAX_PLAYERS:,} players, not {player_count:,}. List fewer, or group them"
        if (self.budget or 0) * player_count > MAX_SAMPLED_MEMBERSHIPS:
            return f"the budget times the players may be {MAX_SAMPLED_MEMBERSHIPS:,} at most. Lower one of them"
        if self.budget and self.budget < (least := min_budget(player_count)):
            return f"a sampled game of {player_count} players needs a budget of {least} or more, not {self.budget}"
        return None

    def max_coalitions(self, player_count: int) -> int:
        screened = min(2 + 2 * player_count, 2**player_count)
        return {
            "exact": 2**player_count,
            "plan": min(2, screened),
            "screen": screened + max(2 ** (kept := min(self.keep or 0, player_count)) - kept - 1, 0),
            "sampled": min((self.budget or 0) // 2 * 2, 2**player_count),
        }[self.method]


def min_budget(player_count: int) -> int:
    return min(MIN_BUDGET_PER_PLAYER * player_count, 1 << player_count)


@dataclass(frozen=True)
class Player:
    name: str
    description: str
    options: tuple[int, ...]


def resolve_players(
    options: Sequence[Project[Any]], groups: dict[str, list[str]], study_file: str, faults: Faults
) -> tuple[Player, ...]:
    """Each option plays alone unless a group holds it. A group stands where its first option does."""
    position = {option.name: index for index, option in enumerate(options)}
    group_of: dict[str, str] = {}
    players = []
    for group, names in groups.items():
        place = f"{study_file}: groups.{group}"
        if group in position and group not in names:
            faults.add(place, "an option outside the group has this name")
        for name in names:
            if name not in position:
                faults.add(place, f"there is no option '{name}'{nearest(name, position)}")
            elif name in group_of:
                faults.add(place, f"'{name}' is already in the group '{group_of[name]}'")
            group_of[name] = group
        description = ", ".join(names) if len(names) <= 4 else f"{', '.join(names[:3])} and {len(names) - 3} more"
        players.append(Player(group, description, tuple(sorted(position.get(name, 0) for name in names))))
    players += [
        Player(each.name, each.description, (at,)) for at, each in enumerate(options) if each.name not in group_of
    ]
    return tuple(sorted(players, key=lambda player: player.options))
