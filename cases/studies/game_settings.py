"""The section [game]: which coalitions are solved."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ..errors import MAX_BUDGET, MAX_EXACT_PLAYERS, MAX_PLAYERS, MAX_SAMPLED_MEMBERSHIPS
from ..sections import Positive, Section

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
