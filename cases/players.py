"""Who plays a study's game, and which of their coalitions are solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from .arrays import Flags
from .errors import MAX_BUDGET, MAX_EXACT_PLAYERS, MAX_PLAYERS, MAX_SAMPLED_MEMBERSHIPS, Faults, count_of, nearest
from .projects.options import Project
from .sections import Name, Names, Positive, Section

MIN_BUDGET_PER_PLAYER = 8
"""With fewer coalitions, too few are left after the fit to estimate its error from."""
MANY_PARTS, MIN_BUDGET_PER_PLAYER_OF_MANY_PARTS = 24, 4
"""The errors of so many parts are estimated together, and the screening and two orders of joining do for each."""
ALWAYS_EXACT_PLAYERS = 8
MAX_EXACT_S, SAMPLE_S = 4 * 3600.0, 120.0
"""By default, a game is exact if it takes no longer than the first even without proofs. Else its sample may take the
second, as far as that lies between the least budget and the most that follows."""
MAX_DEFAULT_BUDGET_PER_PLAYER = 128

Method = Literal["exact", "plan", "screen", "sampled"]


class Choice(NamedTuple):
    """How a game is played."""

    method: Method
    budgets: tuple[int, ...]
    """By part, the most coalitions. In a sampled game, a part whose budget covers them all is exact."""
    reason: str = ""
    """Empty if the study names the method."""

    @property
    def solves(self) -> int:
        """The most pairs of a part and a coalition. Proofs spare many."""
        return sum(self.budgets)


class GameSettings(Section):
    method: Literal["auto", "exact", "plan", "screen", "sampled"] = Field(
        default="auto", description="Which coalitions. By default exact, or sampled if the study is too large for that"
    )
    keep: int | None = Field(
        default=None,
        ge=1,
        le=MAX_EXACT_PLAYERS,
        description="Then play the exact game: after a screening among this many, and after a plan among the players "
        "that it uses, which may be no more than this",
    )
    budget: int | None = Field(
        default=None, ge=2, le=MAX_BUDGET, description="The most coalitions to sample, on average over the parts"
    )
    seed: int = Field(default=0, ge=0, description="Decides which coalitions are sampled")
    target_error: Positive | None = Field(
        default=None, description="Stop sampling once no standard error is larger, in the values' units"
    )

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
        if self.keep is not None and self.method not in ("screen", "plan"):
            raise ValueError('keep needs method = "screen" or "plan"')
        if self.method != "sampled" and (self.budget or self.target_error):
            raise ValueError('budget and target_error need method = "sampled"')
        if self.method == "sampled" and self.budget is None:
            raise ValueError('method = "sampled" needs a budget: the most coalitions to solve')
        return self

    def fault_with(self, player_count: int, part_count: int = 1) -> str | None:
        """Why the method cannot be used with this many players, if so."""
        if self.method == "exact" and player_count > MAX_EXACT_PLAYERS:
            return (
                f"an exact game has at most {MAX_EXACT_PLAYERS} players, not {player_count}. Leave out "
                'game.method, or use "sampled" with a budget, or "screen" with keep, or fewer players'
            )
        if player_count > MAX_PLAYERS:
            return f"a game has at most {MAX_PLAYERS:,} players, not {player_count:,}. List fewer, or group them"
        if (self.budget or 0) * player_count > MAX_SAMPLED_MEMBERSHIPS:
            return f"the budget times the players may be {MAX_SAMPLED_MEMBERSHIPS:,} at most. Lower one of them"
        if self.budget and self.budget < (least := min_budget(player_count, part_count)):
            return f"a sampled game of {player_count} players needs a budget of {least} or more, not {self.budget}"
        return None

    def chosen(self, player_counts: Sequence[int], coalition_s: float) -> Choice:
        """`player_counts` are by part. `coalition_s` is what one coalition takes in all parts. It must come from the
        study's sizes and not from a clock, so that every run of a study chooses alike."""
        if self.method == "auto":
            return _by_size(player_counts, coalition_s)

        def budget(count: int) -> int:
            if self.method == "sampled":
                return min(max((self.budget or 0) // 2 * 2, min_budget(count, len(player_counts))), 1 << count)
            kept = min(self.keep or 0, count)
            screened = min(2 + 2 * count, 1 << count) + max((1 << kept) - kept - 1, 0)
            planned = min(1 + (1 << kept), 1 << count)
            return {"exact": 1 << count, "plan": planned, "screen": screened}[self.method]

        return Choice(self.method, tuple(map(budget, player_counts)))

    def max_coalitions(self, player_count: int, coalition_s: float = 0.0) -> int:
        """Of a game in one part."""
        return self.chosen([player_count], coalition_s).solves


def _by_size(player_counts: Sequence[int], coalition_s: float) -> Choice:
    most, all_coalitions = max(player_counts), tuple(1 << count for count in player_counts)
    players = f"{'up to ' if min(player_counts) < most else ''}{count_of(most, 'player')}"
    if most <= ALWAYS_EXACT_PLAYERS:
        return Choice("exact", all_coalitions, f"The game is exact, as it has only {players}.")
    why = f"{players} are too many for an exact one"
    if most <= MAX_EXACT_PLAYERS:
        exact_s = sum(all_coalitions) / len(player_counts) * coalition_s
        time = f"an estimated {exact_s / 3600:,.1f} hours" if exact_s > 5400 else f"an estimated {exact_s / 60:.2g} min"
        if exact_s <= MAX_EXACT_S:
            return Choice("exact", all_coalitions, f"The game is exact: {players} take {time} of CPU time at most.")
        why = f"an exact one of {players} may take {time} of CPU time"
    affordable = int(min(SAMPLE_S / max(coalition_s, 1e-9), MAX_SAMPLED_MEMBERSHIPS / most)) // 2 * 2
    budgets = tuple(
        min(max(affordable, min_budget(count)), MAX_DEFAULT_BUDGET_PER_PLAYER * count, 1 << count)
        if count > ALWAYS_EXACT_PLAYERS
        else 1 << count
        for count in player_counts
    )
    advice = f'Its budget is {max(budgets):,} coalitions; game.method = "sampled" takes another.'
    return Choice("sampled", budgets, f"The game is sampled, since {why}. {advice}")


class PlanGameSettings(GameSettings):
    players: Name | Names | None = Field(
        default=None, description="Who plays: a rule, or a list of groups, options and types. Default: no game"
    )


def min_budget(player_count: int, part_count: int = 1) -> int:
    per_player = MIN_BUDGET_PER_PLAYER if part_count < MANY_PARTS else MIN_BUDGET_PER_PLAYER_OF_MANY_PARTS
    return min(per_player * player_count, 1 << player_count)


@dataclass(frozen=True)
class Player:
    name: str
    description: str
    options: tuple[int, ...]


class Asset(NamedTuple):
    """Something that a player can own."""

    name: str
    description: str
    labels: tuple[str, ...] = ()
    """The names that it shares with others, such as that of its type."""

    @staticmethod
    def of(option: "Project[Any] | Asset") -> "Asset":
        if isinstance(option, Asset):
            return option
        return Asset(option.name, option.description, (option.terms.name.strip(), option.terms.type))


def resolve_players(
    options: Sequence[Project[Any] | Asset],
    groups: Mapping[str, Sequence[str]],
    study_file: str,
    faults: Faults,
    chosen: Sequence[str] | None = None,
) -> tuple[Player, ...]:
    """The `chosen` groups, options and labels play. By default each option plays alone unless a group holds it, and a
    group stands where its first option does."""
    assets, labelled = [Asset.of(option) for option in options], dict[str, list[int]]()
    for at, asset in enumerate(assets):
        for label in dict.fromkeys(asset.labels):
            labelled.setdefault(label, []).append(at)
    own = {asset.name: [at] for at, asset in enumerate(assets)}
    known, owner, players = labelled | own, dict[int, str](), list[Player]()
    if chosen is not None:
        known |= {name: found for name, found in labelled.items() if set(own.get(name, found)) <= set(found)}
    for player in groups if chosen is None else chosen:
        names = groups.get(player, [player])
        place = f"{study_file}: groups.{player}" if player in groups else f"{study_file}: game.players"
        if player in own and player not in names:
            faults.add(place, "an option outside the group has this name")
        for name in names:
            if name not in known:
                faults.add(place, f"there is no option '{name}'{nearest(name, known)}")
            elif rivals := [owner[at] for at in known[name] if at in owner]:
                faults.add(place, f"'{name}' is already in the group '{rivals[0]}'")
            owner |= dict.fromkeys(known.get(name, ()), player)
        description = ", ".join(names) if len(names) <= 4 else f"{', '.join(names[:3])} and {len(names) - 3} more"
        players.append(Player(player, description, tuple(sorted(at for name in names for at in known.get(name, [0])))))
    if chosen is not None:
        return tuple(players)
    players += [Player(each.name, each.description, (at,)) for at, each in enumerate(assets) if at not in owner]
    return tuple(sorted(players, key=lambda player: player.options))


def chosen_players(
    game: PlanGameSettings,
    assets: Sequence[Asset],
    rules: Mapping[str, Sequence[str]],
    groups: Mapping[str, Sequence[str]],
    study_file: Path,
    faults: Faults,
) -> tuple[Player, ...]:
    """Those of a plan's game. `rules` has the names that each of the kind's rules lists."""
    place, chosen, rules = f"{study_file}: game.players", game.players or [], {**rules, "groups": list(groups)}
    if isinstance(chosen, str):
        if chosen not in rules:
            faults.add(place, f"unknown rule '{chosen}'{nearest(chosen, rules)} A list names players one by one")
        elif not rules[chosen]:
            faults.add(place, f"the study has no {chosen} to play")
        chosen = list(rules.get(chosen, ()))
    if len(set(chosen)) < len(chosen):
        faults.add(place, f"'{max(chosen, key=chosen.count)}' is listed twice")
    return resolve_players(assets, groups, str(study_file), faults, [*dict.fromkeys(chosen)])


def available(roster: Sequence[Player], coalition: int, asset_count: int) -> Flags:
    """By asset. Those of no player are always available."""
    withheld = [at for number, player in enumerate(roster) if not coalition >> number & 1 for at in player.options]
    return ~np.isin(np.arange(asset_count), withheld)


def users(roster: Sequence[Player], is_used: Flags) -> int:
    """The coalition of the players that own any of these assets."""
    return sum(1 << number for number, player in enumerate(roster) if is_used[list(player.options)].any())
